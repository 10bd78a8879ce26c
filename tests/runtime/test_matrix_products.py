"""Every float32 matrix product of the families and the batch solver names its precision. Laws test their own."""

from contextlib import suppress

import jax
import numpy as np
import pytest
from matrix_products import imprecise_products

import mgljax as mj
from mgljax.copulas._registry import resolve_family

ROWS = 5
# A survival family runs its twin's formulas.
FAMILIES = [name for name in mj.families() if not name.startswith("survival_")]
CORRELATIONS = 0.5 + 0.5 * np.eye(3)


def test_the_scan_finds_a_plain_product():
    assert len(imprecise_products(lambda matrix: matrix @ matrix, CORRELATIONS)) == 1


def member(name):
    if name == "full matrix":
        return mj.StudentT(corr=CORRELATIONS, df=4.0)
    if name == "mgl_ev in 3 dimensions":
        return mj.MGLEV(1.0, 3)
    family = resolve_family(name)
    return family.copula(np.array(family.kind.start(np.float64(0.35), 2), float), 2)


@pytest.mark.parametrize("name", [*FAMILIES, "full matrix", "mgl_ev in 3 dimensions"])
def test_a_family_names_its_precision(name):
    def methods(copula, u):
        results = [jax.grad(lambda copula: copula.logpdf(u).sum())(copula), copula.sample(0, ROWS)]
        with suppress(NotImplementedError):
            results.append(copula.cdf(u))
        return results

    copula = member(name)
    assert not imprecise_products(methods, copula, np.full((ROWS, copula.dim), 0.4))


@pytest.mark.parametrize(("family", "dim", "has_covariates"), [("clayton", 2, True), ("gaussian_full", 3, False)])
def test_a_batch_names_its_precision(family, dim, has_covariates):
    def fitted(u, X):
        fits = mj.fit_batch(family, u, X=X if has_covariates else None)
        return fits.params, fits.cov

    assert not imprecise_products(fitted, np.full((2, 50, dim), 0.4), np.ones((50, 2)))
