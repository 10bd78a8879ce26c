import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose

import mgljax as mj
from mgljax.inference.selection._candidates import named_families

FEW = ["survival_mgl", "gumbel", "gaussian", "student_t"]
SHARED = "independence gaussian student_t clayton gumbel frank joe bb1 bb6 bb7 bb8 tawn".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def u(danish):
    return mj.pseudo_obs(danish[["Building", "Contents"]])


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.FitWarning)
        return mj.fit(*arguments, **options)


def test_the_table_leads_to_the_fits_that_fit_would_give(u):
    table = mj.compare(u, families=FEW, rotations=True)
    assert table.best is table.fits["survival_mgl"]
    assert list(table.fits) == list(table.index)
    for name, found in table.fits.items():
        alone = quiet_fit(name, u)
        assert (found.loglik, found.status) == (pytest.approx(alone.loglik, abs=1e-6), alone.status)
        if alone.converged:
            assert_allclose([found.params, found.se], [alone.params, alone.se], rtol=1e-5)
        copula = found.copula()
        expected = [copula.kendall_tau(), *copula.tail_dependence()]
        assert_allclose(table.loc[name, ["tau", "lower_tail", "upper_tail"]].astype(float), expected, atol=1e-9)


def test_negative_dependence_brings_in_the_quarter_turns(u):
    upright, flipped = mj.compare(u, families=FEW, rotations=True), np.asarray(u) * [-1, 1] + [1, 0]
    table = mj.compare(flipped, families=FEW, rotations=True)
    assert (
        table.best.family == mj.fit("survival_mgl_90", flipped).family == mj.fit("auto", flipped, families=FEW).family
    )
    assert table.best.aic == pytest.approx(upright.best.aic)
    assert table["tau"].iloc[0] == pytest.approx(-upright["tau"].iloc[0])
    assert "clearly negative" in table.skipped["gumbel_180"]
    assert "clearly positive" in upright.skipped["gumbel_90"]
    assert "gumbel_90" in repr(upright)


def test_a_doubtful_sign_rules_nothing_out():
    table = mj.compare(np.random.default_rng(1).random((200, 2)), families=["gumbel", "independence"], rotations=True)
    assert set(table.index) == {"independence", "gumbel", "gumbel_90", "gumbel_180", "gumbel_270"}
    assert (table.best.family, table.best.aic, table.skipped) == ("independence", 0.0, {})


def test_full_matrices_compete_above_two_dimensions():
    corr = np.array([[1.0, 0.7, -0.3], [0.7, 1.0, 0.1], [-0.3, 0.1, 1.0]])
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), corr, 400)
    table = mj.compare(mj.pseudo_obs(draws), families=["gaussian", "gaussian_full", "bb1"], rotations=True)
    assert table.best.family == "gaussian_full"
    assert "dimension 3" in table.skipped["bb1"]
    assert {"gaussian_full", "student_t_full"} <= {own.name for own in named_families(None, 3)}


def test_auto_says_what_it_chose_and_keeps_the_options(u, danish, tmp_path):
    options = {"formula": "year", "data": danish, "cov": "rank"}
    chosen, named = mj.fit("auto", u, families=FEW, **options), mj.fit("survival_mgl", u, **options)
    assert_allclose([chosen.params, chosen.se], [named.params, named.se], rtol=1e-5)
    chosen.save(tmp_path / "auto.json")
    assert "survival_mgl was chosen by AIC" in mj.load(tmp_path / "auto.json").summary()
    with pytest.raises(TypeError, match="candidates of family='auto'"):
        mj.fit("gumbel", u, families=FEW)


def test_the_criterion_and_weights_decide_alike_in_auto_and_compare():
    # The degrees of freedom gain between AIC's price and BIC's.
    pair = next(
        own
        for own in (np.asarray(mj.StudentT(0.5, 12.0).sample(seed, 300)) for seed in range(20))
        if 1.2 < quiet_fit("student_t", own).loglik - mj.fit("gaussian", own).loglik < 2.5
    )
    for criterion, weights, expected in (("aic", 1, "student_t"), ("bic", 1, "gaussian"), ("bic", 9, "student_t")):
        options = {"families": ["gaussian", "student_t"], "criterion": criterion, "weights": np.full(300, weights)}
        assert mj.fit("auto", pair, **options).family == mj.compare(pair, **options).best.family == expected


def test_the_winner_is_as_good_as_pyvinecopulibs(shared_file):
    stocks = pd.read_csv(shared_file("dax15.csv")).to_numpy()
    controls = pv.FitControlsBicop(family_set=pv.families.parametric, selection_criterion="aic")
    for columns in list(itertools.combinations(range(15), 2))[::15]:
        pair = np.asfortranarray(stocks[:, columns])
        raced = quiet_fit("auto", pair, families=SHARED, criterion="aic")
        assert raced.aic <= pv.Bicop.from_data(pair, controls=controls).aic(pair) + 0.05
        table = mj.compare(pair, families=SHARED, rotations=True)
        assert raced.aic == pytest.approx(table["aic"].min(), abs=1e-4)
        assert quiet_fit("auto", pair, families=SHARED).family == table.best.family


@pytest.mark.parametrize("family", ["tawn", "mgb2"])
def test_no_spike_wins_on_independent_data(family):
    generator = np.random.default_rng(0)
    new_rows = generator.random((5000, 2))
    for _ in range(12):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mj.FitWarning)
            best = mj.fit("auto", generator.random((400, 2)), families=["independence", family])
        assert best.copula().logpdf(new_rows).mean() > -0.05


def test_a_spike_is_named_and_a_true_ridge_is_kept():
    u = np.random.default_rng(6).random((600, 2))
    with pytest.warns(mj.FitWarning, match="rests on so few rows"):
        assert mj.fit("tawn", u).params[2] > 10
    table = mj.compare(u, families=["independence", "tawn"])
    assert list(table.index) == ["independence"]
    assert "a few rows" in table.skipped["tawn"]
    ridged = mj.fit("auto", mj.Tawn(0.2, 0.3, 15.0).sample(0, 2000), families=["gumbel", "tawn"])
    assert ridged.family == "tawn"
    assert (np.abs(ridged.params - [0.2, 0.3, 15.0]) < 4 * ridged.se).all()
