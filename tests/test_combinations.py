"""The table of docs/combinations.md."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import mgljax as mj

TABLE = re.findall(
    r"^\| (.+) \| (Yes|No: .+) \|$", (Path(__file__).parents[1] / "docs/combinations.md").read_text(), re.M
)
THREE, LAW = ["Building", "Contents", "Profits"], "hurdle(lognormal)"
FIRES = mj.datasets.danish()[::5].reset_index(drop=True).assign(holder=lambda own: own.index // 3, size=2.0)
BOTH = FIRES.query("Building > 0 and Contents > 0")
U = mj.pseudo_obs(BOTH[THREE[:2]])


def vine(margins=LAW, **options):
    return mj.fit_joint("vine", THREE, margins, data=FIRES, families=["gaussian"], **options)


def pair(margins="lognormal", family="gaussian", **options):
    return mj.fit_joint(family, THREE[:2], margins, data=BOTH, **options)


def smooth(**options):
    return mj.fit("gaussian", U, formula="s(year, k=5)", data=BOTH, **options)


def saved(fit):
    fit.save("model.json")
    return mj.load("model.json")


def at_its_estimates(fit):
    return fit.loglik_function()(fit.coefficients)


def trend_of(fit):
    return jax.jit(jax.grad(lambda year: fit.predict({"year": year})[0]))(1985.0)


def independent():
    fit = mj.fit("independence", U)
    return [len(fit.plot().axes), mj.diagnostics.copula_gof(fit, 9).p_value]


def repaired():
    with pytest.warns(UserWarning, match="repaired"):
        return mj.correlation(np.ones((2, 2)), repair=True)


CASES = {
    "A vine with zeros and covariates": lambda: vine(formula={"Contents,Profits": "year"}).se,
    "A vine with clusters and weights": lambda: vine(cluster="holder", weights="size").se,
    "A vine with empirical margins, in `risk`": lambda: vine("empirical").total_risk(0.9, draws=1000),
    "A vine with censoring": lambda: vine(censored=FIRES[THREE] > 10).se,
    "A joint vine against another joint model, in `vuong_test`": lambda: (
        mj.diagnostics.vuong_test(vine(), mj.fit_joint("independence", FIRES[THREE], LAW)).statistic
    ),
    "A vine in `cross_validate`": lambda: mj.cross_validate(THREE[:2], "vine", data=BOTH, folds=2)["loglik"],
    "A saved joint vine in `risk`, with intervals for the parameters": lambda: (
        saved(vine()).risk(0.9, draws=500, interval=0.8, replicates=20).value_at_risk["total"]
    ),
    "Stress tests in predictive risk, and with intervals": lambda: [
        pair().risk(0.8, draws=500, stress={"Building": 0.5}, **options).stressed("Building").mean["total"][:2]
        for options in ({"predictive": True}, {"interval": 0.8, "replicates": 20})
    ],
    "Aimed draws of a truncated vine with zeros": lambda: vine().total_risk(
        0.9999, draws=2048, truncated=[1.0, 0.0, 0.0]
    ),
    "Sobol points from a `Joint` with bounds": lambda: (
        pair().model().sample(0, 8, truncated=[1.0, 1.0], sampling="sobol")
    ),
    "A smooth with clusters": lambda: smooth(cluster="holder", cov="rank").predict(BOTH[:2], 0.9),
    "A smooth in a hurdle's zeros, with an offset": lambda: mj.fit_margin(
        LAW, "Profits", {"zero": "s(year, k=5)", "mu": "offset(log(size))"}, data=FIRES
    ).predict(FIRES[:2], 0.9),
    "A smooth with the bootstrap": lambda: smooth(cov="bootstrap", replicates=10).se,
    "A smooth in `copula_gof`": lambda: mj.diagnostics.copula_gof(smooth(), 5).p_value,
    "Deductibles with limits and clusters": lambda: (
        pair(truncated={"Building": 0.02}, censored=BOTH[THREE[:2]] > 10, cluster="holder").se
    ),
    "A joint model of independent columns, saved": lambda: saved(pair(family="independence")).simulate(0, 3),
    "Independence in `copula_gof` and in plots": independent,
    '`"auto"` for the copula and the margins at once': lambda: (
        pair(["auto", "lognormal"], "auto", families=["gaussian", "gumbel"]).aic
    ),
    "Fixed values in a joint model, in predictive risk and its intervals": lambda: [
        pair(fixed={"rho": 0.3, "Building.sigma": 1}).risk(0.9, draws=500, **options).value_at_risk["total"][:2]
        for options in ({"predictive": True}, {"interval": 0.8, "replicates": 20})
    ],
    "Fixed values with deductibles, in `copula_gof`": lambda: (
        mj.diagnostics.copula_gof(pair(truncated={"Building": 0.02}, fixed={"rho": 0.3}), 2).p_value
    ),
    "Profile intervals of a joint vine with zeros": lambda: vine().conf_int(method="profile"),
    "Profile intervals of a vine by the full likelihood": lambda: mj.fit_vine(U, "gaussian", method="ml").profile(
        "Building,Contents.rho"
    ),
    "A `Joint` with zeros in three dimensions under one elliptical copula, saved": lambda: saved(
        mj.Joint(mj.Gaussian(0.3, 3), vine().model().margins)
    ).logpdf(FIRES[:9]),
    "A column of losses and a SciPy law under a repaired matrix, saved": lambda: saved(
        mj.Joint(mj.Gaussian(repaired()), [FIRES["Building"], mj.margins.SciPyLaw("expon")])
    ).sample(0, 5),
    "A SciPy law under `grad`": lambda: jax.grad(mj.margins.SciPyLaw("expon").cdf)(1.0),
    "A year of a joint vine's events under a tower, saved": lambda: (
        saved(mj.Compound(2, vine()))
        .risk(0.9, draws=1024, treaties=[mj.risk.Treaty(1, 2, 1), mj.risk.Treaty(3, None)])
        .mean.estimate
    ),
    "A year's risk under `jit`": lambda: jax.jit(lambda year: year.risk())(mj.Compound(2, pair())),
    "A year of joint events as a margin": lambda: mj.Compound(2, pair()).cdf(1.0),
    "A `Joint` with an interval for its parameters": lambda: pair().model().risk(interval=0.9),
    "A `Joint` above bounds under `jit`": lambda: jax.jit(lambda model: model.sample(0, 2, truncated=1.0))(
        pair().model()
    ),
    "A vine with zeros and censoring as a study's truth": lambda: mj.study(vine(), n=300, reps=2, censored_at=10.0).se,
    "A joint vine with zeros and clusters, in `influence`": lambda: vine(cluster="holder").influence(),
    "Deductibles with limits, in `loglik_function`": lambda: at_its_estimates(
        pair(truncated={"Building": 0.02}, censored=BOTH[THREE[:2]] > 10)
    ),
    "A saved smooth in `predict`, under `grad`": lambda: trend_of(saved(smooth())),
    "A vine with deductibles": lambda: vine(truncated={"Building": -1.0, "Contents": np.r_[0.0, [-np.inf] * 433]}),
    "A vine and its margins by the full likelihood": lambda: vine(method="ml"),
    "An empirical margin with deductibles": lambda: pair("empirical", truncated={"Building": 0.02}),
    "An empirical margin by the full likelihood": lambda: pair("empirical", method="ml"),
    "Zeros in three dimensions under one elliptical copula": lambda: mj.fit_joint("gaussian", FIRES[THREE], LAW),
    "A full correlation matrix with covariates": lambda: mj.fit("gaussian_full", U, formula="year", data=BOTH),
    "A saved model in a diagnostic": lambda: mj.diagnostics.rosenblatt_residuals(saved(smooth())),
    "A vine in a batch": lambda: mj.fit_batch("vine", np.asarray(U)[None]),
    "A choice of a vine's trees in a study": lambda: mj.study(mj.Gumbel(2.0, 3), fit_family="vine"),
    "A fit with covariates as a study's truth": lambda: mj.study(smooth()),
    "A saved model in `influence` or `loglik_function`": lambda: saved(smooth()).influence(),
    "A single fit under `grad`": lambda: jax.grad(lambda u: mj.fit("gaussian", u).loglik)(np.asarray(U)),
}


def test_the_table_has_every_case():
    assert [name for name, _ in TABLE] == list(CASES)


@pytest.mark.filterwarnings("ignore::mgljax.FitWarning")
@pytest.mark.parametrize(("name", "verdict"), TABLE)
def test_it_works_or_is_refused_with_the_reason(name, verdict, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if verdict == "Yes":
        assert np.isfinite(np.asarray(CASES[name](), float)).all()
    else:
        with pytest.raises((ValueError, TypeError, NotImplementedError), match=re.escape(verdict.removeprefix("No: "))):
            CASES[name]()
