"""This module lets any entry of a full correlation matrix be profiled.

The matrix is fitted in partial correlations, of which only the first column's are plain ones. The likelihood does not
depend on the order of the columns, so one of the entry's two is put first.
"""

from itertools import combinations

import numpy as np

from ..copulas._registry import Family
from ..solver._profile import ProfileProblem


def is_partial(family: Family, dim: int, position: int) -> bool:
    """Tell whether this coefficient of a family is a partial correlation, and so is not the reported one."""
    return family.full and dim - 1 <= position < dim * (dim - 1) // 2


def with_entry_first(problem: ProfileProblem, family: Family, dim: int, params: np.ndarray) -> ProfileProblem:
    """Return a copula's problem with its columns in an order in which the profiled entry is the first coefficient."""
    pairs = list(combinations(range(dim), 2))
    if not np.isnan(problem.rows.fixed_coefficients()[: len(pairs)]).all():
        raise ValueError(
            "Beside fixed correlations, only those of the first column have a profile. Use Wald's interval."
        )
    pair = pairs[problem.position]
    order = [*pair, *(column for column in range(dim) if column not in pair)]
    upper = np.triu_indices(dim, 1)
    matrix = np.eye(dim)
    matrix[upper] = matrix.T[upper] = params[: len(pairs)]
    # An entry of the Cholesky factor is its partial correlation times the root of the variance still unexplained.
    factor = np.linalg.cholesky(matrix[np.ix_(order, order)]).T
    unexplained = 1.0 - np.cumsum(factor**2, axis=0) + factor**2
    link = next(iter(family.links(dim).values()))
    coefficients = problem.coefficients.copy()
    coefficients[: len(pairs)] = link.linear(factor[upper] / np.sqrt(unexplained[upper]))
    rows = problem.rows._replace(data=problem.rows.data[:, order])
    return problem._replace(rows=rows, coefficients=coefficients, position=0)
