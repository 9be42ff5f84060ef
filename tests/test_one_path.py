"""A problem gives the same answer in every form in which it can be handed over.

Every kind of model, noise and option belongs in this test.
"""

import re
import warnings
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import srrfit
from reference import ROOT, complex_step

N = 48
MODELS = {
    "decay": ("a*exp(-k*x) + b", lambda x, a, k, b: a * np.exp(-k * x) + b, [30, 0.9, 4]),
    "peak": (
        "a*exp(-((x - k)/b)^2) + 3",
        lambda x, a, k, b: a * np.exp(-(((x - k) / b) ** 2)) + 3,
        [40, 2.2, 0.8],
    ),
    "line": ("a + k*x + b*x^2", lambda x, a, k, b: a + k * x + b * x**2, [20, -3, 1.5]),
}
NAMES = "a", "k", "b"


def noises(truth, rng):
    """By name: the data, and the keywords that describe their noise."""
    sigma = rng.uniform(0.2, 0.5, N)
    half = 0.6 ** abs(np.subtract.outer(range(N // 2), range(N // 2)))
    covariance = np.kron(np.eye(2), half) * np.outer(sigma, sigma)
    y = rng.normal(truth, sigma)
    spiked = y + 8 * (np.arange(N) % 17 == 5)
    return {
        "none": (y, {}),
        "sigma": (y, {"sigma": sigma}),
        "gaps": (
            np.where(np.arange(N) % 11 == 3, np.nan, y),
            {"sigma": sigma, "nan_policy": "omit"},
        ),
        "covariance": (rng.multivariate_normal(truth, covariance), {"sigma": covariance}),
        "counts": (rng.poisson(truth).astype(float), {"noise": "poisson"}),
        "fractions": (rng.poisson(truth) + 0.5, {"noise": "poisson"}),
        "follows": (rng.normal(truth, 0.02 * truth), {"sigma": "0.02*fitted + 0.01"}),
        "jitter": (y, {"sigma": "hypot(0.1, jitter)"}),
        "in x": (y, {"sigma": sigma, "sigma_x": 0.02}),
        "follows, in x": (y, {"sigma": "0.02*fitted + 0.1", "sigma_x": 0.02}),
        "complex": (y + 0.3j * rng.normal(size=N), {"sigma": sigma}),
        **{
            name: (spiked, {"sigma": sigma, "robust": name})
            for name in ("watson", "huber", "bisquare")
        },
    }


def options_for(values):
    return {
        "plain": {},
        "no starts": {"p0": None},
        "absolute": {"absolute_sigma": True, "confidence": 0.68},
        "fixed": {"fixed": {"b": values[2]}},
        "bound": {"bounds": {"b": (1.02 * values[2], None)}},
        "prior": {"priors": {"k": (values[1], 0.01)}},
        "tied": {"tied": {"b": f"{values[2] / values[1]}*k"}},
        "brought in": {"tied": {"k": "1/q"}},
    }


def halves(value):
    if np.ndim(value) == 2:
        return [value[: N // 2, : N // 2], value[N // 2 :, N // 2 :]]
    return np.split(value, 2) if np.ndim(value) else [value] * 2


def forms(text, function, x, y, keywords):
    """By name, a call that fits the problem in that form."""
    fit = srrfit.fit
    of_set = "sigma", "sigma_x", "noise", "trials", "autocorrelation"
    of_data = {key: keywords[key] for key in of_set if key in keywords}
    of_one = keywords | {key: [value] for key, value in of_data.items()}
    of_two = keywords | {key: halves(value) for key, value in of_data.items()}
    lazy = [da.from_array(values, 13) for values in (x, y)]

    def jac(x, *p):
        return complex_step(function, x, np.array(p))

    found = {
        "traced": lambda: fit(function, x, y, **keywords),
        "a list of one": lambda: fit([text], [x], [y], **of_one),
        "split": lambda: fit([text] * 2, halves(x), halves(y), **of_two),
        "split and traced": lambda: fit([function, text], halves(x), halves(y), **of_two),
        "a family of one": lambda: fit(
            re.sub(r"\ba\b", "a[run]", text), {"x": x, "run": np.zeros(N, int)}, y, **keywords
        ),
        "Dask": lambda: fit(text, *lazy, **keywords),
        "Dask, traced": lambda: fit(function, *lazy, **keywords),
        "Dask beside memory": lambda: fit(
            [text, function],
            [lazy[0][: N // 2], x[N // 2 :]],
            [lazy[1][: N // 2], y[N // 2 :]],
            **of_two,
        ),
    }
    if keywords["p0"] is not None:  # a function that is called back is not searched
        found |= {
            "called back": lambda: fit(function, x, y, trace=False, **keywords),
            "with jac": lambda: fit(function, x, y, jac=jac, **keywords),
            "split, called back": lambda: fit(
                [function, text], halves(x), halves(y), trace=False, **of_two
            ),
            "split, with jac": lambda: fit(
                [text, function], halves(x), halves(y), jac=[None, jac], **of_two
            ),
        }
    if "sigma_x" not in keywords:
        found["a batch of one"] = lambda: only_curve(srrfit.fit_many(text, x, y[None], **keywords))
    return found


def only_curve(fits):
    return SimpleNamespace(
        **{key: getattr(fits, key)[0] for key in ("values", "stderr", "chi2", "dof")}
    )


def with_codes(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, {w.message.code for w in caught if isinstance(w.message, srrfit.FitWarning)}


def assert_forms_agree(text, function, x, y, keywords):
    expected, codes = with_codes(lambda: srrfit.fit(text, x, y, **keywords))
    scale = np.nan_to_num(expected.stderr) + 1e-6 * abs(expected.values)
    for name, call in forms(text, function, x, y, keywords).items():
        fit, own_codes = with_codes(call)
        assert own_codes == codes, name
        assert (abs(fit.values - expected.values) <= 2e-3 * scale).all(), name
        assert_allclose(fit.stderr, expected.stderr, 1e-3, err_msg=name)
        assert_allclose([fit.chi2, fit.dof], [expected.chi2, expected.dof], 1e-4, err_msg=name)
    return codes


NOISES, OPTIONS = list(noises(np.ones(N), np.random.default_rng(0))), list(options_for([1, 1, 1]))
# Each noise meets three of the options, and each option every model.
CASES = [
    (noise, OPTIONS[(3 * k + j) % len(OPTIONS)], list(MODELS)[(k + j) % 3])
    for k, noise in enumerate(NOISES)
    for j in range(3)
]


@pytest.mark.parametrize(("noise", "option", "model"), CASES)
def test_every_form_agrees(noise, option, model, seed=0):
    rng = np.random.default_rng([seed, NOISES.index(noise), OPTIONS.index(option)])
    text, function, values = MODELS[model]
    x = np.sort(rng.uniform(0, 5, N))
    y, keywords = noises(function(x, *values), rng)[noise]
    start = dict(zip(NAMES, 1.04 * np.array(values), strict=True))
    assert_forms_agree(
        text, function, x, y, {"p0": start, **keywords, **options_for(values)[option]}
    )


@pytest.mark.parametrize("noise", ["successes", "autocorrelation"])
def test_every_form_agrees_on_successes_and_autocorrelation(noise, rng):
    (text, function, values), x = MODELS["decay"], np.linspace(0, 5, N)
    if noise == "successes":
        values, trials = [0.7, 0.9, 0.1], rng.integers(20, 60, N)
        y = rng.binomial(trials, function(x, *values)).astype(float)
        keywords = {"noise": "binomial", "trials": trials}
    else:  # with a long pause, so that the halves are independent whether split or not
        y = function(x, *values) + np.convolve(
            rng.normal(size=N + 9), 0.6 ** np.arange(10), "valid"
        )
        keywords = {"autocorrelation": x + 1000 * (np.arange(N) >= N // 2)}
    start = dict(zip(NAMES, values, strict=True))
    assert_forms_agree(text, function, x, y, {"p0": start, **keywords})


@pytest.mark.parametrize("noise", ["sigma", "counts", "jitter", "in x"])
@pytest.mark.parametrize(
    "text",
    [
        "a*(1 - integral(k*exp(-k*u), u, 0, x)) + b",
        "a*root(log(u) + k*x, u, 1e-30, 1e3) + b",
        "dA/dx = -k*A; A(0) = 1; a*A + b",
    ],
)
def test_every_form_agrees_on_a_decay_in_the_language(text, noise, rng):
    (_, function, values), x = MODELS["decay"], np.linspace(0.2, 5, N)
    y, keywords = noises(function(x, *values), rng)[noise]
    keywords |= {"p0": dict(zip(NAMES, values, strict=True))}
    expected = srrfit.fit(function, x, y, **keywords)
    for name, call in forms(text, function, x, y, keywords).items():
        fit = call()  # whose parameters may be in another order
        assert_allclose(np.sort(fit.values), np.sort(expected.values), 1e-5, err_msg=name)
        assert_allclose(np.sort(fit.stderr), np.sort(expected.stderr), 1e-3, err_msg=name)


def test_every_form_tells_of_a_rival_minimum(rng):
    def model(x, a, k, b):
        return a * np.exp(-((x - k) ** 2) / 0.002) + b

    x = np.linspace(0, 5, N)
    y = np.tile(rng.normal(1, 0.01, N // 2), 2) + 3 * (np.arange(N) % (N // 2) == 10)
    text = "a*exp(-(x - k)^2/0.002) + b"
    assert assert_forms_agree(text, model, x, y, {"p0": None}) == {"rival_minimum"}


def test_every_form_tells_of_undetermined_parameters(rng):
    x = np.linspace(0, 5, N)
    keywords = {"p0": {"a": 1, "k": 1, "b": 2}}
    for call in forms(
        "a*b*exp(-k*x)",
        lambda x, a, b, k: a * b * np.exp(-k * x),
        x,
        rng.normal(np.exp(-x), 0.01),
        keywords,
    ).values():
        assert with_codes(call)[1] == {"undetermined"}


def test_each_set_has_its_own_noise(rng):
    x = np.linspace(0, 5, 20)
    truth, covariance = 30 * np.exp(-0.9 * x) + 4, 0.04 * 0.5 ** abs(np.subtract.outer(x, x))
    y = [rng.poisson(truth), rng.multivariate_normal(truth, covariance), rng.normal(truth, 0.3)]
    noise, model = ["poisson", "normal", "normal"], MODELS["decay"]
    fit = srrfit.fit(
        [model[0]] * 3,
        [x] * 3,
        y,
        sigma=[None, covariance, 0.3],
        sigma_x=[None, None, 0.0],
        noise=noise,
    )
    curve, slopes = model[1](x, *fit.values), complex_step(model[1], x, fit.values)
    weights = [np.diag(1 / curve), np.linalg.inv(covariance), np.eye(20) / 0.09]
    information = sum(slopes.T @ w @ slopes for w in weights)
    score = sum(slopes.T @ w @ (data - curve) for w, data in zip(weights, y, strict=True))
    assert fit.absolute_sigma
    assert_allclose(fit.covariance, np.linalg.inv(information), 1e-6)
    assert (abs(fit.covariance @ score) < 1e-4 * fit.stderr).all()


def test_mixed_noise_is_saved_and_simulated(rng, tmp_path):
    x = np.linspace(0, 5, 30)
    y = [rng.poisson(40 * np.exp(-x)), rng.normal(9 * np.exp(-x), 0.3)]
    models, noise = ["a*exp(-k*x)", "b*exp(-k*x)"], ["poisson", "normal"]
    fit = srrfit.fit(models, [x, x], y, sigma=[None, 0.3], noise=noise)
    fit.save(tmp_path / "fit.json")
    assert str(srrfit.load(tmp_path / "fit.json")) == str(fit)
    assert_allclose(fit.monte_carlo(300, 1).samples.std(axis=0), fit.stderr, 0.15)
    with pytest.raises(ValueError, match="sigma is None for some sets"):
        srrfit.fit(models, [x, x], y, noise=noise)


@pytest.mark.parametrize("keywords", [{"sigma": "0.02*fitted"}, {"tied": {"b": "1/q"}}])
def test_designs_and_rows_take_what_a_formula_takes(keywords, rng):
    x = np.linspace(0, 5, N)
    design, y = np.vander(x, 3, True), rng.normal(20 - 3 * x + 1.5 * x**2, 0.4)
    expected = srrfit.fit("a + k*x + b*x^2", x, y, **keywords)
    for fit in (
        srrfit.fit_linear(design, y, names=NAMES, **keywords),
        srrfit.fit_linear(sparse.csr_array(design), y, names=NAMES, **keywords),
        srrfit.fit_linear(da.from_array(design, (13, 3)), y, names=NAMES, **keywords),
        srrfit.fit_rows(
            lambda i, p: (design[i] @ p, design[i]), y, [20, -3, 1], names=NAMES, **keywords
        ),
    ):
        assert_allclose([fit.values, fit.stderr], [expected.values, expected.stderr], 1e-6)
        assert_allclose(fit.residuals, expected.residuals, atol=1e-6)


def test_complex_data_take_a_covariance_and_a_sparse_design(rng):
    x = np.linspace(0, 5, 12)
    design, covariance = np.column_stack([np.exp(1j * x), x]), 0.5 ** abs(np.subtract.outer(x, x))
    y = design @ [2, 1] + rng.normal(size=12) + 1j * rng.normal(size=12)
    both = np.kron(np.eye(2), covariance)
    expected = srrfit.fit_linear(np.vstack([design.real, design.imag]), np.r_[y.real, y.imag], both)
    for given, sigma in ((design, covariance), (sparse.csr_array(design), both)):
        fit = srrfit.fit_linear(given, y, sigma)
        assert_allclose([fit.values, fit.stderr], [expected.values, expected.stderr])


def test_components_of_every_model_whose_terms_are_known(rng):
    x, run = np.linspace(0, 5, 20), np.arange(20) % 2
    y = rng.normal(3 * np.exp(-x) + 1, 0.01)
    for fit, term in (
        (srrfit.fit_linear(sparse.csr_array(np.c_[np.exp(-x), x**0]), y), "p0"),
        (srrfit.fit(lambda x, a, b: a * np.exp(-x) + b, x, y, per={"a": run}), "a"),
        (srrfit.fit(lambda x, a, b: a * np.exp(-x) + b * 1j, x, y - 1 + 0.5j), "a"),
    ):
        terms = fit.components()
        assert_allclose(sum(one.value for one in terms.values()), fit.predict().value)
        assert_allclose(terms[term].value, 3 * np.exp(-x), atol=0.03)


def test_a_gap_in_a_column_of_errors_leaves_out_its_row(rng):
    x = np.linspace(0, 5, 20)
    table = {"x": x, "y": rng.normal(1 + 2 * x, 0.3), "e": np.where(x == x[4], np.nan, 0.3)}
    whole = {name: np.delete(column, 4) for name, column in table.items()}
    for keywords in ({"sigma": "e + 0.01*fitted"}, {"sigma": 0.3, "sigma_x": "e"}):
        fit = srrfit.fit("y = a + b*x", table, nan_policy="omit", **keywords)
        assert_allclose(fit.values, srrfit.fit("y = a + b*x", whole, **keywords).values)
        with pytest.raises(ValueError, match=r"\[4\] is (nan|NaN)"):
            srrfit.fit("y = a + b*x", table, **keywords)


def test_the_manual_lists_every_code():
    codes = set()
    for path in (ROOT / "python" / "srrfit").rglob("*.py"):
        codes |= set(re.findall(r'(?:warn|Remark)\(\s*(?:code or )?"(\w+)"', path.read_text()))
    for path in (ROOT / "fortran" / "src").rglob("*.f90"):
        codes |= set(re.findall(r'(?:warning\(|%code = )"(\w+)"', path.read_text()))
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "warnings.md").read_text(), re.M)
    assert set(listed) == codes - {"too_few_data"}
