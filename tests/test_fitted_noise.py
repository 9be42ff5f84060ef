"""Noise with parameters, successes in trials, and an earlier fit as a prior."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, special, stats

import srrfit
from reference import ROOT
from srrfit._cli import main

LINE = "a + b*t"


def wandering(rng, n, rho):
    shocks = rng.normal(size=n) * np.sqrt(1 - rho**2)
    shocks[0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def generalised(design, y, covariance):
    """Values, their covariance, chi2, and -2 log of the restricted likelihood."""
    inverse = np.linalg.inv(covariance)
    information = design.T @ inverse @ design
    values = np.linalg.solve(information, design.T @ inverse @ y)
    chi2 = (y - design @ values) @ inverse @ (y - design @ values)
    logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    return values, np.linalg.inv(information), chi2, chi2 + logs


def by_hand(table, covariance_of, start):
    design, y = np.column_stack([np.ones(len(table)), table.t]), table.y.to_numpy()
    found = optimize.minimize(
        lambda p: generalised(design, y, covariance_of(*p))[3],
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-10},
    )
    return found.x, *generalised(design, y, covariance_of(*found.x))[:2]


def agree(fit, names, expected):
    noise, values, covariance = expected
    assert_allclose([fit.noise[name].value for name in names], abs(noise[: len(names)]), 2e-4)
    assert_allclose(fit.values, values, 1e-4)
    assert_allclose(fit.covariance, covariance, 1e-3)


@pytest.fixture
def sites():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"t": rng.uniform(0, 10, 80), "err": rng.uniform(0.2, 1, 80)})
    table["site"] = np.tile(["north", "south"], 40)
    table["y"] = rng.normal(1 + 2 * table.t, np.hypot(table.err, np.tile([0.7, 2], 40)))
    return table


@pytest.fixture
def drifting():
    rng = np.random.default_rng(2)
    t = np.arange(80.0)
    return pd.DataFrame({"t": t, "y": 5 + 0.1 * t + wandering(rng, 80, 0.7)})


def test_jitter_has_the_restricted_likelihood(sites):
    fit = srrfit.fit(LINE, sites, "y", sigma="hypot(err, jitter[site])")
    expected = by_hand(sites, lambda *j: np.diag(sites.err**2 + np.tile(j, 40) ** 2), [1, 1])
    agree(fit, ["jitter[north]", "jitter[south]"], expected)
    assert fit.names == ("a", "b")
    assert fit.p_value is None
    assert fit.round().noise["jitter[north]"].value == fit.noise["jitter[north]"].value


def test_rho_has_the_restricted_likelihood(drifting):
    lags = abs(np.subtract.outer(*[np.arange(80)] * 2))
    fit = srrfit.fit(LINE, drifting, "y", autocorrelation=True)
    agree(fit, ["rho"], by_hand(drifting, lambda rho, s: s**2 * rho**lags, [0.5, 1]))
    rho = fit.noise["rho"].value
    law = stats.multivariate_normal(cov=fit.chi2 / 80 * rho**lags)
    assert fit.aic == pytest.approx(-2 * law.logpdf(fit.residuals) + 2 * 4)


def test_a_length_takes_uneven_times_in_any_order(drifting):
    table = drifting.sample(60, random_state=1)
    gaps = abs(np.subtract.outer(*[table.t.to_numpy()] * 2))
    fit = srrfit.fit(LINE, table, "y", autocorrelation="t")
    agree(fit, ["length"], by_hand(table, lambda k, s: s**2 * np.exp(-gaps / k), [2, 1]))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_a_power_of_the_fit_needs_no_start(unit):
    rng, x = np.random.default_rng(3), np.linspace(0, 5, 1000)
    y = rng.normal(m := 100 * np.exp(-x), 0.1 * m**0.7) * unit
    fit = srrfit.fit("a*exp(-k*x)", x, y, sigma="s*fitted^power")
    assert abs(fit.noise["power"].value - 0.7) < 3 * fit.noise["power"].stderr < 0.1
    assert abs(fit["k"].value - 1) < 3 * fit["k"].stderr


def test_jitter_that_is_not_needed_ends_at_zero(sites):
    fit = srrfit.fit(LINE, sites.assign(err=5.0), "y", sigma="hypot(err, jitter)")
    assert fit.noise["jitter"].value == 0
    assert "jitter ended at zero" in fit.report()


@pytest.mark.parametrize(
    "noise", [{"autocorrelation": True}, {"sigma": "s"}, {"sigma": "s", "autocorrelation": True}]
)
def test_every_form_agrees(drifting, noise):
    t, y = drifting.t.to_numpy(), drifting.y.to_numpy()
    first = srrfit.fit("a + b*x", t, y, **noise)
    for fit in (
        srrfit.fit(lambda x, a, b: a + b * x, t, y, **noise),
        srrfit.fit(lambda x, a, b: a + b * x, t, y, [1, 1], trace=False, **noise),
        srrfit.fit(["a + b*x"], [t], [y], **noise),
        srrfit.fit("a + b*x", da.from_array(t, 30), da.from_array(y, 30), **noise),
        srrfit.fit("a[g] + b*x", {"x": t, "g": ["one"] * 80}, y, **noise),
        srrfit.fit("dy/dx = b; y(0) = a", {"x": t, "y": y}, p0=[1, 1], **noise),
        srrfit.fit_linear(np.column_stack([t**0, t]), y, **noise),
    ):
        assert_allclose(np.sort(fit.values), np.sort(first.values), 1e-4)
        assert_allclose(np.sort(fit.stderr), np.sort(first.stderr), 1e-3)
        assert fit.aic == pytest.approx(first.aic, abs=1e-3)


def test_each_set_group_and_response_has_a_chain_of_its_own(drifting):
    t, y = np.arange(40.0), drifting.y.to_numpy()
    sets = srrfit.fit(["a + b*x", "c + b*x"], [t, t], [y[:40], y[40:]], autocorrelation=True)
    mixed = {"x": t.repeat(2), "g": np.tile([0, 1], 40)}
    for fit in (
        srrfit.fit("a[g] + b*x", mixed, y.reshape(2, 40).T.ravel(), autocorrelation=True),
        srrfit.fit(
            "u = a + b*x; v = c + b*x", {"x": t, "u": y[:40], "v": y[40:]}, autocorrelation=True
        ),
    ):
        assert fit.noise["rho"].value == pytest.approx(sets.noise["rho"].value, 1e-4)
        assert fit["b"].stderr == pytest.approx(sets["b"].stderr, 1e-4)


def test_each_response_may_have_a_sigma_to_fit():
    rng, x = np.random.default_rng(4), np.linspace(1, 2, 30)
    table = {"x": x, "u": rng.normal(x, 0.01), "v": rng.normal(5 * x, 3)}
    fit = srrfit.fit("u = a*x; v = b*x", table, sigma={"u": "s_u", "v": "s_v"})
    for name in "uv":
        alone = srrfit.fit("a*x", x, table[name])
        assert fit.noise[f"s_{name}"].value == pytest.approx(alone.dse, 1e-4)


def test_compare_chooses_between_kinds_of_noise(drifting):
    plain = srrfit.fit(LINE, drifting, "y")
    assert "better model" in plain.report()
    assert "autocorrelation" in plain.report()
    table = srrfit.compare(plain, srrfit.fit(LINE, drifting, "y", autocorrelation=True))
    assert table.aic[1] < table.aic[0] - 20
    with pytest.raises(ValueError, match="different data"):
        srrfit.compare(plain, srrfit.fit(LINE, drifting[1:], "y", autocorrelation=True))


def test_monte_carlo_and_profile_have_the_fitted_noise(drifting):
    fit = srrfit.fit("a*exp(b*t)", drifting, "y", autocorrelation=True)
    assert_allclose(fit.monte_carlo(400, 1).samples.std(axis=0), fit.stderr, 0.12)
    assert np.ptp(fit.profile("b")) / 2 == pytest.approx(fit["b"].uncertainty, 0.05)


def test_predict_adds_the_noise_after_saving_too(sites, tmp_path):
    fit = srrfit.fit(LINE, sites, "y", sigma="hypot(err, jitter[site])")
    fit.save(tmp_path / "fit.json")
    loaded, new = srrfit.load(tmp_path / "fit.json"), {"t": 3.0, "err": 0.5, "site": "south"}
    expected = np.linalg.norm([fit.predict(3.0).stderr, 0.5, fit.noise["jitter[south]"].value])
    assert loaded.predict(new, sigma=True).stderr == pytest.approx(expected)
    assert_allclose(fit.predict(sigma=True).stderr, fit.predict(sites, sigma=True).stderr, 1e-5)
    assert loaded.report() == fit.report()
    assert json.loads((tmp_path / "fit.json").read_text())["format_version"] == 3


@pytest.fixture
def doses():
    rng, x = np.random.default_rng(5), np.linspace(-4, 4, 25)
    n = rng.integers(1, 30, 25)
    return pd.DataFrame({"x": x, "n": n, "k": rng.binomial(n, special.expit(0.5 + 1.5 * x))})


def test_successes_agree_with_logistic_regression(doses):
    design, values = np.column_stack([doses.x**0, doses.x]), np.zeros(2)
    n, k = doses.n.to_numpy(), doses.k.to_numpy()
    for _ in range(30):
        p = special.expit(design @ values)
        information = design.T * (n * p * (1 - p)) @ design
        values += np.linalg.solve(information, design.T @ (k - n * p))
    fit = srrfit.fit("k = 1/(1 + exp(-a - b*x))", doses, noise="binomial", trials="n")
    assert_allclose(fit.values, values, 1e-6)
    assert_allclose(fit.covariance, np.linalg.inv(information), 1e-5)
    likelihood, most = (stats.binom.logpmf(k, n, chance).sum() for chance in (p, k / n))
    assert fit.chi2 == pytest.approx(2 * (most - likelihood))
    assert fit.aic == pytest.approx(4 - 2 * likelihood)
    assert_allclose(fit.residuals, k - n * p, atol=1e-5)
    assert_allclose(fit.monte_carlo(300, 1).samples.std(axis=0), fit.stderr, 0.2)
    assert "binomial likelihood" in fit.round().report()


def test_two_linear_fits_in_turn_are_one(tmp_path):
    rng, x = np.random.default_rng(6), np.linspace(10, 12, 40)
    y, cubic = rng.normal(x, 0.1), "a + b*x + c*x^2 + d*x^3"
    known = {"sigma": 0.1, "absolute_sigma": True}
    earlier, whole = srrfit.fit(cubic, x[:20], y[:20], **known), srrfit.fit(cubic, x, y, **known)
    later = srrfit.fit("d*x^3 + a + b*x + c*x^2", x[20:], y[20:], priors=earlier, **known)
    assert_allclose(np.roll(later.values, -1), whole.values, 1e-7)
    assert_allclose(np.roll(later.stderr, -1), whole.stderr, 1e-7)
    assert later.chi2 + earlier.chi2 == pytest.approx(whole.chi2)
    later.save(tmp_path / "fit.json")
    assert srrfit.load(tmp_path / "fit.json").round().text == later.round().text
    assert_allclose(later.monte_carlo(300, 1).samples.std(axis=0), later.stderr, 0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": "hypot(erro, jitter)"}, "no column"),
        ({"sigma": "0.05*fit"}, "no column"),
        ({"sigma": "sigma"}, "no column"),
        ({"sigma": "s*fited"}, "no column"),
        ({"sigma": "b*err"}, "parameter of the model"),
        ({"sigma": "jitter[place]"}, "'place' is no column"),
        ({"sigma": "jitter", "robust": "huber"}, "no likelihood"),
        ({"sigma": "jitter", "sigma_x": 0.1}, "sigma_x cannot"),
        ({"autocorrelation": "when"}, "no column"),
        ({"autocorrelation": np.zeros(80)}, "time of another"),
        ({"autocorrelation": True, "robust": "huber"}, "cannot go with"),
        ({"noise": "binomial"}, "needs trials"),
        ({"noise": "binomial", "trials": 50}, "number of successes"),
        ({"trials": 5}, "binomial"),
    ],
)
def test_refusals(sites, options, message):
    with pytest.raises(ValueError, match=message):
        srrfit.fit(LINE, sites, "y", **options)


def test_the_command_line(sites, doses, tmp_path):
    saved = tmp_path / "fit.json"

    def run(table, *arguments):
        table.to_csv(tmp_path / "data.csv", index=False)
        assert main(["fit", str(tmp_path / "data.csv"), *arguments, "--save", str(saved)]) == 0
        return srrfit.load(saved)

    logistic, sigma = "k = 1/(1 + exp(-a - b*x))", "hypot(err, jitter[site])"
    found = run(doses, logistic, "--noise", "binomial", "--trials", "n")
    assert_allclose(found.values, srrfit.fit(logistic, doses, noise="binomial", trials="n").values)
    found = run(sites, f"y = {LINE}", "--sigma", sigma)
    assert_allclose(found.stderr, srrfit.fit(LINE, sites, "y", sigma=sigma).stderr, 1e-6)
    later = run(sites, f"y = {LINE}", "--sigma", sigma, "--prior", f"@{saved}")
    assert_allclose(later.stderr, found.stderr / 2**0.5, 0.02)
    assert [*run(sites, f"y = {LINE}", "--autocorrelation").noise] == ["rho"]
    assert [*run(sites, f"y = {LINE}", "--autocorrelation", "t").noise] == ["length"]


def test_statsmodels_agrees(drifting, doses):
    api = pytest.importorskip("statsmodels.api")
    fit = srrfit.fit(LINE, drifting, "y", autocorrelation=True)
    lags, design = abs(np.subtract.outer(*[np.arange(80)] * 2)), api.add_constant(drifting.t)
    theirs = api.GLS(drifting.y, design, fit.noise["rho"].value ** lags).fit()
    assert_allclose([fit.values, fit.stderr], [theirs.params, theirs.bse], 1e-7)
    assert fit.aic == pytest.approx(theirs.aic + 4)  # which counts neither rho nor the scale
    law = api.families.Binomial(api.families.links.Probit())
    counts = np.column_stack([doses.k, doses.n - doses.k])
    theirs = api.GLM(counts, api.add_constant(doses.x), law).fit(tol=1e-12)
    fit = srrfit.fit("k = erfc(-(a + b*x)/sqrt(2))/2", doses, noise="binomial", trials="n")
    assert_allclose([fit.values, fit.stderr], [theirs.params, theirs.bse], 1e-5)
    assert_allclose([fit.chi2, fit.aic], [theirs.deviance, theirs.aic])


def test_each_curve_of_a_batch_has_its_own_noise(drifting, doses):
    t, curves = np.arange(40.0), drifting.y.to_numpy().reshape(2, 40)
    counts = np.array([doses.k, doses.n - doses.k])
    for model, x, y, noise in (
        ("a + b*x", t, curves, {"autocorrelation": True}),
        ("a + b*x", t, curves, {"autocorrelation": "x"}),
        ("a + b*x", t, curves, {"sigma": "hypot(0.1, s)"}),
        ("1/(1 + exp(-a - b*x))", doses.x, counts, {"noise": "binomial", "trials": doses.n}),
    ):
        fits, alone = srrfit.fit_many(model, x, y, **noise), srrfit.fit(model, x, y[1], **noise)
        assert_allclose(fits.stderr[1], alone.stderr, 1e-5)
        assert fits[1].noise.keys() == alone.noise.keys()


@pytest.mark.parametrize("model", ["a + b*x", lambda x, a, b: a + b * x])
def test_dates_count_from_the_origin_of_the_earlier_fit(drifting, model):
    days, y = np.datetime64("2024-01-01") + np.arange(80), drifting.y.to_numpy()
    known = {"sigma": 1, "absolute_sigma": True}
    earlier = srrfit.fit(model, days[:40], y[:40], **known)
    later = srrfit.fit(model, days[40:], y[40:], priors=earlier, **known)
    assert_allclose(later.values, srrfit.fit(model, days, y, **known).values, 1e-6)


def test_every_interval_allows_for_the_uncertain_noise(drifting):
    fit = srrfit.fit(LINE, drifting, "y", autocorrelation=True)
    width = fit["b"].uncertainty
    assert width > 2.1 * fit["b"].stderr
    assert np.ptp(fit.profile("2*b")) / 4 == pytest.approx(width, 1e-3)
    assert np.ptp(fit.region("a", "b")[:, 1]) / 2 > 1.2 * width
    assert np.ptp(fit.monte_carlo(2000, 1).interval("b")) / 2 == pytest.approx(width, 0.07)
    assert f"| $r$ | {fit.noise['rho']:S} " in fit.report(
        "markdown", notation="parentheses", labels={"rho": "$r$"}
    )


def test_labels_in_sigma_part_the_chains_too(drifting):
    t, y = np.arange(40.0), drifting.y.to_numpy() - 0.1 * drifting.t.to_numpy()
    mixed, noise = {"x": t.repeat(2), "g": np.tile([0, 1], 40)}, {"autocorrelation": "x"}
    fit = srrfit.fit("a + b*x", mixed, y.reshape(2, 40).T.ravel(), sigma="s[g]", **noise)
    sets = srrfit.fit(["a + b*x"] * 2, [t, t], [y[:40], y[40:]], sigma=["s0", "s1"], **noise)
    assert_allclose(fit.stderr, sets.stderr, 1e-3)


def test_predict_adds_a_single_sigma(drifting):
    fit = srrfit.fit(LINE, drifting, "y", sigma=0.4)
    assert fit.predict(3.0, sigma=True) == fit.predict(3.0, sigma=0.4)


def test_files_of_version_3_open():
    """They were fitted to 5 exp(-t/5), to 1 + t, and to a logistic curve about 10."""
    rates, noise, successes = (
        srrfit.load(ROOT / "tests" / "saved" / f"{name}-3.json")
        for name in ("rates", "noise", "successes")
    )
    assert rates.predict(5.0)["A"].value == pytest.approx(5 / np.e, 0.02)
    assert sorted(rates.rounding_order) == ["a", "k"]
    assert [*noise.noise] == ["s", "rho"]
    assert noise.predict(3.0, sigma=True).stderr > noise.noise["s"].value > 0.05
    assert noise.round().values == pytest.approx([1, 1], 0.05)
    assert successes.predict(10.0).value == pytest.approx(0.5, 0.02)
    assert "binomial" in successes.report()
