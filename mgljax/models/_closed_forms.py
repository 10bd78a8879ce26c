"""This module works out what a portfolio's margins say of its lines, whatever the copula.

A line that is linear in the columns has a known mean. If it reads one column, it has a known variance too, and for a
single risk its whole law is known. A bound on one column changes the laws of the others through the copula, so those
are then left to the draws.
"""

from typing import NamedTuple

import numpy as np

from ..risk._known import Known
from ._column_law import ColumnLaw
from ._joint_law import JointLaw
from ._lines import LinearForm, Lines


class ScaledLaw:
    """This is the law of a line that is a positive multiple of one column, plus a constant. It is a ``LineLaw``."""

    def __init__(self, column: ColumnLaw, scale: float, shift: float) -> None:
        """Take the column's law, its multiple and the constant."""
        self._column = column
        self._scale = scale
        self._shift = shift
        # A TVaR needs the VaR at its level, which has mostly just been found.
        self._quantiles_by_levels: dict[bytes, np.ndarray] = {}

    def _in_column(self, losses: np.ndarray) -> np.ndarray:
        """Return the column's values at which the line has these losses, as a column vector."""
        return (losses[:, None] - self._shift) / self._scale

    def _column_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the column's VaR at each level."""
        if levels.tobytes() not in self._quantiles_by_levels:
            self._quantiles_by_levels[levels.tobytes()] = self._column.quantiles(levels[:, None])
        return self._quantiles_by_levels[levels.tobytes()]

    def means(self) -> np.ndarray:
        """Return the mean."""
        return self._shift + self._scale * self._column.means

    def variances(self) -> np.ndarray:
        """Return the variance."""
        return self._scale**2 * self._column.variances

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the VaR at each level."""
        return self._shift + self._scale * self._column_quantiles(levels)

    def tail_means(self, levels: np.ndarray) -> np.ndarray:
        """Return the TVaR at each level."""
        return self._shift + self._scale * self._column.tail_means(levels[:, None], self._column_quantiles(levels))

    def layer_losses(self, layers: np.ndarray) -> np.ndarray:
        """Return the expected loss of each pair of an attachment and a limit."""
        return self._scale * self._column.layer_losses(self._in_column(layers[:, 0]), layers[:, 1:] / self._scale)

    def exceedances(self, thresholds: np.ndarray) -> np.ndarray:
        """Return the probability of a loss above each threshold."""
        return self._column.exceedances(self._in_column(thresholds))


class ClosedForms(NamedTuple):
    """This holds the laws of the columns that need no copula, and how the lines are made of the columns.

    Attributes:
        columns: Each column's law, or None if a bound on another column changes it.
        forms: Each line as a linear function of the columns, or None if it is not one.
        risks: The number of risks.
    """

    columns: list[ColumnLaw | None]
    forms: list[LinearForm | None]
    risks: int

    @classmethod
    def of(cls, law: JointLaw, lines: Lines, risks: int) -> "ClosedForms":
        """Return the closed forms of so many risks. The rows of a single risk's law are other sets of parameters."""
        cut = {position for position, column in enumerate(law.columns) if column.is_cut}
        unchanged = [column if cut <= {position} else None for position, column in enumerate(law.columns)]
        return cls(unchanged, lines.linear_forms, risks)

    def _terms(self, form: LinearForm | None) -> list[tuple[ColumnLaw, np.ndarray]] | None:
        """Return the law of each column in a line, with its coefficients, or None unless all of those are known."""
        if form is None:
            return None
        terms = [(self.columns[column], coefficients) for column, coefficients in form.coefficients.items()]
        known_terms = [(law, coefficients) for law, coefficients in terms if law is not None]
        return known_terms if len(known_terms) == len(terms) else None

    def _over_risks(self, values: np.ndarray) -> float:
        """Return the sum of one value for each risk, or of one that all share."""
        return float(np.mean(values) * self.risks)

    def _mean(self, form: LinearForm | None) -> float:
        """Return a line's mean, or NaN if it is not known."""
        terms = self._terms(form)
        if form is None or terms is None:
            return np.nan
        parts = [np.where(coefficients == 0, 0.0, coefficients * law.means) for law, coefficients in terms]
        return sum(map(self._over_risks, [form.constants, *parts]))

    def _variance(self, form: LinearForm | None) -> float:
        """Return a line's variance, or NaN if it is not known."""
        terms = self._terms(form)
        if terms is None or len(terms) != 1:
            return np.nan
        ((law, coefficients),) = terms
        return self._over_risks(np.where(coefficients == 0, 0.0, coefficients**2 * law.variances))

    def _law(self, form: LinearForm | None) -> ScaledLaw | None:
        """Return a line's whole law, or None if it is not known."""
        terms = self._terms(form)
        if form is None or terms is None or len(terms) != 1 or self.risks > 1:
            return None
        ((law, coefficients),) = terms
        return ScaledLaw(law, coefficients.item(), form.constants.item()) if coefficients.item() > 0 else None

    def only_law(self) -> ScaledLaw | None:
        """Return the law of the only line, if there is just one and its law is known."""
        return self._law(self.forms[0]) if len(self.forms) == 1 else None

    def known(self, with_moments: bool) -> Known:
        """Return what is known of the lines and their total, leaving out means and variances unless they are wanted."""
        forms = self.forms if len(self.forms) == 1 else [*self.forms, None]
        known = Known.nothing(len(forms))._replace(laws=tuple(map(self._law, forms)))
        if not with_moments:
            return known
        with np.errstate(all="ignore"):
            means = np.array([self._mean(form) for form in forms])
            means[-1] = means[: len(self.forms)].sum()
            return known._replace(means=means, variances=np.array([self._variance(form) for form in forms]))
