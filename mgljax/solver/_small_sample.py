"""This module says what few residual degrees of freedom do to a fit: they bias its spread, and make that uncertain.

A spread that is fitted beside p coefficients sees only what they leave of n residuals. Its bias is undone as by
restricted maximum likelihood: with a step towards the maximum of the log-likelihood less half the log-determinant of
those coefficients' information (Cox and Reid, 1987). For a normal regression, that turns the divisor n into n - p.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ._covariance import by_coefficient, derivatives_by_piece, difference_step
from ._leverage import Block, Regression
from ._problem import RowDerivatives, coefficient_slices

# A block with less than one residual degree of freedom has measured no spread, and keeps the normal law. The margin
# below 1 is for rounding.
_LEAST_DF = 0.99
# A stretch below this moves a correlation by less than 0.005, which is not worth fitting the copula again.
_LEAST_STRETCH = 1.005

# Standard errors come from the information, from the residuals as the fit left them, or from adjusted residuals.
ErrorSource: TypeAlias = Literal["information", "residuals", "adjusted"]
# It takes the factors by which margins' normal scores are too small, each under the position of the margin's first
# coefficient. It returns how far the copula's coefficients move once those are stretched.
CopulaShift: TypeAlias = Callable[[dict[int, float]], np.ndarray]


class SmallSample(NamedTuple):
    """This holds four numbers for each coefficient. A result keeps them as the rows of one array."""

    df: np.ndarray  # The degrees of freedom of its Student law, which are infinite for a normal one.
    shift: np.ndarray  # How far that law's centre lies from the estimate, on the link scale.
    inflation: np.ndarray  # By what factor the fit's standard error falls short of that law's scale.
    block: np.ndarray  # A number that it shares with the coefficients whose errors rest on the same spread.

    @classmethod
    def none(cls, size: int) -> "SmallSample":
        """Return the record for so many coefficients whose law is normal, about the estimate."""
        return cls(np.full(size, np.inf), np.zeros(size), np.ones(size), np.zeros(size))


def _log_determinant_gradient(block: Block, member: Regression) -> np.ndarray:
    """Return the gradient, in the step's coefficients, of minus half the log-determinant of a predictor's information.

    Third derivatives are symmetric, so one difference along this predictor gives the slopes in all of them.
    """
    step = block.step
    rows = step.rows
    position = member.position
    # The difference is small beside both the link's unit and one row's standard deviation.
    size = difference_step() / max(1.0, float(np.sqrt(member.information.max())))
    variances = member.row_leverages / np.where(member.information > 0, member.information, np.inf)

    def weighted_curvatures(piece: slice, derivatives: RowDerivatives) -> np.ndarray:
        curvatures = np.where(variances[piece] > 0, derivatives.curvatures[position], 0.0)
        designs = [None if design is None else design[piece] for design in rows.designs]
        return np.asarray(by_coefficient(designs, curvatures) @ variances[piece])

    def after(change: float) -> np.ndarray:
        coefficients = step.estimate.coefficients.copy()
        offsets = list(rows.offsets or [None] * len(rows.designs))
        if member.has_design:
            offset = offsets[position]
            offsets[position] = np.full(len(variances), change) + (0.0 if offset is None else offset)
        else:
            coefficients[coefficient_slices(rows.widths)[position]] += change
        moved_rows = rows._replace(offsets=tuple(offsets))
        return np.sum(derivatives_by_piece(step.likelihood, coefficients, moved_rows, 2, weighted_curvatures), axis=0)

    return np.asarray(0.25 * (after(size) - after(-size)) / size)


def _bias_of_spread(block: Block, fitted_share: float) -> tuple[np.ndarray, float]:
    """Return the shift of the step's coefficients, and the factor by which it raises the block's standard errors.

    The spread is all that the block holds beside its leader, which moves only as far as its own optimum does.
    """
    estimate = block.step.estimate
    parts = coefficient_slices(block.step.rows.widths)
    is_spread = np.zeros(len(estimate.coefficients), bool)
    for member in block.members:
        is_spread[parts[member.position]] = member is not block.leader
    is_spread &= ~estimate.undetermined
    no_bias = (np.zeros(len(is_spread)), 1.0)
    if block.step.is_copula or not is_spread.any():
        return no_bias
    fitted = [member for member in block.members if member.has_design or member is block.leader]
    gradient = np.sum([_log_determinant_gradient(block, member) for member in fitted], axis=0)
    root = estimate.cov_root
    if not (np.isfinite(gradient).all() and np.isfinite(root).all()):
        return no_bias
    spread_root = root[is_spread]
    newton_step = root @ np.linalg.lstsq(spread_root, spread_root @ (root.T @ gradient))[0]
    # The information on a spread falls as that grows. This factor makes one step exact for a normal regression.
    shift = newton_step * (-np.log1p(-fitted_share) / fitted_share)
    log_factor = gradient @ shift / sum(member.row_leverages.sum() for member in fitted)
    # No spread shrinks by more than the residuals do.
    return shift, float(np.exp(np.clip(log_factor, 0.0, -0.5 * np.log1p(-fitted_share))))


def small_sample(
    blocks: Sequence[Block],
    size: int,
    clusters: np.ndarray | None,
    errors: ErrorSource,
    copula_shift: CopulaShift | None,
) -> SmallSample:
    """Return the record of a fit with so many coefficients.

    Args:
        blocks: The fit's blocks.
        size: The number of its coefficients.
        clusters: The number of each row's cluster, if there are clusters.
        errors: What its standard errors come from.
        copula_shift: It is given if the first coefficients are those of a copula that was fitted after its margins.
    """
    record = SmallSample.none(size)
    stretches: dict[int, float] = {}
    for number, block in enumerate(blocks):
        observations = block.observations.sum()
        df = block.residual_df
        if df < _LEAST_DF or df == observations:
            continue
        fitted_share = float(1.0 - df / observations)
        shift, inflation = _bias_of_spread(block, fitted_share)
        if block.members[0].position == 0 and not block.step.is_copula:
            # A fitted spread shrinks with the residuals. Where a law has none, they look too close to the median.
            stretches[block.first_coefficient] = (1.0 - fitted_share) ** -0.5 / inflation
        if errors == "information" and not shift.any():  # A law such as Poisson's has no spread to estimate.
            continue
        if errors != "information":
            inflation = 1.0 if errors == "adjusted" else (1.0 - fitted_share) ** -0.5
        if clusters is not None:
            cluster_count = int(np.count_nonzero(np.bincount(clusters, block.observations)))
            df = min(df, max(cluster_count - 1.0, 1.0))
        for member in block.members:
            part = block.coefficients_of(member)
            record.df[part] = df
            record.shift[part] = shift[part.start - block.first_coefficient : part.stop - block.first_coefficient]
            record.inflation[part] = inflation
            record.block[part] = 1 + number
    if copula_shift is not None and max(stretches.values(), default=1.0) > _LEAST_STRETCH:
        shift = copula_shift(stretches)
        record.shift[: len(shift)] = shift
    return record
