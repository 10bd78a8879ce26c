"""A pair's intervals as a single fit evaluates them, against mpmath: rectangles by both routes, and strips."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from copula_oracles import CDFS, log_likelihood
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mgljax as mj
from mgljax.copulas import _rectangles
from mgljax.copulas._registry import resolve_family
from mgljax.likelihoods._copula import CopulaLikelihood
from mgljax.runtime._tiers import compiling
from mgljax.special._elementary import far_logit

FAR = far_logit(np.zeros(1))
# Near independence, moderate and strong.
MEMBERS = {
    "clayton": [(1e-7,), (2.0,), (20.0,)],
    "frank": [(1e-7,), (-5.0,), (60.0,)],
    "gumbel": [(1 + 1e-7,), (2.5,), (12.0,)],
    "joe": [(1 + 1e-7,), (2.5,), (12.0,)],
    "bb1": [(1e-6, 1 + 1e-6), (0.7, 1.6), (4.0, 3.0)],
    "bb6": [(1 + 1e-6, 1 + 1e-6), (1.5, 1.7), (4.0, 3.0)],
    "bb7": [(1 + 1e-6, 1e-6), (1.8, 0.9), (9.0, 8.0)],
    "bb8": [(1 + 1e-6, 0.4), (4.0, 0.7), (40.0, 0.99)],
    "tawn": [(0.3, 0.8, 1 + 1e-6), (0.4, 0.9, 2.5), (0.9, 0.6, 40.0)],
    "asymmetric_mgl_ev": [(0.3, 0.8, 0.08), (0.9, 0.4, 2.5)],
}
# Each cell has its two lower logits, and then its two upper ones. The first ones need no quadrature in any rotation.
ZEROS_AND_COUNTS = np.array(
    [
        (-FAR, -FAR, -0.5, 1.0),
        (-FAR, -FAR, -14.0, -12.0),
        (-FAR, 9.0, -11.0, FAR),
        (-FAR, 2.0, 0.7, 2.6),
        (-0.3, 0.1, 0.4, 0.6),
        (9.0, 8.5, 9.5, 9.4),
        (-21.0, 2.0, -20.0, 2.5),
        (-FAR, -1.0, FAR, 0.5),
    ]
)
NARROW = np.array([(0.2, 0.19, 0.203, 0.2), (-FAR, 12.0, 1.0, 12.0002), (-200.0, -201.0, -199.0, -200.0)])
ONE_EXACT = np.array([(0.3, -FAR, 0.3, -1.0), (2.0, 8.0, 2.5, 8.0), (-15.0, 3.0, -15.0, FAR)])
CELLS = np.vstack([ZEROS_AND_COUNTS, NARROW, ONE_EXACT])
ORACLES = CDFS | {"gumbel": lambda u, theta: CDFS["tawn"](u, 1, 1, theta)}


@pytest.fixture(autouse=True)
def interpreted():
    with compiling("never"):
        yield


def likelihood_and_predictors(name, members, cells):
    """Every parameter varies by row, so that one call takes each member with each cell."""
    family = resolve_family(name)
    links = family.links(2)
    etas = [[float(link.linear(np.float64(x))) for link, x in zip(links.values(), m, strict=True)] for m in members]
    data = np.vstack([np.tile(cells.T, len(members)), np.zeros(len(cells) * len(members))])
    return CopulaLikelihood(family, 2, tuple(links), 2), list(np.repeat(etas, len(cells), axis=0).T), data


def by_mpmath(name, parameters, limits):
    """The rotated cdf's difference over the cell, in which an exact value is a very narrow interval."""
    family = resolve_family(name)
    sides, width = [], 1
    for lower, upper, sign in zip(limits[:2], limits[2:], family.signs(2), strict=True):
        low, high = sorted(
            mp.mpf(z * sign > 0) if abs(z) > 1e9 else 1 / (1 + mp.exp(-z * sign)) for z in (lower, upper)
        )
        if low == high:
            high += min(low, 1 - low) * mp.mpf(10) ** -40
            width *= high - low
        sides.append(((low, -1), (high, 1)))

    def cdf(u, v):
        return u * v if {u, v} & {0, 1} else ORACLES[family.base]([u, v], *parameters)

    return mp.log(sum(s * t * cdf(u, v) for (u, s), (v, t) in itertools.product(*sides)) / width)


def parameter_at(link, eta):
    """The link's function in mpmath, for a predictor inside its reach."""
    if link.lower == -np.inf:
        return eta
    return link.lower + mp.exp(eta) if link.upper == np.inf else 1 / (1 + mp.exp(-eta))


