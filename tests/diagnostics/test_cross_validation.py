import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mgljax as mj


@pytest.fixture(scope="module")
def frame():
    generator = np.random.default_rng(0)
    x = generator.uniform(-1, 1, 600)
    rho, (first, noise) = np.tanh(0.4 + x), generator.standard_normal((2, 600))
    losses = {"a": np.exp(first), "b": np.exp(rho * first + np.sqrt(1 - rho**2) * noise)}
    return pd.DataFrame(losses | {"x": x, "period": np.arange(600) // 200, "holder": np.arange(600) // 3})


def gaussian_log_density(u, rho):
    z = stats.norm.ppf(u)
    return stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).logpdf(z) - stats.norm.logpdf(z).sum(axis=1)


def test_time_order_matches_a_computation_by_scipy(frame):
    scores = []
    for period in (1, 2):
        past, now = (frame.loc[rows, ["a", "b"]].to_numpy() for rows in (frame.period < period, frame.period == period))
        ranks = stats.rankdata(past, axis=0) / (len(past) + 1)
        rho = optimize.minimize_scalar(
            lambda rho, ranks=ranks: -gaussian_log_density(ranks, rho).sum(),
            bounds=(-0.9, 0.9),
            options={"xatol": 1e-9},
        ).x
        placed = ((past[None] < now[:, None]).sum(axis=1) + 0.5) / (len(past) + 1)
        scores.append(gaussian_log_density(placed, rho))
    scores = np.concatenate(scores)
    table = mj.cross_validate(
        ["a", "b"], "gaussian", data=frame.sample(frac=1, random_state=0), order="period", folds=2
    )
    assert table.iloc[0][["loglik", "se"]].tolist() == pytest.approx([scores.sum(), 20 * scores.std()], rel=1e-6)
    assert table.attrs["n_held_out"] == 400


def test_the_true_formula_wins_and_a_failure_comes_last(frame):
    table = mj.cross_validate(["a", "b"], "gaussian", [{"df": "x"}, None, "x"], data=frame)
    assert list(table.index.get_level_values("formula")) == ["x", "1", "df ~ x"]
    assert table["difference"].iloc[1] < -3 * table["difference_se"].iloc[1] < 0
    assert "must be one of 'rho'" in table["message"].iloc[2]


def test_clusters_are_held_out_whole(frame):
    once = frame.iloc[:200].assign(holder=np.arange(200))
    single, tripled = (
        mj.cross_validate(stats.norm.cdf(np.log(own[["a", "b"]].to_numpy())), "gaussian", **options)
        for own in (once, once.loc[once.index.repeat(3)])
        for options in [{"cluster": own["holder"].to_numpy(), "margins": "uniform"}]
    )
    assert tripled.iloc[0][["loglik", "se"]].tolist() == pytest.approx((3 * single.iloc[0][["loglik", "se"]]).tolist())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds"),
        ({"order": "period"}, "need 6 distinct times"),
        ({"cluster": "period"}, "only 3 clusters"),
        ({"margins": "uniform"}, "look like raw data"),
    ],
)
def test_bad_requests_are_named(frame, options, message):
    with pytest.raises(ValueError, match=message):
        mj.cross_validate(["a", "b"], "gaussian", data=frame, **options)
