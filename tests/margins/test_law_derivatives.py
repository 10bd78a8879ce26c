"""Every law's derivatives: reverse mode, forward mode and differences agree, or the derivative is NaN."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from derivative_checks import check_derivatives, grid, over_points
from matrix_products import imprecise_products
from numpy.testing import assert_allclose
from scipy import stats

from mgljax import margins as laws
from mgljax.margins._registry import REGISTRY, resolve_law
from mgljax.runtime._rows import one_off

INF = np.inf
AMOUNTS = (-1.0, 0.0, 1e-30, 1e-6, 0.3, 1.0, 2.5, 40.0, 1e4, 1e30)
# For a law whose lower end is a parameter. Differences in it could not resolve a value that is closer to that end.
NEAR_AMOUNTS = (-1.0, 0.0, 1e-6, 0.3, 1.0, 2.5, 40.0, 1e4)
SHARES = (-1.0, 1e-6, 0.3, 0.9, 0.999, 2.5)
REALS = (-1e30, -1e4, -30.0, -1.0, 0.0, 1e-9, 1.0, 1.01, 30.0, 1e30)
COUNTS = (-1.0, 0.0, 0.5, 1.0, 2.0, 2.5, 12.0, 13.0, 150.5, 400.5)
LEVELS = (1e-100, 1e-12, 0.03, 0.5, 0.85, 1 - 2.0**-20)
# Levels that miss the steps of a cdf, which a quantile allows to be out by rounding. Those have a test of their own.
BETWEEN_STEPS = (1e-100, 0.03, 0.47, 0.85, 0.997)


class Case(NamedTuple):
    """A law, with the sets of parameters and the values at which it is checked."""

    build: Callable
    parameters: list
    values: tuple = AMOUNTS
    lower: tuple | float = 0.0  # of the parameters
    upper: tuple | float = INF


def empirical(*parameters):
    """Return an empirical law of three values. Its constructor sorts them, so only its leaves can be traced."""
    structure = jax.tree.structure(laws.Empirical([0.0, 1.0, 2.0]))
    return jax.tree.unflatten(structure, [jnp.stack(parameters[:3]), jnp.stack(parameters[3:])])


REGISTERED = {
    "glmga": Case(laws.GLMGA, [(0.2, 1.0, 0.5), (0.1, 0.3, 4.0), (1.0, 20.0, 1.0)]),
    "glogm": Case(laws.GlogM, [(0.2, 1.0), (1.0, 3.0)]),
    "gb2": Case(laws.GB2, [(1.0, 1.0, 1.0, 1.0), (3.0, 2.5, 0.2, 2.0), (2.0, 1.0, 4.0, 4.0)]),
    "loggamma": Case(laws.LogGamma, [(1.0, 0.3), (0.2, 1.0), (5.0, 0.1)]),
    "frechet": Case(laws.Frechet, [(1.0, 1.0), (12.0, 2.5), (0.6, 4.0)]),
    "weibull": Case(laws.Weibull, [(1.0, 1.0), (12.0, 2.5), (0.3, 4.0)]),
    "lognormal": Case(laws.Lognormal, [(0.0, 1.0), (1.0, 0.1), (-2.0, 3.0)], lower=(-INF, 0)),
    "dpln": Case(laws.DoubleParetoLognormal, [(1.0, 1.0, 1.0, 0.0), (3.0, 4.0, 0.2, 1.0)], lower=(0, 0, 0, -INF)),
    "gpd": Case(
        laws.GeneralisedPareto,
        [(0.0, 1.0, 0.0), (1.0, 2.0, 0.0), (0.3, 2.0, 1.0), (-0.3, 1.0, -1.0), (-1.0, 2.5, 0.0)],
        NEAR_AMOUNTS,
        (-INF, 0, -INF),
    ),
    "gamma": Case(laws.Gamma, [(1.0, 1.0), (0.1, 2.0), (2.0, 0.5), (50.0, 0.05)]),
    "lomax": Case(laws.Lomax, [(1.0, 1.0), (3.0, 2.5), (200.0, 100.0)]),
    "burr": Case(laws.Burr, [(1.0, 1.0, 1.0), (0.7, 12.0, 2.5), (9.0, 0.4, 1.0)]),
    "inverse_gaussian": Case(laws.InverseGaussian, [(1.0, 1.0), (2.5, 0.05), (0.5, 40.0)]),
    "pareto": Case(laws.Pareto, [(1.0, 1.0), (3.0, 0.2), (0.4, 2.0)], NEAR_AMOUNTS),
    "beta": Case(laws.Beta, [(1.0, 1.0), (0.3, 2.5), (40.0, 7.0)], SHARES),
    "normal": Case(laws.Normal, [(0.0, 1.0), (1.0, 0.1)], REALS, (-INF, 0)),
    "student_t": Case(laws.StudentT, [(0.0, 1.0, 1.0), (1.0, 0.5, 4.0), (0.0, 2.0, 300.0)], REALS, (-INF, 0, 0)),
    "poisson": Case(laws.Poisson, [1e-3, 1.0, 2.0, 150.0], COUNTS),
    "negative_binomial": Case(laws.NegativeBinomial, [(1.0, 1.0), (2.0, 0.01), (90.0, 6.0)], COUNTS),
    "bernoulli": Case(laws.Bernoulli, [0.5, 1e-6, 0.99], COUNTS, upper=1.0),
    "binomial": Case(lambda p: laws.Binomial(12, p), [0.5, 1e-4, 0.99], COUNTS, upper=1.0),
    "empirical": Case(empirical, [(0.0, 1.0, 2.5, 1.0, 1.0, 2.0)], COUNTS, (-INF, -INF, -INF, 0, 0, 0)),
}

WRAPPED = {
    "truncated": Case(lambda shape, scale: laws.Truncated(laws.Weibull(shape, scale), 2.5), [(1.0, 1.0), (3.0, 9.0)]),
    "truncated_real": Case(
        lambda mu, sigma: laws.Truncated(laws.Normal(mu, sigma), 1.0), [(0.0, 1.0), (3.0, 0.5)], REALS, (-INF, 0)
    ),
    "truncated_count": Case(lambda lam: laws.Truncated(laws.Poisson(lam), 12), [1.0, 30.0], COUNTS),
    "truncated_long_count": Case(lambda lam: laws.Truncated(laws.Poisson(lam), 150), [100.0, 170.0], COUNTS),
    "left_truncated": Case(
        lambda mu, sigma, lower: laws.LeftTruncated(laws.Lognormal(mu, sigma), lower),
        [(0.0, 1.0, 1.0), (0.0, 0.5, 40.0), (0.0, 1.0, -1.0)],
        NEAR_AMOUNTS,
        (-INF, 0, -INF),
    ),
    "left_truncated_count": Case(
        lambda lam, lower: laws.LeftTruncated(laws.Poisson(lam), lower), [(2.0, 1.5), (2.0, -0.5)], COUNTS, (0, -INF)
    ),
    "zero_truncated": Case(lambda lam: laws.ZeroTruncated(laws.Poisson(lam)), [0.01, 2.0], COUNTS),
    "hurdle": Case(
        lambda shape, scale, zero: laws.Hurdle(laws.Weibull(shape, scale), zero),
        [(1.0, 1.0, 0.25), (3.0, 2.0, 0.6)],
        upper=(INF, INF, 1),
    ),
    "hurdle_count": Case(
        lambda lam, zero: laws.Hurdle(laws.Poisson(lam), zero), [(2.0, 0.25), (0.1, 0.6)], COUNTS, upper=(INF, 1)
    ),
    "zero_inflated": Case(
        lambda lam, zero: laws.ZeroInflated(laws.Poisson(lam), zero), [(2.0, 0.25)], COUNTS, upper=(INF, 1)
    ),
    "spliced": Case(
        lambda mu, shape, loc, weight: laws.Spliced(
            laws.Lognormal(mu, 1.0), laws.GeneralisedPareto(shape, 2.0, loc), 2.5, weight
        ),
        [(0.0, 0.3, 2.5, 0.9), (1.0, 0.0, 0.0, 0.25), (0.0, 0.3, 4.0, 0.9)],
        NEAR_AMOUNTS,
        lower=(-INF, -INF, -INF, 0),
        upper=(INF, INF, INF, 1),
    ),
    "spliced_count": Case(
        lambda lam, shape, weight: laws.Spliced(laws.Poisson(lam), laws.GeneralisedPareto(shape, 2.0, 2.0), 2, weight),
        [(1.0, 0.3, 0.9)],
        COUNTS,
        (0, -INF, 0),
        (INF, INF, 1),
    ),
}
CASES = REGISTERED | WRAPPED


# The other methods only put the same kernels on another scale, so these few laws check them.
WITH_ALL_METHODS = ("frechet", "gpd", "hurdle")


def check_law(name, outputs, points, ends=(), magnitude=0.0):
    """Check ``outputs(law, *arguments)``. A point holds the parameters, and any argument, which has two ``ends``."""
    case = CASES[name]
    count = points.shape[1] - bool(ends)
    lower, upper = np.empty_like(points), np.empty_like(points)
    lower[:, :count], upper[:, :count] = case.lower, case.upper
    if ends:
        lower[:, -1], upper[:, -1] = ends
    check_derivatives(
        lambda x: outputs(case.build(*x[:count]), *list(x)[count:]),
        points,
        lower,
        upper,
        accuracy=1e-12,
        magnitude=magnitude,
        elementwise=name != "empirical",  # which takes no batch of parameters
    )


def methods(names):
    return lambda law, *arguments: [getattr(law, name)(*arguments) for name in names]


def test_every_registered_law_has_a_case():
    assert set(REGISTERED) == set(REGISTRY)


@pytest.mark.parametrize("name", REGISTERED)
def test_matrix_products_name_their_precision(name):
    law = CASES[name].build(*np.atleast_1d(CASES[name].parameters[0]))
    assert not imprecise_products(methods(["logpdf", "cdf", "quantile"]), law, np.full(5, 0.5))


@pytest.mark.parametrize("name", CASES)
def test_derivatives_at_values(name):
    case = CASES[name]
    names = ["logpdf", "logcdf", "logsf", *(["pdf", "cdf", "sf"] if name in WITH_ALL_METHODS else [])]
    points = grid(case.parameters, case.values)
    y = points[:, -1]
    lowest = np.where((y > 0) & (case.values is AMOUNTS), 0.0, -INF)
    # Probabilities keep their digits in the tail. At 0, though, no difference can resolve a power of y.
    magnitude = (np.array(names) == "logpdf") | ((y[:, None] == 0) & (case.values is not COUNTS))
    check_law(name, methods(names), points, (lowest, INF), magnitude)


@pytest.mark.parametrize("name", CASES)
def test_derivatives_at_levels(name):
    """Near an upper bound, a value cannot tell levels close to 1 apart, so truncated laws stop short of those."""
    case = CASES[name]
    names = ["quantile", "tail_value_at_risk", *(["isf"] if name in WITH_ALL_METHODS else [])]
    levels = BETWEEN_STEPS if case.values is COUNTS or name.startswith("truncated") else LEVELS
    check_law(name, methods(names), grid(case.parameters, levels), (0, 1))


@pytest.mark.parametrize("name", [*REGISTERED, "truncated_real", "hurdle"])
def test_derivatives_of_moments(name):
    """TVaR has checked the other wrapped laws' partial moments, whose code is the same for every order."""
    check_law(name, methods(["mean", "variance"]), grid(CASES[name].parameters))


