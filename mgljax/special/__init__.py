"""This package holds beta and Student cdfs and quantiles, and gamma quantiles, differentiable in every argument.

They have SciPy's names and argument order. Each has derivatives of any order, in forward and reverse mode, under
``jit`` and ``vmap``. The private files also supply the numerics on which copulas and margins are built. There a
probability p travels as its logit, z = log(p / (1 - p)), which keeps the digits of both p and 1 - p.

The public functions:
    ``_public``, ``_public_gamma``: their signatures, formulas and domains.
    ``_public_kernels``: their argument checks, end points and output scales.

The incomplete beta function:
    ``_beta``: its value, by a continued fraction, a power series or the normal limit.
    ``_beta_partials``: its first and second derivatives, in closed form.
    ``_beta_cdf``: the JAX primitive that joins those two, and gives higher orders.
    ``_beta_inverse``: its inverse for any shapes, by a bracketed cubic iteration.
    ``_half_beta``: its inverse where one shape is 1/2, from a table. MGL and Student copulas spend their time here.

Other functions and laws:
    ``_elementary``: logarithms, logistic functions and polynomials that vectorise.
    ``_log_scale``: arithmetic on numbers that are carried as logs.
    ``_gamma``: log-gamma and log-beta functions and their differences, from Stirling's series.
    ``_gamma_law``, ``_normal``, ``_student``: the cdfs and quantiles of those laws.
    ``_gamma_order``: the chance that three gamma variables are in order, which is an orthant of MGB2.
    ``_rectangle``: the probability of a rectangle under a bivariate normal or Student law.
    ``_tables``: the polynomial coefficients in ``tables.json``.

General methods:
    ``_quadrature``: adaptive Gauss-Legendre integration.
    ``_roots``: Newton's method, safeguarded by bisection.
    ``_random``: uniform draws and their logits.

Control of JAX:
    ``_derivatives``: derivative rules for functions that loop, and for inverses.
    ``_undefined``, ``_singularities``: NaN for a derivative that does not exist, in its own row alone.
    ``_fusion``: identities that keep XLA from repeating work.
"""

from ._public import (
    betainc,
    betainc_on_logits,
    betaincc,
    betainccinv,
    betaincinv,
    betaincinv_on_logits,
    log_betainc,
    log_betaincc,
    log_betainccinv,
    log_betaincinv,
    logit_betainccinv,
    logit_betaincinv,
    stdtr,
    stdtrit,
)
from ._public_gamma import gammainccinv, gammaincinv, log_gammainccinv, log_gammaincinv

__all__ = [
    "betainc",
    "betainc_on_logits",
    "betaincc",
    "betainccinv",
    "betaincinv",
    "betaincinv_on_logits",
    "gammainccinv",
    "gammaincinv",
    "log_betainc",
    "log_betaincc",
    "log_betainccinv",
    "log_betaincinv",
    "log_gammainccinv",
    "log_gammaincinv",
    "logit_betainccinv",
    "logit_betaincinv",
    "stdtr",
    "stdtrit",
]
