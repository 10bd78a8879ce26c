"""The default criterion predicts new rows, and spares the costly families. The benchmarks have the long runs."""

import warnings

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import special, stats

import mgljax as mj
from mgljax.inference.selection import _racing

PEER = pv.BicopFamily
FEW = ["gaussian", "frank", "mgb2"]
SCREENED = ["gaussian", "gumbel", "student_t", "bb1", "bb8", "tawn", "mgb2"]


def peer(family, *parameters):
    return pv.Bicop(family=family, parameters=np.array(parameters, float)[:, None])


def draws(copula, seed, rows):
    u = np.asfortranarray(np.random.default_rng(seed).random((rows, 2)))
    u[:, 1] = copula.hinv1(u)
    return u


def quietly(fitter, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=mj.FitWarning):
        return fitter(*arguments, **options)


def mgb2_ranks(p, q, rows):
    generator = np.random.default_rng(0)
    return mj.pseudo_obs(generator.gamma(p, size=(rows, 2)) / generator.gamma(q, size=(rows, 1)))


# These rows leave one corner empty, and the maximum of MGB2's likelihood closes it off.
FIFTY = mgb2_ranks([0.3, 5000.0], 0.5, 50)


def test_fifty_rows_of_frank_get_a_copula_under_which_new_rows_are_likely():
    u = draws(peer(PEER.frank, 3.0), [50, 50, 5], 4050)
    chosen = mj.fit("auto", mj.pseudo_obs(u[:50]), families=FEW)
    assert chosen.copula().logpdf(u[50:]).mean() > 0.1


def test_the_default_passes_over_a_singular_fit_that_compare_still_shows():
    chosen = mj.fit("auto", FIFTY, families=FEW)
    assert "AIC with a weak prior" in chosen.summary()
    assert_allclose(chosen.params, mj.fit(chosen.family, FIFTY).params, rtol=1e-6)
    table = mj.compare(FIFTY, families=FEW)
    assert table.best.family == chosen.family
    assert table["aic"].idxmin() == table.index[-1] == "mgb2"
    assert table["adjusted_aic"].is_monotonic_increasing
    assert "The order is that of adjusted_aic" in repr(table)


def test_a_named_criterion_or_family_keeps_the_singular_fit_and_warns():
    table = mj.compare(FIFTY, families=FEW, criterion="aic")
    assert "adjusted_aic" not in table
    assert table.best.family == "mgb2"
    for fit in (
        lambda: mj.fit("mgb2", FIFTY),
        lambda: mj.fit("auto", FIFTY, families=FEW, criterion="aic"),
        lambda: mj.fit_vine(FIFTY, FEW, criterion="aic"),
    ):
        with pytest.warns(mj.FitWarning, match="nearly singular"):
            assert fit().loglik == pytest.approx(table.best.loglik, abs=0.01)
    with pytest.warns(mj.FitWarning, match="nearly singular"):
        mj.fit_joint("mgb2", np.exp(special.ndtri(np.asarray(FIFTY))), "lognormal")


def test_the_adjustment_is_the_loss_on_student_rows_and_the_price_of_the_rotations():
    u = mj.pseudo_obs(draws(peer(PEER.clayton, 1.5), 0, 300))
    table = mj.compare(u, families=["clayton", "frank", "independence"])
    rho = 2 * np.sin(np.pi / 6 * stats.spearmanr(u).statistic)
    student_rows = draws(peer(PEER.student, rho, 4.0), 1, 200_000)
    gaussian = np.log(peer(PEER.gaussian, rho).pdf(student_rows)).mean()
    for name, rotations in (("clayton", 4), ("frank", 1), ("independence", 1)):
        fit = table.fits[name]
        loss = 40 * (gaussian - np.asarray(fit.copula().logpdf(student_rows)).mean())
        assert table.loc[name, "adjusted_aic"] - fit.aic == pytest.approx(2 * (loss + np.log(rotations)), abs=0.15)


def test_the_adjustment_ignores_reflections_and_counts_weights_as_repeats():
    u = np.asarray(FIFTY)
    counts = 1 + np.arange(50) % 3
    weighted = mj.compare(u, weights=counts, families=["gumbel", "frank"])
    repeated = np.repeat(u, counts, axis=0)
    reflected = mj.compare(repeated[:, ::-1] * [-1, 1] + [1, 0], families=["gumbel_90", "frank"], ties="points")
    assert_allclose(weighted["adjusted_aic"], reflected["adjusted_aic"], rtol=1e-6)