def both_modes(function, *points):
    """Return the forward and the reverse gradient of a function of a vector, at each point."""
    gradients = over_points(lambda x: (jax.jacfwd(function)(x), jax.grad(function)(x)), np.array(points))
    return gradients(np.array(points))


NAN = np.nan
ON_LIMITS = {
    "count on a step": (lambda x: laws.Bernoulli(x[0]).quantile(x[1]), (0.25, 0.75), (NAN, NAN)),
    "hurdle on its step": (
        lambda x: laws.Hurdle(laws.Lognormal(x[0], 1.0), x[1]).quantile(x[2]),
        (0.0, 0.25, 0.25),
        (0.0, NAN, NAN),
    ),
    "lower end": (lambda x: laws.GeneralisedPareto(-0.5, 2.0, x[0]).quantile(x[1]), (1.0, 0.0), (1.0, NAN)),
    "upper end": (lambda x: laws.GeneralisedPareto(x[0], x[1]).quantile(1.0), (-0.5, 2.0), (8.0, 2.0)),
    "tail mean of all": (lambda x: laws.Normal(x[0], x[1]).tail_value_at_risk(0.0), (1.0, 2.0), (1.0, 0.0)),
    "infinite value": (lambda x: laws.Weibull(x[0], x[1]).cdf(INF), (2.0, 2.0), (0.0, 0.0)),
    "no bound": (lambda x: laws.LeftTruncated(laws.Normal(x[0], 1.0), x[1]).logpdf(3.0), (1.0, -INF), (2.0, 0.0)),
    "bound on a count": (lambda x: laws.LeftTruncated(laws.Bernoulli(x[0]), x[1]).mean(), (0.5, 0.0), (0.0, NAN)),
    "bad parameter": (lambda x: laws.Weibull(x[0], x[1]).cdf(1.0), (-1.0, 2.0), (NAN, NAN)),
    "impossible row left out": (
        lambda x: laws.Weibull(x[0], x[1]).logpdf(np.array([1.0, -1.0, 1e200]))[0],
        (2.0, 1.0),
        (0.5, 0.0),
    ),
}


