"""Global fits, against the dense fit of the same problem."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import srrfit
from srrfit import FitWarning, fit, fit_linear, fit_rows
from srrfit._cli import main

DECAY = "a[run]*exp(-k*t) + b[run]"
START = {"a": 2, "k": 1, "b": 0}


def decays(groups, seed=0, points=12, shuffled=True):
    rng = np.random.default_rng(seed)
    run, t = np.arange(groups).repeat(points), np.tile(np.linspace(0, 5, points), groups)
    a, b = rng.uniform(1, 3, groups), rng.uniform(0.2, 1, groups)
    sigma = rng.uniform(0.01, 0.04, len(t))
    y = rng.normal(a[run] * np.exp(-0.7 * t) + b[run], sigma)
    order = rng.permutation(len(t)) if shuffled else np.arange(len(t))
    return {"t": t[order], "run": run[order]}, y[order], sigma[order]


def spelled_out(settings, names):
    """Settings for families, as the dense fit needs them."""
    whole = {n: settings[n.split("[")[0]] for n in names if n.split("[")[0] in settings}
    return whole | {name: value for name, value in settings.items() if name in names}


def dense_decays(table, y, sigma, names, **settings):
    a, b = (np.array([names.index(f"{f}[{r}]") for r in table["run"]]) for f in "ab")
    k, rows = names.index("k"), np.arange(len(y))

    def jac(t, *p):
        p, slopes = np.array(p), np.zeros((len(t), len(names)))
        slopes[rows, a], slopes[rows, b] = np.exp(-p[k] * t), 1
        slopes[:, k] = -t * p[a] * np.exp(-p[k] * t)
        return slopes

    def model(t, *p):
        return np.array(p)[a] * np.exp(-p[k] * t) + np.array(p)[b]

    settings = {k: spelled_out(v, names) if isinstance(v, dict) else v for k, v in settings.items()}
    start = spelled_out(START, names)
    return fit(model, table["t"], y, {n: start[n] for n in names}, sigma, jac=jac, **settings)


def assert_same(found, expected, within=1e-4):
    width = np.where(np.isfinite(expected.stderr), expected.stderr, 0)
    assert np.all(abs(found.values - expected.values) <= within * width + 1e-13)
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=within)
    np.testing.assert_allclose(found.sensitivity, expected.sensitivity, rtol=within)
    np.testing.assert_allclose(found.correlation, expected.correlation, atol=within)
    assert found.chi2 == pytest.approx(expected.chi2, rel=1e-7)
    assert (found.dof, found.at_bound) == (expected.dof, expected.at_bound)


def decay(t, a, k, b):
    return a * np.exp(-k * t) + b


def decay_slopes(t, a, k, b):
    return np.column_stack([np.exp(-k * t), -t * a * np.exp(-k * t), np.ones_like(t)])


SETTINGS = [
    {},
    {"fixed": {"b": 0.5, "b[3]": 0.4, "a[1]": 2.0}},
    {"bounds": {"b": (0, 0.6), "b[2]": (0, 5), "k": (0, 2)}},
    {"priors": {"b": (0.6, 0.02), "k": (0.7, 0.01)}},
    {"tied": {"b[1]": "b[0]", "a[2]": "2*a[3]*k"}},
    {"robust": "watson"},
    {"robust": "huber"},
    {"absolute_sigma": True, "method": "gauss-newton"},
]


@pytest.mark.parametrize("groups", [4, 40])
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize("route", ["formula", "trace", "differences", "jac"])
def test_groups_match_the_dense_fit(groups, settings, route):
    table, y, sigma = decays(groups)
    if route == "formula":
        found = fit(DECAY, table, y, START, sigma, **settings)
    else:
        how = {"trace": route == "trace", "jac": decay_slopes if route == "jac" else None}
        per = dict.fromkeys("ab", table["run"])
        found = fit(decay, table["t"], y, [2, 1, 0], sigma, per=per, **how, **settings)
    kinds = {"differences": "differences", "jac": "supplied"}
    assert found.derivatives == kinds.get(route, "exact")
    assert_same(found, dense_decays(table, y, sigma, found.names, **settings))


def test_members_are_named_in_order_of_first_appearance():
    lines = {"upper": ["B", "C", "C", "B"], "lower": [0, 0, "B", 0]}
    found = fit("T[upper] - T[lower]", lines, [1.0, 3.0, 2.0, 1.0], fixed={"T[0]": 0})
    assert found.names == ("T[B]", "T[0]", "T[C]")
    np.testing.assert_allclose(found["T"].value, [1, 0, 3], atol=1e-14)
    assert found.propagate('T["C"] - T[B]').value == pytest.approx(2)


@pytest.mark.parametrize("form", [list, "U", "S", float, object, np.uint8, "category"])
def test_labels_in_any_form(form):
    table, y, _ = decays(5)
    expected, run = fit(DECAY, table, y, START), table["run"]
    if form == "category":
        run = pytest.importorskip("pandas").Series(run.astype(str), dtype=form)
    else:
        run = run.tolist() if form is list else run.astype(form)
    found = fit(DECAY, {**table, "run": run}, y, START)
    assert found.names == expected.names
    np.testing.assert_array_equal(found.values, expected.values)


def test_a_family_costs_one_call():
    def calls(groups):
        table, y, _ = decays(groups)
        made = []
        per = dict.fromkeys("ab", table["run"])
        counted = lambda t, a, k, b: made.append(1) or decay(t, a, k, b)  # noqa: E731
        fit(counted, table["t"], y, [2, 1, 0], per=per, trace=False)
        return len(made)

    assert calls(400) < 1.5 * calls(4) < 150


def test_a_function_that_mixes_groups_is_differenced_a_member_at_a_time():
    table, y, _ = decays(3, shuffled=False)

    def smeared(t, a, k, b):
        return np.convolve(decay(t, a, k, b), [0.01, 0.98, 0.01], "same")

    run = table["run"]
    found = fit(smeared, table["t"], y, [2, 1, 0], per={"a": run, "b": run})
    whole = lambda t, *p: smeared(t, np.array(p[:3])[run], p[3], np.array(p[4:])[run])  # noqa: E731
    assert_same(found, fit(whole, table["t"], y, [2, 2, 2, 1, 0, 0, 0]))


def two_sets(rng):
    t, u = np.linspace(0, 4, 20), np.linspace(0, 9, 15)
    ys = rng.normal(3 * np.exp(-0.8 * t), 0.02), rng.normal(5 * (1 - np.exp(-0.8 * u)) + 1, 0.1)
    table = {"x": np.r_[t, u], "first": np.r_[np.ones(20), np.zeros(15)]}
    formula = "first*a*exp(-k*x) + (1 - first)*(b*(1 - exp(-k*x)) + c)"
    sigma = np.r_[np.full(20, 0.02), np.full(15, 0.1)]
    return [t, u], list(ys), fit(formula, table, np.concatenate(ys), [3, 1, 5, 1], sigma)


@pytest.mark.parametrize("route", ["formulas", "trace", "differences", "covariance"])
def test_a_list_of_models(rng, route):
    xs, ys, expected = two_sets(rng)
    models = ["a*exp(-k*x)", "b*(1 - exp(-k*x)) + c"]
    if route in ("trace", "differences"):
        models[1] = lambda x, b, k, c: b * (1 - np.exp(-k * x)) + c
    sigma = [0.02**2 * np.eye(20) if route == "covariance" else 0.02, np.full(15, 0.1)]
    found = fit(models, xs, ys, sigma=sigma, trace=route != "differences")
    assert found.names == expected.names
    assert_same(found, expected)
    assert [len(part) for part in found.residuals] == [20, 15]
    skipped, second = found.predict([None, [1.0, 2.0]])
    assert skipped is None
    wanted = expected.predict({"x": [1.0, 2.0], "first": 0})
    np.testing.assert_allclose(second.covariance, wanted.covariance, rtol=1e-4)
    chi2 = (found.residuals[1] ** 2).sum() / 0.01
    assert f"1: {chi2:.4g} (15)" in found.report()
    assert len(found.plot().axes) == 4


def term_values(rng, levels=150, lines=900, spread=1.0):
    upper, lower = rng.integers(20, levels, lines), rng.integers(0, 20, lines)
    upper[: levels - 20] = np.arange(20, levels)
    energies = np.sort(rng.uniform(0, 3e4, levels))
    sigma = 0.01 * spread ** rng.uniform(-1, 0, lines)
    design = np.zeros((lines, levels))
    design[np.arange(lines), upper], design[np.arange(lines), lower] = 1, -1
    return design, rng.normal(design @ energies, sigma), sigma


@pytest.mark.parametrize("spread", [1.0, 1e3, 1e9])
def test_a_sparse_design_is_as_accurate_as_a_dense_one(rng, spread):
    sparse = pytest.importorskip("scipy.sparse")
    design, y, sigma = term_values(rng, spread=spread)
    found, expected = (
        fit_linear(matrix, y, sigma, fixed={"p0": 0}, absolute_sigma=True)
        for matrix in (sparse.coo_array(design), design)
    )
    assert found._record.solution.is_grouped
    assert np.all(abs(found.values - expected.values) <= 1e-6 * expected.stderr + 4e-15 * y.max())
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-9)
    rows = sparse.csr_matrix(design[:5])
    np.testing.assert_allclose(found.predict(rows).stderr, expected.predict(rows).stderr, 1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_any_pattern_of_zeros_with_any_rank(seed):
    sparse = pytest.importorskip("scipy.sparse")
    rng = np.random.default_rng(seed)
    m, shared = rng.integers(60, 140), rng.integers(0, 8)
    n = int(m * rng.uniform(1.1, 4))
    design = np.zeros((n, m))
    first = rng.integers(shared, m - 3, n) // (1 + seed % 3) * (1 + seed % 3)
    for k in range(1 + seed % 4):
        design[np.arange(n), first + k] = rng.normal(size=n)
    design[:, :shared] = rng.normal(size=(n, shared))
    if seed % 5 == 0:  # a shared column that the local ones reproduce
        design[:, 0] = design[:, m // 2 :].sum(axis=1)
    design = (design * 10.0 ** rng.uniform(-4, 4, m))[:, rng.permutation(m)]
    y, sigma = rng.normal(size=n), 10.0 ** rng.uniform(-(seed % 7), 0, n)
    with warnings_ignored():
        found, expected = (fit_linear(a, y, sigma) for a in (sparse.csr_array(design), design))
    assert (found.dof, found.undetermined) == (expected.dof, expected.undetermined)
    assert found.chi2 == pytest.approx(expected.chi2, rel=1e-7)
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-6)
    known = np.isfinite(expected.stderr)
    assert np.all(abs(found.values - expected.values)[known] < 1e-6 * expected.stderr[known])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "options",
    [{}, {"robust": "huber"}, {"bounds": {"p9": (0, 1)}, "tied": {"p7": "p8"}, "fixed": {"p5": 1}}],
)
def test_a_wide_dense_design_has_its_zeros_found(rng, monkeypatch, order, options):
    n, m = 2000, 500
    design = np.zeros((n, m), order=order)
    design[:, :3] = rng.normal(size=(n, 3))
    design[np.arange(n), 3 + np.arange(n) % (m - 3)] = 1
    y = rng.normal(design @ rng.normal(size=m), 0.1)
    design[17, 40] = np.nan
    with pytest.raises(ValueError, match=r"design\[17, 40\] is nan"):
        fit_linear(design, y)
    found = fit_linear(design, y, nan_policy="omit", **options)
    monkeypatch.setattr("srrfit._models.rows._MANY_COLUMNS", m + 1)
    expected = fit_linear(design, y, nan_policy="omit", **options)
    assert found._record.solution.is_grouped
    assert not expected._record.solution.is_grouped
    np.testing.assert_allclose(found.values, expected.values, atol=1e-4)
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-4)
    np.testing.assert_allclose(found.predict().value, expected.predict().value, atol=1e-4)
    if not options:
        assert found.round(order="last").text == expected.round(order="last").text


def warnings_ignored():
    return warnings.catch_warnings(action="ignore", category=FitWarning)


@pytest.mark.parametrize("block", [None, 100])
def test_dense_rows_have_their_zeros_found(rng, block):
    design, y, sigma = term_values(rng)
    rows = lambda i, p: (design[i] @ p, design[i])  # noqa: E731
    found = fit_rows(rows, y, np.zeros(150), sigma, fixed={"p0": 0}, block=block)
    assert found._record.solution.is_grouped
    assert_same(found, fit_linear(design, y, sigma, fixed={"p0": 0}))


def test_the_limit_counts_only_shared_parameters():
    table, y, _ = decays(11_000, points=4, shuffled=False)
    found = fit(DECAY, table, y, START)
    assert len(found.names) == 22_001
    assert abs(found["k"].value - 0.7) < 4 * found["k"].stderr
    assert len(found.report().splitlines()) < 45
    assert len(found.report("csv").splitlines()) == 22_002


@pytest.mark.parametrize("groups", [3, 40])
@pytest.mark.parametrize("start", [START, None])
def test_a_group_with_too_few_data_spoils_nothing(groups, start):
    table, y, sigma = decays(groups)
    expected = fit(DECAY, table, y, START, sigma)
    more = {"t": np.r_[table["t"], 1.0], "run": np.r_[table["run"], 99]}
    with pytest.warns(FitWarning, match=r"do not determine a\[99\], b\[99\]"):
        found = fit(DECAY, more, np.r_[y, 2.0], start, np.r_[sigma, 0.1])
    assert (found.undetermined, found.dof) == (("a[99]", "b[99]"), expected.dof)
    for name in expected:
        assert found[name].value == pytest.approx(expected[name].value, rel=1e-6)
        assert found[name].stderr == pytest.approx(expected[name].stderr, rel=1e-5)
    assert found.predict({"t": 1.0, "run": 99}).value == pytest.approx(2)
    assert found.predict({"t": [1.0, 2.0], "run": 99}).stderr[1] == np.inf
    assert found.round().dse < 1.1 * found.dse


@pytest.mark.parametrize("groups", [3, 40])
@pytest.mark.parametrize("route", ["formula", "trace", "differences"])
def test_what_follows_from_the_fit(groups, route):
    table, y, sigma = decays(groups)
    t, labels, per = np.array([0.5, 6.0]), [2, 0], dict.fromkeys("ab", table["run"])
    if route == "formula":
        found = fit(DECAY, table, y, START, sigma)
        predicted = found.predict({"t": t, "run": labels})
    else:
        found = fit(decay, table["t"], y, START, sigma, per=per, trace=route == "trace")
        predicted = found.predict(t, per={"a": labels, "b": labels})
    dense = dense_decays(table, y, sigma, found.names)
    quantities = ["a[2]*exp(-k*0.5) + b[2]", "a[0]*exp(-k*6) + b[0]"]
    expected = dense.propagate(quantities)
    for estimate in (predicted, found.propagate(quantities)):
        np.testing.assert_allclose(estimate.value, expected.value, rtol=1e-6)
        np.testing.assert_allclose(estimate.covariance, expected.covariance, rtol=1e-4)
    block = dense.covariance[:groups, :groups]
    np.testing.assert_allclose(found["a"].covariance, block, rtol=1e-4)
    mean = found.propagate(lambda a: a.mean())
    assert mean.stderr == pytest.approx(block.sum() ** 0.5 / groups, rel=1e-4)
    np.testing.assert_allclose(found.profile("k"), dense.profile("k"), rtol=1e-6)
    np.testing.assert_allclose(found.region("k", "a[1]"), dense.region("k", "a[1]"), rtol=1e-5)
    assert found.monte_carlo(60, 1).samples.std(0) == pytest.approx(found.stderr, rel=0.45)
    numbers = found.to_uncertainties()
    assert (numbers["a[1]"] * numbers["k"]).s == pytest.approx(
        dense.propagate("a[1]*k").stderr, 1e-4
    )
    assert len(found.plot().axes[0].containers) == groups


def test_priors_on_many_members_keep_exact_errors():
    table, y, sigma = decays(510, points=4)
    priors = {"b": (0.6, 0.1)}
    found = fit("a[run]*exp(-0.7*t) + b[run] + k*t", table, y, sigma=3 * sigma, priors=priors)
    design, rows = np.zeros((len(y), 1021)), np.arange(len(y))
    for family, slope in (("a", np.exp(-0.7 * table["t"])), ("b", 1)):
        design[rows, [found.names.index(f"{family}[{r}]") for r in table["run"]]] = slope
    design[:, -1] = table["t"]
    dense = fit_linear(
        design, y, 3 * sigma, names=found.names, priors=spelled_out(priors, found.names)
    )
    np.testing.assert_allclose(found.stderr, dense.stderr, rtol=1e-7)


@pytest.mark.parametrize("formula", [DECAY, "a[run]*exp(-0.7*t) + b[run] + k*t"])
@pytest.mark.parametrize(
    "how", [{}, {"order": "last"}, {"tolerance": 1e-4}, {"method": "shortest"}], ids=str
)
def test_rounding_keeps_its_promise(formula, how):
    table, y, sigma = decays(60)
    found = fit(formula, table, y, START, sigma)
    rounded = found.round(**how)
    chi2 = (((y - rounded.predict(table).value) / sigma) ** 2).sum()
    assert rounded.chi2 == pytest.approx(chi2, rel=1e-9)
    assert chi2 - found.chi2 <= 2 * 121 * found.dse**2
    assert rounded.dse <= found.dse * (1 + how.get("tolerance", 0.1))
    assert rounded.digits < (5 if "tolerance" in how else 3.2) * 121
    if "method" in how:
        assert rounded.digits < found.round().digits


@pytest.mark.parametrize("groups", [3, 40])
@pytest.mark.parametrize("settings", [{}, {"robust": "watson"}], ids=str)
@pytest.mark.parametrize("formula", [DECAY, "a[run]*exp(-0.7*t) + b[run] + k*t"])
def test_save_and_load(tmp_path, groups, settings, formula):
    table, y, sigma = decays(groups)
    found = fit(formula, table, y, START, sigma, **settings)
    found.save(tmp_path / "fit.json")
    loaded = srrfit.load(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["format_version"] == 2
    assert loaded.report() == found.report()
    assert loaded.predict(table) == found.predict(table)
    assert loaded["a"] == found["a"]
    np.testing.assert_array_equal(loaded.covariance, found.covariance)
    if formula != DECAY:
        assert abs(loaded.round().values - found.values).max() < 3 * found.uncertainty.max()


def test_a_saved_global_fit_of_version_2_opens():
    loaded = srrfit.load(Path(__file__).parent / "saved" / "global-2.json")
    table, y, sigma = decays(25)
    assert_same(loaded, fit(DECAY, table, y, START, sigma))
    assert loaded.predict({"t": 0, "run": 3}).value == loaded.propagate("a[3] + b[3]").value


@pytest.mark.parametrize("formula", [DECAY, "a[run]*t + b[run]"])
@pytest.mark.parametrize("groups", [3, 40])
def test_dask(formula, groups):
    dask = pytest.importorskip("dask.array")
    table, y, sigma = decays(groups, shuffled=groups > 3)
    table["run"] = np.char.add("w", table["run"].astype(str))
    lazy = {name: dask.from_array(column, 100) for name, column in table.items()}
    found = fit(formula, lazy, dask.from_array(y, 130), sigma=sigma)
    expected = fit(formula, table, y, sigma=sigma)
    assert found.names == expected.names
    assert_same(found, expected)
    np.testing.assert_allclose(found.residuals.compute(), expected.residuals, atol=1e-7)
    assert found.round().text == expected.round().text


def test_dask_in_a_list(rng):
    dask = pytest.importorskip("dask.array")
    xs, ys, expected = two_sets(rng)
    ys[0] = dask.from_array(ys[0], 8)
    assert_same(fit(["a*exp(-k*x)", "b*(1 - exp(-k*x)) + c"], xs, ys, sigma=[0.02, 0.1]), expected)


@pytest.mark.parametrize("seed", range(6))
def test_peaks_in_different_places_need_no_starts(seed):
    rng = np.random.default_rng(seed)
    groups, unit = (3, 30)[seed % 2], 10.0 ** rng.uniform(-6, 6)
    run, x = np.arange(groups).repeat(40), np.tile(np.linspace(0, 10, 40), groups) * unit
    centres = rng.uniform(2, 8, groups) * unit
    y = rng.normal(5 * np.exp(-(((x - centres[run]) / (0.6 * unit)) ** 2)) + 1, 0.1)
    found = fit("h[run]*exp(-((x - c[run])/w)**2) + b", {"x": x, "run": run}, y)
    assert np.all(abs(found["c"].value - centres) < 5 * found["c"].stderr)
    assert found.dse < 0.12


TABLE, Y, _ = decays(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(DECAY, TABLE, Y).predict({"t": 1, "run": 7}), r"has no a\[7\]"),
        (lambda: fit(DECAY, TABLE, Y).predict({"t": 1}), "needs the labels run"),
        (lambda: fit(DECAY, TABLE, Y).profile("a"), "name one member"),
        (lambda: fit(["a*x", "b*x"], [Y], [Y, Y]), "2 models, but x has 1"),
        (lambda: fit(["a*x", "b*x"], [Y, Y], [Y, Y], sigma=[1, None]), "some sets only"),
        (lambda: fit(["a*x", "b*x"], [Y, Y[1:]], [Y, Y]), "in set 1: x has 35 values"),
        (lambda: fit("a[rnu]*t", TABLE, Y), "no column 'rnu'"),
        (lambda: fit("a[run]*t + a", TABLE, Y), "both as one parameter and as a family"),
        (lambda: fit("a*t[0]", TABLE, Y), "indexing is not allowed"),
        (lambda: fit(DECAY, TABLE, Y, fixed={"a[9]": 1}), "not a parameter"),
        (lambda: fit(DECAY, TABLE, Y, tied={"a": "k"}), "name one member"),
        (lambda: fit(DECAY, {**TABLE, "run": [1, 2]}, Y), "give one for each datum"),
        (lambda: fit(DECAY, {**TABLE, "run": [None] + [1] * 35}, Y), "missing for row 0"),
        (lambda: fit(decay, TABLE["t"], Y, START, per={"z": Y}), "per names 'z'"),
        (lambda: fit(DECAY, TABLE, Y, per={"a": Y}), "per is for functions"),
        (lambda: fit([decay], [Y], [Y], jac=decay_slopes), "jac must be a list"),
        (lambda: fit(DECAY, TABLE, np.r_[np.nan, Y[1:]]), r"y\[0\] is NaN"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_command_line(tmp_path, capsys):
    path, saved = tmp_path / "lines.csv", str(tmp_path / "fit.json")
    path.write_text("upper,lower,nu\nA,X,1.01\nB,X,3.0\nB,A,2.02\nA,X,0.99\n")
    formula = "nu = T[upper] - T[lower]"
    assert main(["fit", str(path), formula, "--fix", "T[X]=0", "--save", saved]) == 0
    assert "T[B]" in capsys.readouterr().out
    assert main(["predict", saved, "upper=B,A", "lower=X"]) == 0
    assert "3.008" in capsys.readouterr().out
    assert main(["predict", saved, "upper=Q", "lower=X"]) == 2
    assert "T[Q]" in capsys.readouterr().err
