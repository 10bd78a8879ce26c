"""A compound of one law as a margin, against series, recursions and peers."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import mgljax as mj
from mgljax.margins import (
    Binomial,
    Empirical,
    Gamma,
    Hurdle,
    Lognormal,
    Lomax,
    NegativeBinomial,
    Normal,
    Poisson,
    Truncated,
)
from mgljax.runtime._rows import one_off

YEAR = mj.Compound(Poisson(20.0), Lognormal(0.0, 1.5))
TAILS = np.array([0.99, 0.5, 1e-2, 1e-5, 1e-8])


@pytest.fixture(autouse=True)
def interpreted():
    with one_off():
        yield


def gamma_series(counts, chances, shape, x):
    """Return the survival function and the density of a random sum of gamma claims of scale 1."""
    shapes = shape * counts[counts > 0]
    return stats.gamma.sf(x[:, None], shapes) @ chances[counts > 0], stats.gamma.pdf(x[:, None], shapes) @ chances[
        counts > 0
    ]


def with_chances(law, start, stop):
    counts = np.arange(start, stop)
    return counts, law.pmf(counts)


@pytest.mark.parametrize(
    ("count", "masses", "tolerance"),
    [
        (Poisson(0.01), with_chances(stats.poisson(0.01), 0, 20), 3e-5),
        (Poisson(3.0), with_chances(stats.poisson(3), 0, 60), 3e-5),
        (Poisson(1e5), with_chances(stats.poisson(1e5), 97_000, 103_000), 2e-3),
        (NegativeBinomial(5.0, 20.0), with_chances(stats.nbinom(0.05, 1 / 101), 0, 4000), 3e-4),
        (Binomial(10, 0.3), with_chances(stats.binom(10, 0.3), 0, 11), 3e-5),
        (Hurdle(Poisson(3.0), 0.5), (np.arange(60), 0.5 * stats.poisson(3).pmf(np.arange(60)) / -np.expm1(-3)), 3e-5),
        (Truncated(NegativeBinomial(150.0, 0.3), 1e5), with_chances(stats.nbinom(1 / 0.3, 1 / 46), 0, 2000), 1e-3),
        (4, (np.array([4]), np.ones(1)), 3e-5),
    ],
    ids=["rare", "poisson", "many", "dispersed", "binomial", "hurdle", "series", "fixed"],
)
def test_gamma_claims_follow_their_series(count, masses, tolerance):
    year = mj.Compound(count, Gamma(2.0, 1.0))
    positive = masses[1][masses[0] > 0].sum()
    x = np.asarray(year.isf(positive * TAILS))
    survival, density = gamma_series(*masses, 2.0, x)
    np.testing.assert_allclose(survival, positive * TAILS, rtol=tolerance)
    np.testing.assert_allclose(year.pdf(x), density, rtol=10 * tolerance)
    np.testing.assert_allclose(year.sf(x), positive * TAILS, rtol=1e-10)
    np.testing.assert_allclose(year.cdf(0.0), 1 - positive, atol=1e-9)
    np.testing.assert_allclose(
        [year.mean(), year.tail_value_at_risk(0.0)], 2.0 * masses[0] @ masses[1], rtol=tolerance / 3
    )
    # The stated error bounds the true one, which is that of the probability over the density.
    assert np.max(np.abs(survival - positive * TAILS)[:4] / (density * x)[:4]) < max(year.transform_error(), 1e-8)


def test_whole_claims_follow_panjers_recursion():
    claims = np.array([0.1, 0.4, 0.3, 0.0, 0.0, 0.2])
    masses = [np.exp(-3 * (1 - claims[0]))]
    for total in range(1, 50):
        masses.append(3 / total * sum(j * claims[j] * masses[total - j] for j in range(1, min(total, 5) + 1)))
    year = mj.Compound(Poisson(3.0), Empirical(np.arange(6.0), claims))
    totals = np.arange(50.0)
    assert year.discrete
    np.testing.assert_allclose(year.pdf(totals), masses, rtol=1e-4, atol=1e-13)
    np.testing.assert_array_equal(year.quantile(year.cdf(totals)), totals)
    assert year.pdf(2.5) == 0


def test_the_figures_of_the_package_aggregate():
    np.testing.assert_allclose(
        [YEAR.value_at_risk(0.995), YEAR.tail_value_at_risk(0.995)], [256.66, 364.14], atol=0.005
    )
    assert YEAR.transform_error() < 1e-6


def test_moments_are_the_cumulants_of_a_compound_poisson():
    first, second, third = (20 * np.exp((1.5 * k) ** 2 / 2) for k in (1, 2, 3))
    moments = [YEAR.mean(), YEAR.variance(), YEAR.moment(3)]
    np.testing.assert_allclose(moments, [first, second, third + 3 * first * second + first**3], rtol=1e-11)
    np.testing.assert_allclose(YEAR.logcdf(0.0), -20.0, rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_grid_suits_any_unit(unit):
    year = mj.Compound(Poisson(20.0), Lognormal(np.log(unit), 1.5))
    np.testing.assert_allclose(year.isf(TAILS), unit * np.asarray(YEAR.isf(TAILS)), rtol=1e-5)


@pytest.mark.parametrize("index", [0.7, 1.05, 2.5])
def test_the_far_tail_is_that_of_the_largest_claim(index):
    claim = Lomax(index, 1.0)
    year = mj.Compound(Poisson(5.0), claim)
    far = np.asarray(year.isf(np.array([1e-13, 1e-30, 1e-100])))
    np.testing.assert_allclose(year.sf(far), 5 * np.asarray(claim.sf(far)), rtol=1e-4)
    np.testing.assert_allclose(year.tail_value_at_risk(0.0), 5 / (index - 1) if index > 1 else np.inf, rtol=1e-5)


def test_single_precision_stays_single():
    year = mj.Compound(Poisson(np.float32(20)), Lognormal(np.float32(0), np.float32(1.5)))
    quantile = year.quantile(np.float32(0.995))
    assert quantile.dtype == np.float32
    np.testing.assert_allclose(quantile, 256.662, rtol=1e-5)


def test_a_copula_joins_annual_totals():
    rare = mj.Compound(Poisson(1.0), Gamma(2.0, 3.0))
    model = mj.Joint(mj.Gaussian(0.6), {"many": YEAR, "rare": rare})
    draws = np.asarray(model.sample(0, 20_000))
    assert np.mean(draws[:, 1] == 0) == pytest.approx(np.exp(-1), abs=0.012)
    assert np.mean(draws[:, 0] > 256.66) == pytest.approx(0.005, abs=0.002)
    u, v = YEAR.cdf(50.0), np.exp(-1)
    at_zero = stats.norm.cdf((stats.norm.ppf(v) - 0.6 * stats.norm.ppf(u)) / 0.8) * YEAR.pdf(50.0)
    np.testing.assert_allclose(model.pdf([50.0, 0.0]), at_zero, rtol=1e-8)


def test_a_line_that_is_a_year_has_its_own_moments():
    report = mj.Joint(None, {"fire": mj.Compound(Poisson(30.0), Gamma(2.0, 2e6))}).risk(0.995)
    assert report.mean["fire"].estimate == pytest.approx(1.2e8, rel=1e-12)
    assert report.standard_deviation["fire"].estimate == pytest.approx(2e6 * 180**0.5, rel=1e-12)


def test_reverse_mode_gives_the_slopes_of_the_body_and_the_far_tail():
    def figure(parameters):
        year = mj.Compound(Poisson(parameters[0]), Lomax(parameters[1], parameters[2]), points=1024)
        return jax.numpy.log(year.isf(np.array([0.005, 1e-14]))).sum()

    point = np.array([5.0, 2.5, 3.0])
    program = jax.jit(jax.value_and_grad(figure))
    assert "callback" not in jax.export.export(program, platforms=["cuda"])(point).mlir_module()
    value, slopes = program(point)
    differences = [(figure(point + step) - figure(point - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(value, figure(point), rtol=1e-5)
    np.testing.assert_allclose(slopes, differences, rtol=2e-3)


def test_a_year_is_saved_with_its_lines_and_bounds(tmp_path):
    event = mj.Joint(mj.Gumbel(2.0), {"a": Lognormal(0.0, 1.0), "b": Lognormal(0.0, 1.5)})
    year = mj.Compound(NegativeBinomial(4.0, 0.2), event, {"loss": "a + 2 * b"}, truncated={"a": 0.5})
    year.save(tmp_path / "year.json")
    for path in tmp_path / "year.json", Path(__file__).parents[1] / "fixtures/compound-v6.json":
        assert str(mj.load(path).summary()) == str(year.summary())
        np.testing.assert_array_equal(mj.load(path).sample(0, 5), year.sample(0, 5))
    assert "events with a > 0.5" in year.summary()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mj.Compound(Lognormal(0.0, 1.0), Poisson(2.0)), "The count comes first"),
        (lambda: mj.Compound(2.5, Lognormal(0.0, 1.0)), "whole number"),
        (lambda: mj.Compound([1.0, 2.5], Lognormal(0.0, 1.0)), "whole numbers"),
        (lambda: mj.Compound(Poisson([1.0, 2.0]), Lognormal(0.0, 1.0)), "2 rows of parameters"),
        (lambda: mj.Compound(3, Lognormal(0.0, 1.0), points=5000), "power of 2"),
        (lambda: mj.Compound(3, Normal(0.0, 1.0)).cdf(1.0), "can be negative"),
        (lambda: mj.Compound(3, Lognormal(0.0, 1.0), "minimum(loss, 2)").mean(), "no margin"),
        (lambda: YEAR.risk(copies=2), "Scale the count"),
        (lambda: YEAR.return_periods(0.995), "give 200"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