@pytest.mark.parametrize("name", ON_LIMITS)
def test_derivatives_on_limits(name):
    function, point, expected = ON_LIMITS[name]
    for gradient in both_modes(function, point):
        assert_allclose(gradient[0], expected, atol=1e-12)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_nan_only_where_first_ones_are(outer, inner):
    """The law is exponential, with a log-density of -log(scale) - y / scale, and -1 is impossible."""
    points = np.array([(2.0, 3.0), (2.0, -1.0)])
    hessians = over_points(outer(inner(lambda x: laws.Weibull(1.0, x[0]).logpdf(x[1]))), points)(points)
    assert_allclose(hessians, [[(-0.5, 0.25), (0.25, 0.0)], np.full((2, 2), NAN)], atol=1e-14)


def exponential_splice(scale, loc, weight):
    return laws.Spliced(laws.Weibull(1.0, scale), laws.GeneralisedPareto(0.0, 1.0, loc), 2.0, weight)


# A law, and for some sets of parameters, whether the draws have a slope in each.
PATHWISE = {
    "hurdle": (
        lambda shape, scale, zero: laws.Hurdle(laws.Weibull(shape, scale), zero),
        {(1.0, 2.0, 0.3): (True, True, True), (12.0, 2.0, 0.3): (True, True, False)},
    ),
    "lognormal hurdle": (
        lambda sigma, zero: laws.Hurdle(laws.Lognormal(0.0, sigma), zero),
        {(0.1, 0.3): (True, False), (1.0, 0.3): (True, True)},
    ),
    "count": (laws.Bernoulli, {(0.3,): (False,)}),
    "zero_inflated": (lambda p, zero: laws.ZeroInflated(laws.Bernoulli(p), zero), {(0.6, 0.3): (False, False)}),
    "spliced": (exponential_splice, {(1.0, 1.0, 0.7): (True, True, True), (1.0, 3.0, 0.7): (True, True, False)}),
    "spliced_count": (
        lambda p, scale, weight: laws.Spliced(laws.Bernoulli(p), laws.Weibull(1.0, scale), 1.0, weight),
        {(0.4, 2.0, 0.7): (False, True, False)},
    ),
}


