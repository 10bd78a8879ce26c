"""For every registered family, reverse mode, forward mode and differences give one derivative of each operation.

A point lists the parameters and then u. Tracing is most of the cost, so a family's operations share one function.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from derivative_checks import check_derivatives, grid

import mgljax as mj
from mgljax.base._parametric import valid_rows
from mgljax.copulas._registry import resolve_family
from mgljax.runtime._rows import as_rows

# A family's twin runs the same kernels, reflected.
FAMILIES = [name for name in mj.families() if not name.startswith("survival_")]
ABOVE_TWO = ["clayton", "frank", "joe", "gumbel"]

MODERATE_TAU, STRONG_TAU = 0.35, 0.85
# How far a parameter stays from a limit that the constructor refuses.
NEAR_LIMIT = 2.0**-20

PAIRS = [
    (0.3, 0.8),
    (0.6, 0.6),
    (0.998, 0.9985),
    (1 - 2e-5, 1 - 1e-5),
    (1e-4, 2e-4),
    (3e-30, 1e-30),
    (1e-9, 1 - 1e-9),
    (1 - 1e-6, 1e-6),
    (0.4, 1 - 1e-9),
    (1e-12, 0.4),
]
TRIPLES = [
    (0.3, 0.8, 0.5),
    (0.6, 0.6, 0.6),
    (0.99, 0.992, 0.991),
    (1 - 2e-4, 1 - 1e-4, 1 - 3e-4),
    (3e-30, 1e-30, 2e-30),
    (1e-9, 1 - 1e-9, 0.4),
    (1 - 1e-6, 0.4, 1e-6),
]
# Quadrature costs a thousand evaluations for each point.
FEW_PAIRS = [(0.3, 0.8), (1e-6, 2e-6), (1 - 2e-6, 1 - 1e-6)]
FEW_TRIPLES = [(0.3, 0.8, 0.5), (1e-6, 2e-6, 3e-6), (1 - 2e-6, 1 - 1e-6, 1 - 3e-6)]


def is_accepted(family, values, dim):
    return bool(valid_rows(as_rows(family.copula(list(values), dim), (), np.float64)).all())


def parameter_sets(family, dim):
    """Return moderate and strong dependence, and the moderate member with any of its parameters on or near a limit."""
    moderate, strong = (np.array(family.kind.start(np.float64(tau), dim), float) for tau in (MODERATE_TAU, STRONG_TAU))
    choices = []
    for position, link in enumerate(family.links(dim).values()):
        values = [moderate[position]]
        for limit in filter(np.isfinite, (link.lower, link.upper)):
            if is_accepted(family, np.where(np.arange(len(moderate)) == position, limit, moderate), dim):
                values.append(limit)
            elif link.flat_below and limit == link.lower:
                values.append(limit + max(NEAR_LIMIT, np.exp(link.reach[0])))
        if link.lower == -np.inf:
            values += [0.0, -strong[position]]
        choices.append(values)
    return [tuple(strong), *itertools.product(*choices)]


def check_family(name, dim, operations, places, **options):
    """Check ``operations(copula, u)`` for each set of parameters, at each of the places."""
    family = resolve_family(name)
    links = family.links(dim).values()
    coordinates = len(places[0])

    def function(x):
        return operations(family.copula([x[index] for index in range(len(links))], dim), x[len(links) :])

    lower = [link.lower for link in links] + [0.0] * coordinates
    upper = [link.upper for link in links] + [1.0] * coordinates
    points = grid(parameter_sets(family, dim), places)
    # Beside a psi of 0, differences converge like a small power of the step. That slope is held to its closed form.
    is_share = np.array([parameter.startswith("psi") for parameter in family.links(dim)] + [False] * coordinates)
    check_derivatives(function, points, lower, upper, varied=~(is_share & (points == 0)), **options)


def interval_below(u, coordinates):
    """Return lower limits that halve the odds of the marked coordinates, and leave the others exact."""
    return u / (1.0 + np.array(coordinates) * (1.0 - u))


@pytest.mark.parametrize("name", FAMILIES)
def test_density_cdf_and_conditionals_of_a_pair(name):
    def operations(copula, u):
        given = (0,) if copula.exchangeable else (0, 1)
        conditionals = [method(u, index) for method in (copula.hfunc, copula.hinv) for index in given]
        return copula.logpdf(u), conditionals

    outputs = 2 if resolve_family(name).kind.exchangeable else 4
    check_family(name, 2, operations, PAIRS, accuracy=1e-12, magnitude=np.array([1.0] + [0.0] * outputs))


@pytest.mark.parametrize("name", FAMILIES)
def test_cdf_of_a_pair(name):
    check_family(name, 2, lambda copula, u: copula.cdf(u), PAIRS, accuracy=1e-12, magnitude=0.0)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "independence"])
def test_measures_of_association(name):
    def operations(copula, _):
        # These two double integrals would take minutes. Their integrands are checked through tau and the h function.
        rho = () if name in ("mgb2", "student_t") else copula.spearman_rho()
        return copula.kendall_tau(), rho, copula.tail_dependence()

    check_family(name, 2, operations, [()], accuracy=1e-12)


@pytest.mark.parametrize("name", ABOVE_TWO)
def test_three_dimensions(name):
    def operations(copula, u):
        return copula.logpdf(u), copula.cdf(u), copula.rosenblatt(u)[2], copula.inverse_rosenblatt(u)[2]

    check_family(name, 3, operations, TRIPLES, accuracy=1e-12, magnitude=np.array([1.0, 0.0, 0.0, 0.0]))


@pytest.mark.parametrize("name", FAMILIES)
def test_intervals_of_a_pair(name):
    """The rows are a segment, a rectangle, and the upper orthant, which is also the cdf of the rotated family."""

    def operations(copula, u):
        lower = jnp.stack([interval_below(u, [0, 1]), interval_below(u, [1, 1]), u])
        return copula.log_likelihood(jnp.stack([u, u, jnp.ones(2)]), lower)

    check_family(name, 2, operations, FEW_PAIRS, accuracy=1e-11)


@pytest.mark.parametrize("name", ["frank_90", "joe_270"])
def test_rotations(name):
    def operations(copula, u):
        return copula.pdf(u), copula.cdf(u), copula.hinv(u, 1)

    check_family(name, 2, operations, FEW_PAIRS, accuracy=1e-11, magnitude=0.0)


@pytest.mark.parametrize("name", ["clayton", "frank", "joe"])
def test_boxes_in_three_dimensions(name):
    """The last row, an upper orthant, is the rotated cdf. A joint h function is such a box over a density."""

    def operations(copula, u):
        lower = jnp.stack([interval_below(u, [0, 1, 0]), interval_below(u, [0, 1, 1]), u])
        return copula.log_likelihood(jnp.stack([u, u, jnp.ones(3)]), lower)

    check_family(name, 3, operations, FEW_TRIPLES, accuracy=1e-11)


def test_joint_h_function_of_gumbel():
    check_family("gumbel", 3, lambda copula, u: copula.hfunc(u, 1), TRIPLES, accuracy=1e-12, magnitude=0.0)


@pytest.mark.parametrize(
    ("kind", "dim", "least_tau"), [(mj.Clayton, 2, 1e-6), (mj.Gumbel, 2, 0.0), (mj.Frank, 3, 0.0), (mj.Joe, 2, 1e-6)]
)
def test_parameter_at_a_kendalls_tau(kind, dim, least_tau):
    taus = grid([least_tau, MODERATE_TAU, STRONG_TAU])
    check_derivatives(lambda x: kind.from_kendall_tau(x[0], dim).theta, taus, 0.0, 1.0, accuracy=1e-12)


def test_one_sided_slopes_of_the_cdf_on_the_faces():
    def cdfs(x):
        return mj.Frank(x[0]).rotate(90).cdf(x[1:]), mj.Clayton(x[0]).cdf(x[1:])

    faces = [(0.0, 0.4), (1.0, 0.4), (0.7, 0.0), (0.7, 1.0), (0.0, 0.0), (0.0, 1.0), (1.0, 1.0)]
    check_derivatives(cdfs, grid([2.0], faces), 0.0, [np.inf, 1.0, 1.0])