@pytest.mark.parametrize(
    "name", [*MEMBERS, "clayton_90", "gumbel_180", "frank_270", "bb7_180", "bb8_180", "tawn_90", "tawn_270"]
)
def test_values_and_two_derivatives_match_mpmath(name):
    likelihood, predictors, data = likelihood_and_predictors(name, MEMBERS[resolve_family(name).base], CELLS)
    count, rows = len(predictors), data.shape[1]
    values, slopes, curvatures = likelihood.derivatives_with_data(predictors, data, np.ones(rows), 2)
    directions = np.random.default_rng(0).uniform(0.5, 1.5, (count + 4, rows))
    # Both limits of an exact value move as one.
    directions[-4:-2] = np.where(data[:2] == data[2:4], directions[-2:], directions[-4:-2])
    expected = []
    for point, move in zip(np.vstack([predictors, data[:4]]).T, directions.T, strict=True):
        with mp.workdps(120 if name == "asymmetric_mgl_ev" and point[count] != -200 else 330):
            step, logs = mp.mpf(10) ** -12, []
            for sign in (-1, 0, 1):
                moved = [mp.mpf(x) + sign * step * mp.mpf(change) for x, change in zip(point, move, strict=True)]
                parameters = map(parameter_at, likelihood.links().values(), moved[:count])
                logs.append(by_mpmath(name, list(parameters), moved[count:]))
            expected.append([logs[1], (logs[2] - logs[0]) / (2 * step), (logs[2] - 2 * logs[1] + logs[0]) / step**2])
    # The oracle has no digits left for the cells that are least likely.
    is_known = np.array([mp.im(row[0]) == 0 and row[0] > -550 for row in expected])
    expected = np.array([row for row, known in zip(expected, is_known, strict=True) if known], float).T
    assert is_known.mean() > 0.9
    assert_allclose(values[is_known], expected[0], rtol=2e-12, atol=2e-12)
    along = np.einsum("ir,ir->r", slopes, directions)
    assert_allclose(along[is_known], expected[1], rtol=1e-9, atol=1e-10)
    twice_along = np.einsum("ijr,ir,jr->r", curvatures, directions, directions)
    assert_allclose(twice_along[is_known], expected[2], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", [name for name in MEMBERS if name != "bb8"])
def test_zeros_and_counts_need_no_quadrature(name):
    """With weak and moderate dependence, the family's orthants give them all, even in the tails."""
    likelihood, predictors, data = likelihood_and_predictors(name, MEMBERS[name][:2], ZEROS_AND_COUNTS)
    pair = likelihood._pair_intervals[True]

    def refuse(rows, points):
        raise AssertionError(f"The rows {np.unique(rows)} were integrated.")

    kernels = pair.kernels_at(predictors)._replace(level=refuse)
    assert np.isfinite(_rectangles.log_rectangles(kernels, data[:4]).values).all()


def mgb2_by_scipy(p1, p2, q, limits):
    """Given the common factor, the two gamma variables are independent."""

    def ratio(p, z):
        if abs(z) > 1e9:
            return 0.0 if z < 0 else np.inf
        return special.betaincinv(p, q, special.expit(z)) / special.betaincinv(q, p, special.expit(-z))

    def between(p, low, high):
        if low > p:
            return special.gammaincc(p, low) - special.gammaincc(p, high)
        return special.gammainc(p, high) - special.gammainc(p, low)

    t = np.array([ratio(p, z) for p, z in zip([p1, p2, p1, p2], limits, strict=True)])

    def integrand(s):
        g = t * np.exp(s)
        return np.exp(q * s - np.exp(s) - special.gammaln(q)) * between(p1, *g[::2]) * between(p2, *g[1::2])

    breaks = np.log(q) + np.array([-400.0, -100, -60, -40, -30, -20, -12, -8, -4, -2, -1, -0.3, 0, 0.3, 1, 2, 4, 7])
    return np.log(integrate.quad(integrand, breaks[0], breaks[-1], points=breaks, epsabs=0, epsrel=1e-12, limit=400)[0])


def test_mgb2_matches_its_mixture_and_its_own_quadrature():
    members = [(0.5, 2.0, 1.5), (3.0, 0.6, 0.3), (0.7, 0.7, 100.0), (300.0, 40.0, 2.0), (3e3, 1e3, 500.0)]
    cells = np.vstack([ZEROS_AND_COUNTS[[0, 3, 4, 7]], (-FAR, -FAR, -9.0, -8.0), (5.0, 4.5, 5.5, FAR)])
    likelihood, predictors, data = likelihood_and_predictors("mgb2", members, cells)
    kernels = likelihood._pair_intervals[True].kernels_at(predictors)
    by_series = _rectangles.log_rectangles(kernels, data[:4])
    expected = [mgb2_by_scipy(*member, cell) for member in members for cell in cells]
    assert_allclose(by_series.values, expected, rtol=1e-11, atol=1e-11)
    by_quadrature = _rectangles.log_rectangles(kernels._replace(orthant=None), data[:4])
    assert_allclose(by_series.slopes, by_quadrature.slopes, rtol=1e-9, atol=1e-9)
    # At shapes in the thousands, the beta quantile's own second derivative has only nine digits.
    is_moderate = predictors[0] < np.log(1e3)
    series_curvatures, quadrature_curvatures = (x.curvatures[..., is_moderate] for x in (by_series, by_quadrature))
    assert_allclose(series_curvatures, quadrature_curvatures, rtol=1e-8, atol=1e-8)


def test_quadrature_alone_resolves_a_ridge_and_far_tails():
    """This is the route of a user's family, which has no orthants. Tawn's ridge is the hardest case for it."""
    likelihood, predictors, data = likelihood_and_predictors("tawn", [(0.9, 0.6, 40.0), (0.1, 0.99, 500.0)], CELLS[:8])
    kernels = likelihood._pair_intervals[True].kernels_at(predictors)
    by_corners = _rectangles.log_rectangles(kernels, data[:4])
    by_quadrature = _rectangles.log_rectangles(kernels._replace(orthant=None), data[:4])
    assert_allclose(by_quadrature.values, by_corners.values, rtol=1e-12, atol=1e-12)
    assert_allclose(by_quadrature.slopes, by_corners.slopes, rtol=1e-9, atol=1e-9)
    assert_allclose(by_quadrature.curvatures, by_corners.curvatures, rtol=1e-7, atol=1e-7)


def test_a_fit_to_large_counts_has_the_likelihood_of_the_cdf():
    """Counts near 2,000 have narrow intervals, so that most rows are integrated, and the rest are not."""
    law = stats.poisson(2000)
    counts = law.ppf(np.asarray(mj.Clayton(1.5).sample(0, 300)))
    upper, lower = law.cdf(counts), law.cdf(counts - 1)
    fit = mj.fit("clayton", upper, u_lower=lower)

    def loglik(theta):
        with mp.workdps(40):
            rows = special.logit(np.hstack([lower, upper]))
            return float(sum(by_mpmath("clayton", [mp.mpf(theta)], [*map(mp.mpf, row)]) for row in rows))

    theta = float(fit.params[0])
    assert fit.loglik == pytest.approx(loglik(theta), abs=1e-9)
    assert fit.loglik > max(loglik(theta - 1e-3), loglik(theta + 1e-3))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_the_method_takes_every_kind_of_row_with_its_own_parameters(dtype, tolerance):
    upper = np.array([[0.3, 0.6], [0.5, 0.4], [0.5, 0.4], [1, 0.02], [0.52, 0.41], [0.25 + 2**-22, 0.9]], dtype)
    lower = np.array([[0, 0], [0.5, 0.4], [0.5, 0.1], [0.97, 0], [0.5, 0.4], [0.25, 0.7]], dtype)
    psi1 = np.linspace(0.2, 1, len(upper), dtype=dtype)
    values = mj.Tawn(psi1, dtype(0.75), dtype(2.5)).rotate(90).log_likelihood(upper, lower)
    rows = zip(psi1, lower, upper, strict=True)
    expected = [log_likelihood("tawn", (psi, 0.75, 2.5), low, high, [True, False]) for psi, low, high in rows]
    assert values.dtype == dtype
    assert_allclose(values, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("name", "predictors"), [("student_t_full", [0.7, 1.5]), ("mgb2_90", [-0.5, 0.7, -0.2]), ("mgl", [0.4])]
)
def test_a_strip_is_a_difference_of_h_given_either_coordinate(name, predictors):
    family, predictors = resolve_family(name), [np.array([eta]) for eta in predictors]
    data = np.vstack([ONE_EXACT[:2].T, np.zeros(2)])
    values = CopulaLikelihood(family, 2, False, 1).derivatives(predictors, data, np.ones(2)).values
    copula = family.copula(
        [link.value(eta)[0] for link, eta in zip(family.links(2).values(), predictors, strict=True)], 2
    )
    lower, upper = special.expit(data[:2].T), special.expit(data[2:4].T)
    expected = [copula.hfunc(upper[0], 0), copula.hfunc(upper[1], 1) - copula.hfunc(lower[1], 1)]
    assert_allclose(np.exp(values), expected, rtol=1e-9)