@pytest.mark.parametrize("name", PATHWISE)
def test_slopes_of_draws_estimate_the_slope_of_the_mean_or_are_nan(name):
    build, has_slopes = PATHWISE[name]
    step = 1e-4
    points = np.array(list(has_slopes))
    shifts = step * np.eye(points.shape[1])
    with one_off():
        above, below = (
            build(*(points[:, None] + side).reshape(-1, len(shifts)).T).mean() for side in (shifts, -shifts)
        )
    exact = np.reshape(above - below, points.shape) / (2 * step)
    expected = np.where(list(has_slopes.values()), exact, NAN)
    for gradients in both_modes(lambda x: build(*x).sample(0, 40_000).mean(), *has_slopes):
        assert_allclose(gradients, expected, rtol=0.03, atol=0.003)


@pytest.mark.parametrize(
    ("law", "reference", "upper"),
    [
        (laws.Normal(0.0, 1.0), stats.norm(), 1.0),
        (laws.Normal(-3.0, 2.0), stats.norm(-3.0, 2.0), -4.0),
        (laws.StudentT(1.0, 2.0, 3.0), stats.t(3.0, 1.0, 2.0), 2.0),
        (laws.GeneralisedPareto(1.5, 1.0, -2.0), stats.genpareto(1.5, -2.0), 5.0),
    ],
)
def test_moments_of_a_truncated_law_count_its_negative_values(law, reference, upper):
    def expectation(order, lower=None):
        return reference.expect(lambda y: y**order, lb=lower, ub=upper, conditional=True, epsabs=1e-12, epsrel=1e-12)

    truncated = laws.Truncated(law, upper)
    with one_off():
        actual = [truncated.mean(), truncated.moment(2), truncated.tail_value_at_risk(0.1)]
    risk = reference.ppf(0.1 * reference.cdf(upper))
    assert_allclose(actual, [expectation(1), expectation(2), expectation(1, risk)], rtol=1e-9)


