"""Each row's influence on a fit's estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj

ROWS = 400
U = np.asarray(mj.Frank(4.0, 3).sample(0, ROWS))
X = np.random.default_rng(0).uniform(-1, 1, ROWS)
DATA = pd.DataFrame(
    {
        "x": X,
        "a": 1000 * stats.norm.ppf(U[:, 0]) + 500 * X,
        "b": stats.weibull_min.ppf(U[:, 1], 1.5),
        "count": stats.poisson.ppf(U[:, 2], 2.0),
        "c": U[:, 2],
        "weight": 1.0 + np.arange(ROWS) % 3,
    },
    index=[f"policy {number}" for number in range(ROWS)],
)
PATH = mj.VineStructure.d_vine(["a", "b", "c"])
FITS = {
    "known margins": lambda data: mj.fit("frank", pd.DataFrame(U, DATA.index).loc[data.index], formula="x", data=data),
    "ranks": lambda data: mj.fit("frank", mj.pseudo_obs(data[["a", "b"]]), cov="rank"),
    "margin in its own unit": lambda data: mj.fit_margin("normal", "a", "x", data=data, weights="weight"),
    "two steps": lambda data: mj.fit_joint("frank", ["a", "b"], ["normal", "weibull"], data=data, cov="hessian"),
    "fixed": lambda data: mj.fit_joint("frank", ["a", "b"], ["normal", "weibull"], data=data, fixed={"a.mu": 0}),
    "repeated rows": lambda data: mj.fit_joint("frank", np.ceil(data[["b", "count"]]), "poisson"),
    "empirical": lambda data: mj.fit_joint("frank", ["a", "count"], ["empirical", "poisson"], data=data),
    "full likelihood": lambda data: mj.fit_joint("frank", ["a", "b"], ["normal", "weibull"], method="ml", data=data),
    "vine": lambda data: mj.fit_vine(mj.pseudo_obs(data[["a", "b", "c"]]), ["frank"], structure=PATH),
}
pytestmark = pytest.mark.filterwarnings("ignore::mgljax.FitWarning")


@pytest.mark.parametrize("name", FITS)
def test_it_is_near_the_refit_without_the_row(name):
    fit = FITS[name](DATA)
    table = fit.influence()
    assert table.index.equals(DATA.index)
    assert table.columns.tolist() == [*fit.names, "cook_distance"]
    for label in (*table["cook_distance"].nlargest(2).index, DATA.index[7]):
        change = fit.params - FITS[name](DATA.drop(label)).params
        units = np.where(fit.se > 0, fit.se, 1e-9)
        error = (table.loc[label, fit.names].to_numpy() - change) / units
        assert np.linalg.norm(error) < 0.1 * np.linalg.norm(change / units)


def test_a_mean_has_its_closed_form_and_the_squares_add_up_to_the_sandwich():
    fit = mj.fit_margin("normal", "a", data=DATA, cov="sandwich")
    table = fit.influence()
    assert_allclose(table["mu"], (DATA["a"] - DATA["a"].mean()) / ROWS, atol=1e-7)
    moves = table[fit.names].to_numpy()
    assert_allclose(moves.T @ moves, fit.cov, rtol=1e-8)
    assert_allclose(table["cook_distance"], np.sum(moves @ np.linalg.inv(fit.cov) * moves, axis=1) / 2)


def test_rows_keep_their_positions_when_some_are_dropped_or_have_no_weight():
    y = DATA["b"].to_numpy().copy()
    y[3] = np.nan
    table = mj.fit_margin("weibull", y, missing="drop", weights=np.arange(ROWS) != 5).influence()
    assert table.index.tolist() == [row for row in range(ROWS) if row != 3]
    assert (table.loc[5] == 0).all()


def test_parts_and_pickles_have_the_whole_fits_influence():
    fit = FITS["full likelihood"](DATA)
    table = fit.influence()
    assert_allclose(fit.copula_fit.influence()["theta"], table["theta"])
    assert_allclose(fit.margin_fits[0].influence()["mu"], table["a.mu"])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).influence(), table)


def test_a_long_fits_pickle_leaves_it_out():
    fit = mj.fit_margin("poisson", np.arange(2**20 + 1) % 3)
    with pytest.raises(ValueError, match="before it is pickled"):
        pickle.loads(pickle.dumps(fit)).influence()


def test_an_estimate_on_a_boundary_has_none():
    fit = mj.fit_margin("negative_binomial", np.arange(ROWS) % 3)
    table = fit.influence()
    assert table[fit.names].isna().all().tolist() == np.isinf(fit.se).tolist() == [False, True]
    assert np.isfinite(table["cook_distance"]).all()
    with pytest.raises(ValueError, match="has no standard error"):
        mj.plots.influence(fit, fit.names[1])


def test_the_plot_names_the_rows_that_stand_out():
    fit = FITS["ranks"](DATA)
    largest = fit.influence()["cook_distance"].nlargest(3).index.tolist()
    for parameter in (None, "theta"):
        assert [text.get_text() for text in mj.plots.influence(fit, parameter, labelled=3).texts] == largest
