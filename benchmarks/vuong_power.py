"""Measure the power and the size of ``vuong_test`` at the 5% level, with known margins and Kendall's tau of 1/3."""

from functools import partial

import jax
from report import publish

import mgljax as mj

REPLICATES = 1000
SIZES = (100, 300, 1000)
LEVEL = 0.05
# Each design has the truth, the family that the test should favour, and its rival.
DESIGNS = {
    "Gumbel against Gaussian, if Gumbel is true": (mj.Gumbel(1.5), "gumbel", "gaussian"),
    "Gumbel against rotated Clayton, if Gumbel is true": (mj.Gumbel(1.5), "gumbel", "clayton_180"),
    "Gumbel against its rotation, if Gaussian is true": (mj.Gaussian(0.5), "gumbel", "gumbel_180"),
}


def replicate(truth: mj.Copula, first: str, second: str, rows: int, key: jax.Array) -> dict[str, bool]:
    """Return whether the test favours the first family in one data set."""
    u = truth.sample(key, rows)
    test = mj.diagnostics.vuong_test(mj.fit(first, u), mj.fit(second, u))
    return {"favours_first": test.statistic > 0 and test.p_value < LEVEL}


def power(design: tuple[mj.Copula, str, str], rows: int) -> str:
    """Return one cell of the table."""
    result = mj.monte_carlo(partial(replicate, *design, rows), REPLICATES)
    assert not result.failures, result
    return f"{result.mean['favours_first']:.1%} ({100 * result.mcse['favours_first']:.1f})"


if __name__ == "__main__":
    table = [[name, *(power(design, rows) for rows in SIZES)] for name, design in DESIGNS.items()]
    publish("studies.md", "vuong power", ["Test", *(f"n = {rows:,}" for rows in SIZES)], table)
