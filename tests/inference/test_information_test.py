"""These tests check the warning that the Hessian's standard errors disagree with the sandwich."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mgljax as mj

PHRASE = "times the Hessian's error"


def two_groups(y):
    return pd.DataFrame({"y": y, "x": np.arange(len(y)) % 2})


@pytest.mark.parametrize("unit", [1.0, 1e-100])
def test_a_gamma_regression_of_heavy_amounts_warns(unit, tmp_path):
    claims = two_groups(unit * np.random.default_rng(0).lognormal(6, 1.4, 5000))
    with pytest.warns(mj.FitWarning, match='too narrow.*cov="sandwich"') as caught:
        fit = mj.fit_margin("gamma", "y", "x", data=claims)
    ratios = mj.fit_margin("gamma", "y", "x", data=claims, cov="sandwich").se / fit.se
    assert f"about {ratios[1:].max():.1f} times" in str(caught[0].message)
    fit.save(tmp_path / "model.json")
    assert PHRASE in mj.load(tmp_path / "model.json").summary()
    assert PHRASE not in mj.fit_margin("gamma", "y", "x", data=claims, cov="hessian").summary()


def test_the_belgian_severities_warn(shared_file):
    with pytest.warns(mj.FitWarning, match='cov="sandwich"'):
        mj.fit_margin("gamma", "average", "ageph + bm", data=pd.read_csv(shared_file("be_severity.csv")))


def test_overdispersed_and_underdispersed_counts_warn():
    generator = np.random.default_rng(0)
    with pytest.warns(mj.FitWarning, match="about 1.4 times.*too narrow"):
        mj.fit_margin("poisson", "y", "x", data=two_groups(generator.negative_binomial(2, 0.5, 20_000)))
    with pytest.warns(mj.FitWarning, match="about 0.5 times.*too wide"):
        mj.fit_margin("poisson", generator.binomial(8, 0.75, 20_000))


def test_a_copula_with_known_margins_warns():
    scores = np.random.default_rng(0).standard_t(2, size=(3000, 2))
    u = special.stdtr(2, np.column_stack([scores[:, 0], scores[:, 0] + 0.1 * scores[:, 1]]))
    with pytest.warns(mj.FitWarning, match=PHRASE):
        mj.fit("gaussian", u)


def test_a_shape_that_is_a_little_off_gets_only_a_note(danish):
    assert f"sigma about 1.6 {PHRASE}" in mj.fit_margin("lognormal", "Building", data=danish).summary()


def test_the_right_law_is_left_alone_on_thin_levels():
    generator = np.random.default_rng(0)
    level = np.floor(30 * np.linspace(0, 1, 200, endpoint=False) ** 3).astype(int).astype(str)
    for _ in range(20):
        claims = pd.DataFrame({"y": generator.gamma(0.7, size=200), "level": level})
        assert PHRASE not in mj.fit_margin("gamma", "y", "level", data=claims).summary()
