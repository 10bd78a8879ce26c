"""Every argument that is given acts on its route, or the caller is told why it cannot."""

import numpy as np
import pandas as pd
import pytest

import mgljax as mj
from mgljax.inference import _select_copula
from mgljax.vines import VineStructure

ROWS = 240
NORMAL = np.random.default_rng(0).multivariate_normal(np.zeros(3), [[1, 0.8, 0], [0.8, 1, 0.1], [0, 0.1, 1]], ROWS)
LOSSES = pd.DataFrame(np.exp(NORMAL), columns=["a", "b", "c"])
U = LOSSES.rank() / (ROWS + 1)
PATH = VineStructure.d_vine(["a", "b", "c"])
CLUSTERS = np.arange(ROWS) % 40
FEW = ["independence", "gaussian"]
ON_RANKS = {
    "family": lambda u=U, **options: mj.fit("gaussian", u, **options),
    "auto": lambda u=U, **options: mj.fit("auto", u, families=FEW, **options),
    "auto with a vine": lambda u=U, **options: mj.fit("auto", u, families=["vine"], **options),
    "vine": lambda u=U, **options: mj.fit("vine", u, families=FEW, **options),
    "fit_vine": lambda u=U, **options: mj.fit_vine(u, FEW, **options),
}
ON_LOSSES = {
    "margin": lambda y=LOSSES, **options: mj.fit_margin("lognormal", y["a"], **options),
    "ifm": lambda y=LOSSES, **options: mj.fit_joint("gaussian", y, "lognormal", **options),
    "ml": lambda y=LOSSES, **options: mj.fit_joint("gaussian", y[["a", "b"]], "lognormal", method="ml", **options),
    "joint auto": lambda y=LOSSES, **options: mj.fit_joint("auto", y[["a", "b"]], "lognormal", families=FEW, **options),
    "joint vine": lambda y=LOSSES, **options: mj.fit_joint("vine", y, "lognormal", families=FEW, **options),
}
ROUTES = ON_RANKS | ON_LOSSES


@pytest.fixture(autouse=True)
def few_families(monkeypatch):
    """Keep the vine of "auto", which would try every family, to two."""
    options = _select_copula.VineOptions
    monkeypatch.setattr(_select_copula, "VineOptions", lambda criterion: options(FEW, criterion))


@pytest.mark.parametrize("route", ROUTES)
def test_the_covariance_is_the_one_asked_for(route):
    robust = "godambe" if route in ("ifm", "joint auto", "joint vine") else "sandwich"
    for cov in ("hessian", robust, *["rank"] * (route in ON_RANKS)):
        assert ROUTES[route](cov=cov).cov_type == cov
    assert ROUTES[route](cluster=CLUSTERS).cov_type != "hessian"
    first, again, other = (ROUTES[route](cov="bootstrap", replicates=3, seed=seed) for seed in (1, 1, 2))
    assert "3 replicates" in first.summary()
    assert first.se[0] == again.se[0] != other.se[0]


def test_each_route_keeps_its_own_default_covariance():
    defaults = {route: ON_RANKS[route]().cov_type for route in ("family", "auto with a vine", "vine")}
    assert defaults == {"family": "hessian", "auto with a vine": "rank", "vine": "rank"}
    assert {type(cov) for cov in defaults.values()} == {str}


@pytest.mark.parametrize("route", ROUTES)
def test_weights_and_missing_reach_the_fit(route):
    frame = (U if route in ON_RANKS else LOSSES).copy()
    frame.loc[0, "a"] = np.nan
    fit = ROUTES[route](frame, weights=np.full(ROWS, 2), missing="drop")
    assert (fit.n, fit.n_dropped) == (2 * (ROWS - 1), 1)


@pytest.mark.parametrize("route", ["auto", "auto with a vine", "vine", "fit_vine", "joint auto", "joint vine"])
def test_the_criterion_reaches_the_selection(route):
    summary = str(ROUTES[route](criterion="bic").summary())
    assert "by BIC" in summary
    assert "by AIC" not in summary


@pytest.mark.parametrize("route", ROUTES)
def test_replicates_without_a_bootstrap_are_reported(route):
    with pytest.warns(UserWarning, match="replicates=500 is not used") as caught:
        ROUTES[route](replicates=500)
    assert len(caught) == 1


@pytest.mark.parametrize("route", ROUTES)
def test_the_hessian_cannot_allow_for_clusters(route):
    with pytest.warns(UserWarning, match="cov='hessian' is not used"):
        assert ROUTES[route](cov="hessian", cluster=CLUSTERS).cov_type in ("sandwich", "godambe")


UNUSED = {
    "a family": (lambda: ROUTES["family"](criterion="aic"), "criterion='aic'"),
    "a law": (lambda: ROUTES["margin"](criterion="bic"), "criterion='bic'"),
    "a joint model": (lambda: ROUTES["ifm"](criterion="bic"), "criterion='bic'"),
    "a vine of one family": (lambda: mj.fit_vine(U, ["gaussian"], criterion="bic"), "criterion='bic'"),
    "named edges": (lambda: mj.fit_vine(U, [["gaussian"] * 2, ["gaussian"]], PATH, threshold=0.3), "threshold=0.3"),
    "no band": (lambda: mj.diagnostics.tail_weighted_dependence(U[["a", "b"]], replicates=9), "replicates=9"),
    "truncation": (
        lambda: mj.fit_joint("gaussian", LOSSES[["a", "b"]], "lognormal", method="ifm", truncated={"a": 0.01}),
        "method='ifm'",
    ),
    "a vine among full likelihoods": (
        lambda: mj.fit_joint("auto", LOSSES[["a", "b"]], "lognormal", method="ml", families=["gaussian", "vine"]),
        "The candidate 'vine'",
    ),
}


@pytest.mark.parametrize("case", UNUSED)
def test_an_argument_that_cannot_act_is_reported(case):
    call, argument = UNUSED[case]
    with pytest.warns(UserWarning, match=f"{argument} is not used, as"):
        call()


def test_a_threshold_holds_for_edges_with_lists_of_candidates():
    candidates = {"a,b": ["gaussian", "frank"], "b,c": ["gaussian", "frank"], "a,c": "gaussian"}
    edges = mj.fit_vine(U, candidates, PATH, threshold=0.3).edges
    assert list(edges["family"] == "independence") == [False, True, False]


def test_an_empty_dict_of_formulas_leaves_the_covariates():
    X = np.column_stack([np.ones(ROWS), np.abs(NORMAL[:, 0] - NORMAL[:, 1])])
    assert mj.fit_vine(U[["a", "b"]], ["gaussian"], formula={}, X=X).edges["covariates"].all()


def test_candidates_that_cannot_be_fitted_are_named():
    assert "dimension 3: tawn" in mj.fit("auto", U, families=["gaussian", "tawn"]).summary()
    with pytest.raises(NotImplementedError, match="fitted in steps"):
        mj.fit_joint("auto", LOSSES, "lognormal", method="ml", families=["vine"])
