"""Ties, bounds, priors, correlated data and robust weights."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import srrfit
from reference import read_csv
from simulated import DECAY, START, assert_same_fit, decay, decay_data, decay_jacobian, linear_data

WAYS = {
    "formula": lambda x, y, **more: srrfit.fit(DECAY, x, y, START, **more),
    "differences": lambda x, y, **more: srrfit.fit(decay, x, y, START, trace=False, **more),
    "jac": lambda x, y, **more: srrfit.fit(decay, x, y, START, jac=decay_jacobian, **more),
    "rows": lambda x, y, **more: srrfit.fit_rows(
        lambda i, p: (decay(x[i], *p), decay_jacobian(x[i], *p)),
        y,
        START,
        names=list("abc"),
        block=16,
        **more,
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_tie_is_a_substitution(rng, way):
    x, y = decay_data(rng)
    fit = WAYS[way](x, y, tied={"a": "c^2/2"})
    expected = srrfit.fit("b*exp(-c*x) + c**2/2", x, y, START[1:])
    assert_allclose(fit.values[1:], expected.values, rtol=1e-7)
    assert_allclose(fit.stderr, [expected.propagate("c**2/2").stderr, *expected.stderr], rtol=1e-5)
    rounded = fit.round()
    assert rounded.text[1:] == expected.round().text and rounded.digits == expected.round().digits
    assert rounded.values[0] == rounded.values[2] ** 2 / 2


def test_linear_ties_in_a_chain(rng):
    design, y, sigma = linear_data(rng)
    fit = srrfit.fit_linear(design, y, sigma, tied={"p3": "2*p1", "p1": "p0 + 1"})
    merged = np.column_stack([design @ [1, 1, 0, 2], design[:, 2]])
    expected = srrfit.fit_linear(merged, y - design @ [0, 1, 0, 2], sigma)
    assert_allclose(fit.values[[0, 2]], expected.values, rtol=1e-12)
    assert_allclose(fit.residuals, expected.residuals, atol=1e-12)
    assert fit.round().text[::2] == expected.round().text
    with pytest.raises(ValueError, match="circle"):
        srrfit.fit_linear(design, y, tied={"p0": "p1", "p1": "2*p0"})


@pytest.mark.parametrize("seed", range(30))
def test_linear_bounds_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(30, 8)) + 3 * rng.normal(size=(30, 1))
    y, lower, upper = design @ rng.normal(size=8), -rng.random(8), rng.random(8)
    fit = srrfit.fit_linear(design, y, bounds=(lower, upper))
    expected = scipy.optimize.lsq_linear(design, y, (lower, upper), "bvls", tol=1e-14)
    assert_allclose(fit.values, expected.x, atol=1e-10)
    assert fit.at_bound == tuple(f"p{j}" for j in np.flatnonzero(expected.active_mask))
    for method in ("srr", "uncertainty"):
        rounded = fit.round(method)
        assert (lower <= rounded.values).all() and (rounded.values <= upper).all()
        assert rounded.chi2 == pytest.approx(((y - design @ rounded.values) ** 2).sum())


@pytest.mark.parametrize("way", WAYS)
def test_a_parameter_at_its_bound_is_held_for_the_other_errors(rng, way):
    x, y = decay_data(rng)
    fit = WAYS[way](x, y, bounds={"a": (0.4, None), "b": (None, 9)})
    held = WAYS["formula"](x, y, fixed={"a": 0.4})
    assert fit.at_bound == ("a",) and fit.values[0] == 0.4 and np.isnan(fit.stderr[0])
    assert_allclose([*fit.values, *fit.stderr[1:]], [*held.values, *held.stderr[1:]], rtol=1e-5)
    assert_same_fit(WAYS[way](x, y, bounds={"a": (0.4, 0.4)}), held, 1e-5)


def test_the_model_is_never_called_outside_the_bounds(rng):
    x, y = decay_data(rng)

    def guarded(x, a, b, c):
        assert 0.36 <= a <= 0.5 and 1.5 <= b <= 1.5 + 1e-9 and c <= 1
        return decay(x, a, b, c)

    fit = srrfit.fit(
        guarded, x, y, START, bounds=([0.36, 1.5, None], [0.5, 1.5 + 1e-9, 1]), trace=False
    )
    assert "b" in fit.at_bound and fit.round("shortest").dse < 1.1 * fit.dse
    with pytest.raises(ValueError, match="outside its bounds"):
        srrfit.fit(decay, x, y, START, bounds={"a": (0.6, 1)})


@pytest.mark.parametrize("way", WAYS)
def test_a_prior_is_one_more_datum(rng, way):
    x, y = decay_data(rng)
    fit = WAYS[way](x, y, sigma=0.01, priors={"c": (0.8, 0.004)})
    extended = {"x": np.append(x, 0), "is_prior": np.arange(41) == 40}
    expected = srrfit.fit(
        f"(1 - is_prior)*({DECAY}) + is_prior*c", extended, [*y, 0.8], START, [0.01] * 40 + [0.004]
    )
    assert_allclose(fit.values, expected.values, rtol=1e-5)
    v = expected.covariance / expected.dse**2  # the DSE scales the data's share, not the prior's
    from_prior = np.outer(v[2], v[2]) / 0.004**2
    assert_allclose(fit.covariance, fit.dse**2 * (v - from_prior) + from_prior, rtol=1e-5)
    assert (fit.n_data, fit.dof) == (40, 38)
    assert fit.round().chi2 == pytest.approx(expected.round().chi2)


def test_priors_make_up_for_missing_data():
    fit = srrfit.fit_linear([[1, 1]], [3], 1, priors={"p0": (1, 2)}, absolute_sigma=True)
    assert_allclose([*fit.values, *fit.stderr**2], [1, 2, 4, 5])


@pytest.mark.parametrize("way", [*WAYS, "design"])
def test_correlated_data(rng, way):
    x, y = decay_data(rng)
    covariance = 1e-4 * np.exp(-abs(x - x[:, None]))
    y[3], kept = np.nan, np.arange(40) != 3
    if way == "design":
        jacobian = np.vander(x, 3)
        fit = srrfit.fit_linear(jacobian, y, covariance, nan_policy="omit")
        residuals = y - jacobian @ fit.values
    else:
        fit = WAYS[way](x, y, sigma=covariance, nan_policy="omit")
        jacobian, residuals = decay_jacobian(x, *fit.values), y - decay(x, *fit.values)
    assert_allclose(fit.residuals, residuals, atol=1e-12)
    weights, jacobian = np.linalg.inv(covariance[np.ix_(kept, kept)]), jacobian[kept]
    v = np.linalg.inv(jacobian.T @ weights @ jacobian)
    assert (abs(v @ jacobian.T @ weights @ residuals[kept]) < 1e-5 * fit.stderr).all()
    assert fit.chi2 == pytest.approx(residuals[kept] @ weights @ residuals[kept])
    assert_allclose(fit.covariance, v * fit.dse**2, rtol=1e-5)
    assert "decorrelated" in str(fit.round())


def test_what_is_no_covariance_is_refused(rng):
    design, y, _ = linear_data(rng)
    with pytest.raises(ValueError, match="not positive definite at row 1"):
        srrfit.fit_linear(design, y, np.ones((60, 60)))
    with pytest.raises(ValueError, match="symmetric"):
        srrfit.fit_linear(design, y, np.tri(60))


@pytest.mark.parametrize(
    ("robust", "expected"),
    [
        ("huber", [0.82937, 0.92611, -0.12785, -41.0265]),
        ("bisquare", [0.92755, 0.65073, -0.11233, -42.2853]),
    ],
)
def test_stack_loss(robust, expected):
    y, *columns = read_csv("hard", "stackloss.csv").values()
    design = np.column_stack([*columns, np.ones(21)])
    for fit in (
        srrfit.fit_linear(design, y, robust=robust),
        srrfit.fit(lambda x, *p: x @ np.array(p, float), design, y, np.zeros(4), robust=robust),
    ):
        assert_allclose(fit.values, expected, rtol=2e-5, atol=3e-5)
        assert "row 20 (" in str(fit)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("robust", ["watson", "huber", "bisquare"])
def test_robust_weights_are_a_fixed_point_and_name_the_outliers(rng, way, robust):
    x, y = decay_data(rng)
    y[[8, 30]] += [0.4, -0.3]
    fit = WAYS[way](x, y, sigma=0.01, robust=robust)
    with np.errstate(divide="ignore"):
        plain = WAYS["formula"](x, y, sigma=0.01 / np.sqrt(fit.robust_weights))
    assert (abs(fit.values - plain.values) < 1e-4 * fit.stderr).all()
    assert set(np.argsort(fit.robust_weights)[:2]) == {8, 30}
    assert "row 8 (" in str(fit) and "row 30 (" in str(fit.round())
    assert (abs(fit.round().values - fit.values) < 2 * fit.uncertainty).all()


@pytest.mark.parametrize("robust", ["watson", "huber", "bisquare"])
@pytest.mark.parametrize("outlier", [11.0, 500.0])
def test_robust_fits_of_data_that_are_otherwise_exact(robust, outlier):
    x = np.arange(12.0)
    y = np.where(x == 4, outlier, 3 + 2 * x)
    for model in ("a + b*x", lambda x, a, b: float(a) + b * x):
        assert_allclose(srrfit.fit(model, x, y, robust=robust).values, [3, 2], atol=0.01)
