"""A matrix of correlations becomes a copula that has them, whatever its layout, and keeps its labels."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import mgljax as mj
from mgljax.margins import Bernoulli, Lognormal, Lomax
from mgljax.runtime._tiers import compiling

NAMES = ["motor", "property", "liability"]
VALUES = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
FRAME = pd.DataFrame(VALUES, NAMES, NAMES)
CONTRADICTORY = pd.DataFrame([[1, 0.9, 0.1], [0.9, 1, 0.8], [0.1, 0.8, 1]], NAMES, NAMES)


def pair(value):
    return [[1, value], [value, 1]]


def test_the_copula_has_the_rank_correlations():
    np.testing.assert_allclose(mj.StudentT(mj.correlation(FRAME), df=3).kendall_tau(), VALUES, atol=1e-14)
    spearman = mj.correlation(VALUES, "spearman")
    np.testing.assert_allclose(mj.Gaussian(spearman).spearman_rho(), VALUES, atol=1e-14)
    copula = mj.StudentT(corr=spearman, df=1.5)
    with compiling("never"):
        np.testing.assert_allclose(mj.StudentT(copula.corr[0, 1], 1.5).spearman_rho(), 0.5, atol=1e-7)
    np.testing.assert_array_equal(copula.corr, mj.correlation(VALUES, "spearman", df=1.5))
    assert copula.corr[0, 1] > spearman[0, 1] + 0.02


def test_a_matrix_is_not_used_for_another_df():
    with pytest.raises(ValueError, match="df=4, not for a Gaussian"):
        mj.Gaussian(mj.correlation(VALUES, "spearman", df=4))
    with pytest.raises(TypeError, match="one concrete number"):
        jax.grad(lambda df: mj.StudentT(mj.correlation(VALUES, "spearman"), df).df)(4.0)


def test_the_losses_have_the_linear_correlations():
    sigmas = dict(zip(NAMES, [0.3, 1.0, 0.8], strict=True))
    margins = {name: Lognormal(5.0, sigmas[name]) for name in sorted(NAMES)}
    cvs = np.sqrt(np.expm1(np.square(list(sigmas.values()))))
    exact = np.log1p(VALUES * np.outer(cvs, cvs)) / np.outer(*[list(sigmas.values())] * 2)
    np.testing.assert_allclose(mj.correlation(FRAME, "linear", margins=margins), exact, atol=1e-7)
    # The lines of a multivariate t vector have its parameter as their correlation.
    students = [stats.t(3), stats.t(3, 5, 2)]
    np.testing.assert_allclose(mj.correlation(pair(0.4), "pearson", df=3, margins=students), pair(0.4), atol=1e-7)
    # Two events of probability 1/2 have the correlation (2 / pi) asin(rho).
    halves = [Bernoulli(0.5), [0, 1]]
    np.testing.assert_allclose(mj.correlation(pair(1 / 3), "linear", margins=halves), pair(0.5), atol=1e-3)


def test_an_unattainable_linear_correlation_is_refused_with_its_range():
    least, most = np.expm1([-2, 2]) / np.sqrt(np.expm1(1) * np.expm1(4))
    with pytest.raises(ValueError, match=f"a with b the linear correlation 0.8.*between {least:.4g} and {most:.4g}"):
        mj.correlation(pair(0.8), "linear", margins={"a": Lognormal(0, 1), "b": Lognormal(0, 2)})
    with pytest.raises(ValueError, match=r"margins\[1\] has no linear correlation"):
        mj.correlation(pair(0.1), "linear", margins=[Lognormal(0, 1), Lomax(1.5, 1)])


def test_the_repair_is_highams():
    # This is the example of Higham (2002), with his four digits.
    with pytest.warns(UserWarning, match="largest change in linear correlation is 0.239"):
        nearest = mj.correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]], "linear", repair=True)
    np.testing.assert_allclose(nearest[0], [1, 0.7607, 0.1573], atol=1e-4)
    assert np.linalg.eigvalsh(np.asarray(nearest))[0] > 0
    assert mj.correlation(VALUES, repair=True).largest_change == 0


def test_a_repair_is_reported_in_the_given_kind_and_is_saved(tmp_path):
    with pytest.warns(UserWarning, match="motor with property: from 0.9 to"):
        repaired = pickle.loads(pickle.dumps(mj.correlation(CONTRADICTORY, repair=True)))
    changes = np.abs(2 / np.pi * np.arcsin(np.asarray(repaired)) - CONTRADICTORY.to_numpy())
    assert repaired.largest_change == pytest.approx(changes.max())
    assert repaired.changed_pair == ("motor", "property")
    mj.Joint(mj.Gaussian(repaired), [stats.expon()] * 3).save(tmp_path / "model.json")
    model = mj.load(tmp_path / "model.json")
    assert model.columns == model.copula.names == tuple(NAMES)
    assert repaired.notes[0] in model.risk(0.9, draws=2000).notes


@pytest.mark.parametrize(
    "matrix",
    [
        FRAME.iloc[[2, 0, 1]],
        FRAME.where(np.tri(3, dtype=bool)),
        FRAME.where(np.tri(3, k=-1, dtype=bool).T),
        FRAME.where(np.tri(3, dtype=bool), 0.0),
        100 * FRAME,
        FRAME.map("{:.0%}".format),
        FRAME.reset_index(drop=True),
        FRAME.iloc[::-1].reset_index(),
        pl.from_pandas(FRAME.reset_index()),
        FRAME.to_dict(),
        {("motor", "property"): 0.5, ("liability", "motor"): -0.2, ("property", "liability"): "10%"},
    ],
)
def test_every_layout_gives_the_same_matrix(matrix):
    result = mj.correlation(matrix, "linear")
    assert result.columns == tuple(NAMES)
    np.testing.assert_allclose(result, VALUES, atol=1e-15)


def test_a_triangle_of_rows_is_completed():
    np.testing.assert_array_equal(mj.correlation([[1], [0.5, 1], [-0.2, 0.1, 1]], "linear"), VALUES)
    np.testing.assert_array_equal(mj.correlation(pd.DataFrame(VALUES)[::-1], "linear"), VALUES)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (CONTRADICTORY, "is not positive definite.*repair=True"),
        ([[1, 0.6, 0.6], [0.6, 1, 0], [0.6, 0, 1]], "is positive definite, but the copula's matrix"),
        (pair(1), "not positive definite"),
        (FRAME.rename(index={"motor": "auto"}), "'motor' has no row and 'auto' has no column"),
        (FRAME.iloc[:2], "'liability' has no row"),
        (FRAME.rename(columns={"motor": "property"}), "'property' 2 times"),
        (FRAME.mask(FRAME == 0.1), "no value for property with liability"),
        (FRAME + np.eye(3, k=1) / 10, "motor with property it has 0.6 on one side of the diagonal and 0.5"),
        (pair(25), "put 100 on the diagonal"),
        (4 * VALUES, "ones on its diagonal"),
        (pair("high"), "row 0, column 1 it has 'high'"),
        (np.ones((2, 3)), "square"),
        (0.3, "square"),
    ],
)
def test_a_bad_matrix_is_refused_by_name(matrix, message):
    with pytest.raises(ValueError, match=message):
        mj.correlation(matrix)


@pytest.mark.parametrize(
    "copula", [mj.Gaussian(mj.correlation(FRAME, "linear")), mj.Gaussian(FRAME), mj.StudentT(corr=FRAME[::-1], df=4)]
)
def test_lines_are_matched_by_name(copula):
    order = ["liability", "motor", "property"]
    model = mj.Joint(copula, dict.fromkeys(order, Lognormal(0, 1)))
    np.testing.assert_array_equal(model.copula.corr, FRAME.loc[order, order])
    u = pd.DataFrame([[0.1, 0.5, 0.8]], columns=NAMES)
    np.testing.assert_allclose([copula.logpdf(u[order]), model.copula.logpdf(u)], [copula.logpdf(u.to_numpy())] * 2)
    with pytest.raises(ValueError, match="same names"):
        mj.Joint(copula, dict.fromkeys(["motor", "property", "marine"], Lognormal(0, 1)))