def test_a_regression_is_not_charged_for_its_range_of_strengths():
    sign = np.repeat([-1.0, 1.0], 40)
    u = np.vstack([draws(peer(PEER.gaussian, rho), 0, 40) for rho in (-0.9, 0.9)])
    table = mj.compare(u, np.column_stack([np.ones(80), sign]), families=["gaussian", "frank"])
    assert (table["adjusted_aic"] - table["aic"]).abs().max() < 1


def test_small_samples_are_never_far_wrong():
    copulas = [peer(PEER.frank, 3), peer(PEER.clayton, 2), peer(PEER.gumbel, 2.5), peer(PEER.gaussian, 0.3)]
    for seed in range(12):
        copula = copulas[seed % 4]
        u = draws(copula, seed, 1050)
        chosen = quietly(mj.fit, "auto", mj.pseudo_obs(u[:50]), families=["gaussian", "gumbel", "tawn", "mgb2"])
        new_rows = np.asfortranarray(u[50:])
        assert 50 * np.mean(np.log(copula.pdf(new_rows)) - chosen.copula().logpdf(new_rows)) < 30


def test_the_default_vine_predicts_stocks_better_than_pyvinecopulibs(shared_file):
    u = np.asarray(mj.pseudo_obs(pd.read_csv(shared_file("smi10.csv"))))
    is_held_out = np.arange(len(u)) % 3 == 0
    training, held_out = np.asfortranarray(u[~is_held_out]), np.asfortranarray(u[is_held_out])
    assert mj.fit_vine(training).copula().logpdf(held_out).sum() > pv.Vinecop.from_data(training).loglik(held_out)


@pytest.fixture
def fitted_families(monkeypatch):
    """The names of the families whose kernels selection asks for."""
    names = set()
    compile_kernels = _racing._compile_kernels

    def record(problems):
        problems = list(problems)
        names.update(problem.likelihood.family.name for problem in problems)
        compile_kernels(problems)

    monkeypatch.setattr(_racing, "_compile_kernels", record)
    return names


def test_symmetric_data_are_spared_the_families_with_a_ridge(fitted_families):
    u = mj.pseudo_obs(draws(peer(PEER.gumbel, 1.5), 0, 1000))
    assert mj.fit("auto", u, families=SCREENED).family == "gumbel"
    assert not [name for name in fitted_families if name.startswith(("tawn", "mgb2"))]
    mj.fit("auto", u, families=["gumbel", "tawn"])
    assert "tawn" in fitted_families


@pytest.mark.parametrize("parameters", [(0.3, 0.9, 2.0), (0.4, 0.4, 4.0)], ids=["asymmetry", "symmetric ridge"])
def test_a_clear_tawn_is_found_in_its_rotation_alone(parameters, fitted_families):
    u = mj.pseudo_obs(draws(peer(PEER.tawn, *parameters), 0, 1000) * [-1, 1])
    assert quietly(mj.fit, "auto", u, families=SCREENED).family == "tawn_90"
    assert "tawn_270" not in fitted_families


def test_a_true_mgb2_is_found():
    assert quietly(mj.fit, "auto", mgb2_ranks([0.3, 3.0], 0.8, 1000), families=SCREENED).family == "mgb2"


def test_a_ridge_that_closes_on_ranks_in_a_line_does_not_win():
    truth = peer(PEER.clayton, 3.5)
    order = np.argsort(draws(truth, 0, 50)[:, 0])
    u = np.asarray(mj.pseudo_obs(draws(truth, 0, 50)))[order]
    # The lowest 18 rows are given equal ranks in both columns, and the others keep their order.
    u[18:, 1] = u[18:, 0][np.argsort(np.argsort(u[18:, 1]))]
    u[:18, 1] = u[:18, 0]
    table = mj.compare(u, families=["tawn_180", "clayton", "gumbel_180"])
    assert table["aic"].idxmin() == "tawn_180"
    assert table.index[-1] == "tawn_180"