def test_a_truncated_law_keeps_the_infinite_moments_of_its_lower_tail():
    with one_off():
        truncated = laws.Truncated(laws.StudentT(1.0, 2.0, 1.0), 2.0)
        assert (truncated.mean(), truncated.moment(2)) == (-INF, INF)


def test_tail_value_at_risk_keeps_its_digits_at_low_levels():
    with one_off():
        actual = laws.Normal(0.0, 1.0).tail_value_at_risk(1e-100)
    assert_allclose(actual, stats.norm.pdf(stats.norm.ppf(1e-100)), rtol=1e-11)


def test_nesting_is_limited_for_laws_and_for_their_names():
    law, name = laws.Lomax(2.0, 1.0), "lomax"
    for threshold in range(7, 1, -1):
        law = laws.Spliced(laws.Lognormal(0.0, 1.0), law, threshold, 0.5)
        name = f"spliced(lognormal, {name}, threshold={threshold})"
    assert resolve_law(name).nesting == 6
    bounded = laws.LeftTruncated(laws.LeftTruncated(law, 0.5), 0.6)
    for too_deep in (
        lambda: laws.Spliced(laws.Lognormal(0.0, 1.0), law, 1.0, 0.5),
        lambda: laws.Hurdle(law, 0.5),
        lambda: laws.LeftTruncated(bounded, 0.7),
        lambda: resolve_law(f"spliced(lognormal, {name}, threshold=1)"),
    ):
        with pytest.raises(ValueError, match="nested"):
            too_deep()
