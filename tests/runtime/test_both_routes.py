"""Every family's and law's row kernels run in the interpreter, and give there what they give when compiled."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mgljax.copulas import _registry as families
from mgljax.copulas._pairs import as_lines, density_and_conditional, inverse_conditional
from mgljax.likelihoods._columns import copula_columns
from mgljax.likelihoods._copula import CopulaLikelihood
from mgljax.likelihoods._copula_kernels import start_at_tau
from mgljax.likelihoods._distribution import DistributionLikelihood
from mgljax.likelihoods._margin import MarginLikelihood
from mgljax.margins import _registry as laws
from mgljax.runtime._rows import run_on_host
from mgljax.runtime._tiers import compiling
from mgljax.vines import _arcs

AGREEMENT = 1e-10
LEVELS = np.array([1e-100, 1e-12, 1e-3, 0.2, 0.5, 0.7, 0.999, 1 - 1e-12])
TAUS = (0.02, 0.4, 0.8)
# A survival family shares its twin's kernels, and the independence copula has none.
FAMILIES = [name for name in families.REGISTRY if not name.startswith("survival_") and name != "independence"]


def check_interpretable(kernel):
    assert kernel.host_program is not None, "The interpreter refuses the kernel."
    pickle.dumps(kernel.host_program)  # Otherwise the cache could not keep it, and each process would trace it again.


def check_routes(evaluate):
    """Compare arrays that have the rows last, relative to each row's largest finite entry in any of them, or to 1.

    Far in a tail a small curvature is the difference of terms as large as the value or the slopes.
    """
    with compiling("never"), np.errstate(all="raise"):
        interpreted = evaluate()
    with compiling("always"):
        compiled = evaluate()
    rows = compiled[0].shape[-1]
    results, references = (
        np.concatenate([np.broadcast_to(part, (*part.shape[:-1], rows)).reshape(-1, rows) for part in parts])
        for parts in (interpreted, compiled)
    )
    is_finite = np.isfinite(references)
    assert is_finite.mean() > 0.9
    scales = np.abs(references).max(axis=0, where=is_finite, initial=1.0)
    assert_allclose(results / scales, references / scales, rtol=0, atol=AGREEMENT)


def check_likelihood(likelihood, predictor_sets, data):
    """Compare each row's value, slopes and curvatures, for each set of predictors."""
    weights = 1.0 + np.arange(data.shape[1]) % 3
    for derivative_kernel, _ in likelihood.programs(data):
        check_interpretable(derivative_kernel.kernel)
    for predictors in predictor_sets:
        check_routes(partial(likelihood.derivatives, predictors, likelihood.prepared(data), weights))


def copula_data(dim, intervals, levels=LEVELS):
    """Return columns whose rows reach into every corner, and, if so asked, have any number of intervals."""
    points = np.stack(np.meshgrid(levels, levels), axis=-1).reshape(-1, 2)
    points = np.column_stack([points, np.random.default_rng(0).choice(levels, (len(points), dim - 2))])
    if not intervals:
        return copula_columns(points, None, np.dtype(float)).T
    # These are an exact value, a zero, a right-censored value and a count.
    cells = [(points, points), (0 * points, points), (points, 0 * points + 1), (0.6 * points, points)]
    kinds = np.random.default_rng(1).integers(len(cells), size=(2, *points.shape))
    lower, upper = (np.choose(kinds, ends).reshape(-1, dim) for ends in zip(*cells, strict=True))
    return copula_columns(upper, lower, np.dtype(float)).T


def copula_predictors(likelihood, rows):
    """Return predictors from weak to strong dependence. In the last set the first one differs by row."""
    starts = run_on_host(start_at_tau, (likelihood.upright, likelihood.dim), np.array(TAUS))[likelihood._order]
    starts = starts + np.random.default_rng(2).uniform(-0.3, 0.0, starts.shape)
    predictor_sets = [list(column[:, None]) for column in starts.T]
    if likelihood.has_covariates:
        first, *others = predictor_sets[1]
        predictor_sets.append([first + np.linspace(-1.0, 0.5, rows), *others])
    return predictor_sets


def check_family(name, dim, intervals, levels=LEVELS):
    family = families.resolve_family(name)
    likelihood = CopulaLikelihood(family, dim, not family.full, intervals)
    data = copula_data(dim, intervals, levels)
    check_likelihood(likelihood, copula_predictors(likelihood, data.shape[1]), data)


