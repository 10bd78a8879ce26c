import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mgljax as mj


@pytest.fixture(scope="module")
def counts():
    return stats.poisson.ppf(np.asarray(mj.Gaussian(0.5).sample(0, 3000)), [0.3, 0.6])


@pytest.fixture(scope="module")
def fit(counts):
    return mj.fit("gaussian", mj.pseudo_obs(counts), cov="rank")


def test_independent_rare_counts_are_found_independent():
    u = mj.pseudo_obs(np.random.default_rng(0).poisson(0.06, (20_000, 2)))
    fit = mj.fit("gaussian", u, cov="rank")
    assert abs(fit.params[0]) < 3 * fit.se[0] < 0.1
    assert "Ties in u1, u2 are read as the intervals" in fit.summary()
    points = mj.fit("gaussian", u, ties="points")
    assert abs(points.params[0]) > 0.7
    assert "Ties are read as points" in points.summary()


def test_the_optimum_is_that_of_scipy_rectangles(counts, fit):
    limits = [stats.rankdata(counts, "min", axis=0) - 1, stats.rankdata(counts, "max", axis=0)]
    cells, repeats = np.unique(np.hstack(limits) / 3001, axis=0, return_counts=True)
    assert (cells[:, 2:] - cells[:, :2] > 1.5 / 3001).all()

    def loss(rho):
        law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
        return -repeats @ np.log([law.cdf(cell[2:], lower_limit=cell[:2]) for cell in stats.norm.ppf(cells)])

    found = optimize.minimize_scalar(loss, bounds=(0.2, 0.8), method="bounded", options={"xatol": 1e-8})
    assert (fit.params[0], fit.loglik) == pytest.approx((found.x, -found.fun), rel=1e-6)
    assert abs(fit.params[0] - 0.5) < 3 * fit.se[0]


def test_the_bootstrap_compare_and_weights_read_ties_alike(counts, fit):
    u = mj.pseudo_obs(counts)
    assert mj.fit("gaussian", u, cov="bootstrap", replicates=150).se[0] == pytest.approx(fit.se[0], rel=0.2)
    table = mj.compare(u, families=["gaussian"])
    assert table["loglik"].iloc[0] == pytest.approx(fit.loglik)
    assert "intervals" in table.attrs["notes"][0]
    distinct, repeats = np.unique(u, axis=0, return_counts=True)
    weighted = mj.fit("gaussian", distinct, weights=repeats, cov="rank")
    assert_allclose([*weighted.params, *weighted.se], [*fit.params, *fit.se], rtol=1e-5)


def test_real_zeros_and_counts(shared_file):
    policies = pd.read_csv(shared_file("lgpif_policy_years.csv"))
    assert mj.fit("gaussian", mj.pseudo_obs(policies[["VF", "VS"]])).params[0] == pytest.approx(0.374994, abs=1e-3)
    claims = pd.read_csv(shared_file("fre_motor_counts.csv"))[["TPL", "Windscreen"]]
    assert mj.fit("gaussian", mj.pseudo_obs(claims)).params[0] == pytest.approx(0.043, abs=0.01)


@pytest.mark.parametrize("rows", [1000, 100_000])
def test_a_tenth_is_the_threshold(rows):
    y = np.asarray(mj.Gaussian(0.5).sample(1, rows)).copy()
    for tied, is_heavy in ((rows // 10, False), (rows // 10 + 1, True)):
        y[:tied, 1] = 0.5
        assert ("intervals" in mj.fit("gaussian", mj.pseudo_obs(y)).summary()) == is_heavy


def test_light_ties_become_intervals_on_request(danish):
    u = mj.pseudo_obs(danish[["Building", "Contents"]])
    assert "Ties" not in mj.fit("gaussian", u).summary()
    assert "Ties in Building, Contents" in mj.fit("gaussian", u, ties="intervals").summary()
    with pytest.raises(ValueError, match="ties must be one of"):
        mj.fit("gaussian", u, ties="average")


def test_a_family_without_intervals_warns_and_names_the_others():
    u = mj.pseudo_obs(stats.poisson.ppf(np.asarray(mj.SurvivalMGL(2.0, 3).sample(0, 400)), 1.0))
    with pytest.warns(mj.FitWarning, match="gaussian cannot take intervals.*These can: mgl, survival_mgl, mgb2"):
        assert "read as points" in mj.fit("gaussian", u).summary()
    with pytest.raises(NotImplementedError, match="mgl, survival_mgl, mgb2"):
        mj.fit("gaussian", u, ties="intervals")
    with pytest.warns(mj.FitWarning, match="not ranked"):
        table = mj.compare(u, families=["gaussian", "survival_mgl"])
    assert table["status"].to_dict() == {"survival_mgl": "converged", "gaussian": "failed"}
    assert table["estimates"].iloc[0]["delta"] == pytest.approx(2, abs=0.6)


def test_a_batch_warns_of_ties(counts):
    with pytest.warns(mj.FitWarning, match="u_lower"):
        mj.fit_batch("gaussian", mj.pseudo_obs(counts.reshape(3, 1000, 2)))


def test_a_bandwidth_that_dwarfs_the_data_is_named(danish):
    with pytest.warns(UserWarning, match="bandwidth 0.2 is large.*'Building'"):
        mj.pseudo_obs(danish[["Building", "Contents"]] / 1000, "kernel")


def test_an_unmarked_limit_in_a_joint_model_is_named(danish):
    capped = danish[["Building", "Contents"]].clip(upper=[2.0, np.inf], axis=1)
    with pytest.warns(mj.FitWarning, match="of column 'Building'.*censored="):
        mj.fit_joint("gaussian", capped, "lognormal")
    assert mj.fit_joint("gaussian", capped, "lognormal", censored=capped[["Building"]] == 2).converged
