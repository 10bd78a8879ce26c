"""Every special function's derivatives: reverse mode, forward mode and differences agree, or the derivative is NaN."""

import jax
import numpy as np
import pytest
from derivative_checks import check_derivatives, grid, over_points
from numpy.testing import assert_allclose

from mgljax import special

INF, NAN = np.inf, np.nan
SHAPES = [(1.0, 1.0), (0.05, 0.5), (2.0, 1.0), (1.0, 3.0), (0.5, 40.0), (300.0, 200.0)]
FREEDOMS = [0.8, 1.0, 2.0, 4.5, 300.0]
PROBABILITIES = [1e-100, 1e-12, 0.03, 0.5, 0.6, 1 - 2.0**-20]
REALS = [-1e30, -600.0, -30.0, -1.0, 0.0, 1e-9, 0.01, 2.0, 600.0]


@pytest.mark.parametrize("name", special.__all__)
def test_derivatives_inside_the_domain(name):
    takes_reals = name == "stdtr" or name.endswith("on_logits")
    points = grid(SHAPES if "beta" in name else FREEDOMS, REALS if takes_reals else PROBABILITIES)
    lower, upper = np.zeros(points.shape[1]), np.full(points.shape[1], INF)
    lower[-1], upper[-1] = (-INF, INF) if takes_reals else (0, 1)
    # A result that crosses 0 has an absolute error there. The others keep their digits however small they are.
    magnitude = float("logit" in name or name == "stdtrit" or name.startswith("log_gamma"))
    function = getattr(special, name)
    check_derivatives(
        lambda x: function(*x), points, lower, upper, accuracy=1e-12, magnitude=magnitude, elementwise=True
    )


# The gradients at these points, from I_x(a, 1) = x^a and I_x(1, b) = 1 - (1 - x)^b.
BETA_ENDS = [(0.5, 1.0, 0.0), (1.0, 3.0, 0.0), (2.0, 1.0, 0.0), (1.0, 0.5, 1.0), (4.0, 1.0, 1.0), (1.0, 2.0, 1.0)]
UNDEFINED = (NAN, NAN, NAN)


def in_last(*slopes):
    return [(0.0, 0.0, slope) for slope in slopes]


AT_ENDS = {
    "betainc": (BETA_ENDS, in_last(NAN, 3, 0, NAN, 4, 0)),
    "log_betaincc": (BETA_ENDS, [*in_last(NAN, -3, 0), *[UNDEFINED] * 3]),
    "betaincinv": (BETA_ENDS, in_last(0, 1 / 3, NAN, 0, 1 / 4, NAN)),
    "log_betaincinv": (BETA_ENDS, [*[UNDEFINED] * 3, *in_last(0, 1 / 4, NAN)]),
    "betainccinv": (
        [(3.0, 1.0, 0.0), (1.0, 2.0, 0.0), (1.0, 4.0, 1.0), (0.5, 1.0, 1.0)],
        in_last(-1 / 3, NAN, -1 / 4, 0),
    ),
    "betainc_on_logits": ([(1.0, 2.0, INF), (1.0, 2.0, -INF), (-1.0, 2.0, 0.0)], [UNDEFINED] * 3),
    "gammaincinv": ([(0.5, 0.0), (1.0, 0.0), (2.0, 0.0), (1.0, 1.0)], [(0, 0), (0, 1), (0, NAN), (NAN, NAN)]),
    "gammainccinv": ([(0.5, 1.0), (1.0, 1.0), (2.0, 1.0), (1.0, 0.0)], [(0, 0), (0, -1), (0, NAN), (NAN, NAN)]),
    "stdtr": ([(3.0, INF), (3.0, -INF), (-1.0, 0.0)], [(0, 0), (0, 0), (NAN, NAN)]),
    "stdtrit": ([(3.0, 0.0), (3.0, 1.0), (3.0, 1.5)], [(NAN, NAN)] * 3),
}


@pytest.mark.parametrize("name", AT_ENDS)
def test_derivatives_on_the_ends_are_one_sided_or_nan(name):
    points, expected = map(np.array, AT_ENDS[name])

    def function(x):
        return getattr(special, name)(*x)

    for gradients in over_points(lambda x: (jax.jacfwd(function)(x), jax.grad(function)(x)), points)(points):
        assert_allclose(gradients, expected, rtol=1e-14)
