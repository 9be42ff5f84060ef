"""Dask arrays and memory-mapped files."""

import os
import signal

import dask.array as da
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import srrfit
from peak_memory import peak_growth
from simulated import DECAY, START, assert_same_fit, decay_data, linear_data


@pytest.mark.parametrize(
    "options",
    [{}, {"fixed": {0: 1}}, {"bounds": (0, 3)}, {"robust": "watson"}, {"nan_policy": "omit"}],
)
def test_linear_fits(rng, options):
    design, y, sigma = linear_data(rng, 1000)
    y[500] = np.nan if "nan_policy" in options else y[500]
    lazy = da.from_array(design, (70, 2)), da.from_array(y, 300), sigma
    fit, expected = (
        srrfit.fit_linear(*lazy, **options),
        srrfit.fit_linear(design, y, sigma, **options),
    )
    np.testing.assert_allclose([fit.values, fit.stderr], [expected.values, expected.stderr], 1e-8)
    assert isinstance(fit.residuals, da.Array) and "data used" in str(fit)
    for method in ("srr", "shortest"):
        assert fit.round(method).text == expected.round(method).text
    np.testing.assert_allclose(fit.round().residuals, expected.round().residuals, atol=1e-12)


def test_a_cycle_costs_one_pass_and_residuals_none(rng):
    (x, y), reads = decay_data(rng, 400), []
    lazy = da.from_array(x, 100).map_blocks(lambda block: reads.append(1) or block, meta=x[:0])
    fit = srrfit.fit(DECAY, {"x": lazy}, y, START)
    assert fit.residuals.shape == (400,) and len(reads) <= 4 * (fit.cycles + 2)
    assert_same_fit(fit, srrfit.fit(DECAY, x, y, START), 1e-7)
    assert_same_fit(srrfit.fit(DECAY, lazy[lazy >= 0], y), fit, 1e-7)
    assert srrfit.fit("a + b*x", lazy, y).cycles == 0


def test_a_bad_datum_is_named_by_its_row_in_the_whole(rng):
    x, y = decay_data(rng, 400)
    bad = da.from_array(np.where(np.arange(400) == 333, np.nan, x), 50)
    with pytest.raises(ValueError, match=r"design\[333, 0\] is NaN"):
        srrfit.fit_linear(bad[:, None], y)
    with pytest.raises(ValueError, match=r"x\[333\] is NaN"):
        srrfit.fit(DECAY, bad, y, START)
    with pytest.raises(ValueError, match=r"y\[333\] is NaN"):
        srrfit.fit(DECAY, x, bad, START)
    with pytest.raises(ValueError, match="row for each"):
        srrfit.fit(DECAY, bad[1:], y, START)


def test_a_cluster_that_loses_a_worker(rng, tmp_path):
    x, y = decay_data(rng, 4000)
    design, mark = np.vander(x, 4), tmp_path / "killed"

    def dies_once(block):
        if block[0] > 3:
            try:
                mark.touch(exist_ok=False)
            except FileExistsError:
                return block
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    settings = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**settings) as cluster, Client(cluster):
        lazy = da.from_array(x, 250)
        assert_same_fit(
            srrfit.fit_linear(da.from_array(design, (250, 4)), y), srrfit.fit_linear(design, y)
        )
        fit = srrfit.fit(DECAY, lazy.map_blocks(dies_once, meta=x[:0]), y, START)
    assert mark.exists()
    assert_same_fit(fit, srrfit.fit(DECAY, x, y, START), 1e-7)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_mapped_files_are_not_loaded(rng, tmp_path, monkeypatch, kind):
    monkeypatch.setattr("srrfit._input.data.LARGE_FILE", 1000)
    monkeypatch.setattr("srrfit._engine.chunks._MAPPED_ROWS", 999)
    design, y, sigma = linear_data(rng, 200_000, 10)
    np.save(tmp_path / "design.npy", design.astype(kind))
    mapped = np.load(tmp_path / "design.npy", mmap_mode="r")
    columns = {f"x{j}": mapped[:, j] for j in range(10)}
    assert np.isfinite(mapped.sum())  # the file's own pages count as memory once they are read
    with peak_growth() as peak:
        fit = srrfit.fit_linear(mapped, y, sigma)
        formula = srrfit.fit(" + ".join(f"p{j}*x{j}" for j in range(10)), columns, y, sigma=sigma)
    expected = srrfit.fit_linear(np.array(mapped), y, sigma)
    assert peak.bytes < design.nbytes / 3
    for found in (fit, formula):
        assert_same_fit(found, expected)
        np.testing.assert_allclose(found.residuals, expected.residuals, atol=1e-11)