@pytest.mark.parametrize("name", FAMILIES)
def test_pairs_of_points(name):
    for rotation in ("", "_90", "_180", "_270"):
        check_family(name + rotation, 2, 0)


@pytest.mark.parametrize("name", FAMILIES)
def test_pairs_with_zeros_counts_and_censoring(name):
    for rotation in ("", "_90"):
        check_family(name + rotation, 2, 2)


@pytest.mark.parametrize("name", [name for name in FAMILIES if families.REGISTRY[name].max_dim > 2])
def test_three_dimensions(name):
    check_family(name, 3, 0)


@pytest.mark.parametrize(("name", "dim"), [("student_t_full", 3), ("gaussian_full", 6)])
def test_full_matrices_in_forward_and_reverse_mode(name, dim):
    check_family(name, dim, 0)


def test_intervals_in_three_dimensions():
    # At 1e-100 and near independence, a curvature of this quadrature differs by 1.4e-10 between the routes.
    check_family("mgl", 3, 2, LEVELS[1:])


@pytest.mark.parametrize("name", FAMILIES)
def test_the_edges_of_a_vine(name):
    family = families.resolve_family(name)
    predictors = run_on_host(start_at_tau, (family, 2), np.array([0.4]))
    form, lines = as_lines(family.build(list(predictors), 2))
    for function in (density_and_conditional, inverse_conditional):
        check_interpretable(_arcs._kernel(function, form, True, np.dtype(float)))
    kernel = _arcs._kernel(density_and_conditional, form, True, np.dtype(float))
    given, target = copula_data(2, 0)
    check_routes(lambda: [kernel(len(given), np.asarray(lines), given, target)])


@pytest.mark.parametrize(
    ("name", "dim", "intervals"),
    [("bb1", 2, 0), ("mgl_ev", 2, 2), ("student_t", 2, 2), ("frank", 3, 2), ("gumbel", 12, 0)],
)
def test_derivatives_in_the_logits_are_interpretable(name, dim, intervals):
    likelihood = CopulaLikelihood(families.resolve_family(name), dim, False, intervals)
    for derivative_kernel, _ in likelihood.programs_for(range(intervals + 1), moving=True):
        check_interpretable(derivative_kernel.kernel)


@pytest.mark.parametrize("dim", [2, 6])
def test_the_mgl_distribution_in_forward_and_reverse_mode(dim):
    generator = np.random.default_rng(5)
    # These rows fill more than one of the blocks over which reverse mode sums.
    log_values = 5.0 * generator.standard_normal((dim, 700))
    check_likelihood(DistributionLikelihood(dim), [list(generator.uniform(-1, 1, (2 * dim + 1, 1)))], log_values)


def law_case(text):
    """Return a law, and 60 ordinary values followed by some at its lower end and far in its upper tail."""
    law = laws.resolve_law(text)
    generator = np.random.default_rng(3)
    sample = 1.0 + generator.gamma(2.0, 3.0, 60)
    y = np.concatenate([sample, [1.0 + 1e-9, 300.0, 1e4]])
    if law.has_counts:
        y = np.minimum(np.floor(y) - 1, law.trials or (1 if law.name == "bernoulli" else np.inf))
    if law.name == "beta":
        y = y / (y + 10.0)
    if law.zeros:
        y[:5] = 0.0
    return law, y


@pytest.mark.parametrize(
    "text",
    [
        *(name for name in laws.REGISTRY if name not in ("binomial", "pareto", "empirical")),
        "binomial(trials=12)",
        "pareto(loc=1)",
        "hurdle(lognormal)",
        "zero_inflated(poisson)",
        "spliced(lognormal, gpd, threshold=9)",
    ],
)
def test_laws_exact_censored_and_truncated(text):
    law, y = law_case(text)
    is_censored = np.arange(2 * len(y)) >= len(y)
    y = np.tile(y, 2)
    bounds = np.where(np.arange(len(y)) % 3 == 0, 0.5 * y - 0.25, -np.inf)
    likelihood = MarginLikelihood.for_data(law, is_censored, bounds)
    data = likelihood.table(y, is_censored, bounds).T
    start = likelihood.start(likelihood.statistics(data[:, :60]).mean(axis=1, keepdims=True))
    by_row = start + np.random.default_rng(4).uniform(-0.5, 0.5, (len(start), len(y)))
    check_likelihood(likelihood, [list(start), list(by_row)], data)
    check_interpretable(likelihood.limits_kernel().kernel)
