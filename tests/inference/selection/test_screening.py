"""The tests that decide whether a family with a ridge is worth fitting also hold for zeros and counts."""

import numpy as np
import pytest
from scipy import stats

import mgljax as mj
from mgljax.copulas._registry import resolve_family
from mgljax.inference._probabilities import copula_sample
from mgljax.inference.selection._copula_data import CopulaData
from mgljax.inference.selection._screening import Misfit
from mgljax.solver._maximum_likelihood import solve


def with_zeros(u):
    zero_shares = np.array([0.2, 0.7])
    return np.maximum(u, zero_shares), np.where(u < zero_shares, 0.0, u)


def as_counts(u):
    law = stats.poisson([1.0, 4.0])
    counts = law.ppf(u)
    return law.cdf(counts), law.cdf(counts - 1)


def leaves_room_for_tawn(upper, lower):
    data = CopulaData.of(copula_sample(upper, {}, lower, None, None, "raise"))
    problem = data.problem(resolve_family("gaussian"))
    return Misfit(problem, solve(*problem)).leaves_room_for(resolve_family("tawn"))


@pytest.mark.parametrize("coarsen", [with_zeros, as_counts])
def test_unlike_intervals_are_no_asymmetry_and_hide_none(coarsen):
    def passes(copula, seed):
        return leaves_room_for_tawn(*coarsen(np.asarray(copula.sample(seed, 1000))))

    assert sum(passes(mj.Gaussian(0.5), seed) for seed in range(20)) <= 2
    assert all(passes(mj.Tawn(0.3, 0.9, 3.0), seed) for seed in range(3))
