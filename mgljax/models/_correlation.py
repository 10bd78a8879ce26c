"""This module turns a matrix of Kendall's, Spearman's or linear correlations into an elliptical copula's parameter."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from ..base._checks import POSITIVE, checked, one_of, warn, working_dtype
from ..base._parametric import batch_shape
from ..copulas._labelled_matrix import CorrelationMatrix, GivenMatrix, MatrixLike, correlation_matrix, read_matrix
from ..margins._margin import Margin, has_atoms
from ..runtime._rows import as_rows, one_off
from ..special._elementary import sigmoid_on_host
from ._columns import MarginsLike, read_margins
from ._count_table import map_margin, quantile_kernel
from ._elliptical_correlations import CosineSeries, correlations_at, parameters_for
from ._nearest_correlation import nearest_correlation

CorrelationKind: TypeAlias = Literal["kendall", "spearman", "linear", "pearson"]

_TITLES = {"kendall": "Kendall's tau", "spearman": "Spearman's rho", "linear": "linear correlation"}
# A matrix whose least eigenvalue is within this many roundings of 0, for each of its rows, has no sound factor.
_SINGULAR_ROUNDINGS = 16
# The ends of the range of a pair's linear correlations are computed to about this.
_RANGE_ERROR = 1e-9
# A spline through so many of a smooth law's quantiles changes a correlation by less than 1e-7.
_KNOTS = 1025
# So many lines are named as those among which a matrix contradicts itself.
_LINES_NAMED = 3
_SCORES_NOTE = (
    "The linear correlations are taken as the copula's own parameters. Those of the losses differ, and are mostly "
    "weaker. To match those, give margins= (margins = true in a TOML file)."
)


class _Conversion(NamedTuple):
    """This maps the correlations of all pairs, as a vector, to the copula's parameters and back."""

    to_parameters: Callable[[np.ndarray], np.ndarray]
    from_parameters: Callable[[np.ndarray], np.ndarray]


_KENDALL = _Conversion(lambda tau: np.sin(0.5 * math.pi * tau), lambda rho: 2.0 / math.pi * np.arcsin(rho))
_GAUSSIAN_SPEARMAN = _Conversion(
    lambda spearman: 2.0 * np.sin(math.pi / 6.0 * spearman), lambda rho: 6.0 / math.pi * np.arcsin(0.5 * rho)
)


def _by_series(series: np.ndarray) -> _Conversion:
    """Return the conversion by a cosine series for each pair, or by one for all."""

    def to_parameters(correlations: np.ndarray) -> np.ndarray:
        # Lines that move as one have a singular matrix, which the search would miss by a rounding.
        return np.where(np.abs(correlations) >= 1, correlations, parameters_for(series, correlations))

    return _Conversion(to_parameters, partial(correlations_at, series))


def _quantiles(law: Margin, z: np.ndarray) -> np.ndarray:
    """Return a law's quantiles at a vector of logits."""
    dtype = working_dtype()
    with one_off():
        return map_margin(quantile_kernel, as_rows(law, (), dtype), z.astype(dtype)).astype(np.float64)


def _interpolated_quantiles(law: Margin, z: np.ndarray) -> np.ndarray:
    """Return them from a spline, if they are many and the law has no atoms. Some laws search for each quantile."""
    if len(z) <= _KNOTS or has_atoms(law):
        return _quantiles(law, z)
    from scipy.interpolate import CubicSpline

    knots = np.linspace(z.min(), z.max(), _KNOTS)
    quantiles = _quantiles(law, knots)
    return CubicSpline(knots, quantiles)(z) if np.isfinite(quantiles).all() else np.full(z.shape, np.nan)


def _laws_of_lines(given: GivenMatrix, margins: MarginsLike) -> tuple[GivenMatrix, list[Margin]]:
    """Return the matrix, with the margins' names if it had none, and the law of each of its lines."""
    names, laws = read_margins(margins)
    if given.names is not None and names is not None:
        if set(names) != set(given.names):
            raise ValueError(
                f"The matrix's labels are {', '.join(given.names)}, but the margins' are {', '.join(names)}. "
                "Give them the same names."
            )
        laws = [laws[names.index(name)] for name in given.names]
    if len(laws) != len(given.values):
        raise ValueError(f"The matrix has {len(given.values)} lines, but there are {len(laws)} margins.")
    given = given._replace(names=given.names or names)
    for position, law in enumerate(laws):
        subject = f"margins[{given.label(position)!r}]"
        if batch_shape(law):
            raise ValueError(f"{subject} must be one law, but its parameters have the shape {batch_shape(law)}.")
        lowest, highest = law.support()
        with one_off():
            has_variance = lowest < highest and float(law.moment(2)) < math.inf
        if not has_variance:
            raise ValueError(
                f"{subject} has no linear correlation, as the variance of {law!r} is infinite or 0. "
                "Give Kendall's or Spearman's correlations."
            )
    return given, laws


@dataclass(frozen=True, eq=False)
class _Request:
    """This holds the checked arguments of ``correlation``. Only the losses' own correlations have ``laws``."""

    given: GivenMatrix
    kind: str
    repair: bool
    df: float | None
    laws: list[Margin] | None

    @property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        """Return the rows and the columns of the entries above the diagonal."""
        return np.triu_indices(len(self.given.values), 1)

    def _pair(self, index: np.intp) -> tuple[int, int]:
        """Return the row and the column of one of those."""
        rows, columns = self._pairs
        return int(rows[index]), int(columns[index])

    def _losses_conversion(self, laws: list[Margin]) -> _Conversion:
        """Return the conversion of the losses' own linear correlations, after refusing any that they cannot have."""
        expansion = CosineSeries([partial(_interpolated_quantiles, law) for law in laws], self.df)
        series = np.column_stack([expansion.of_pair(*pair) for pair in zip(*self._pairs, strict=True)])
        wanted = self.given.values[self._pairs]
        least, most = (correlations_at(series, np.full(wanted.shape, end)) for end in (-1.0, 1.0))
        is_attainable = (wanted >= least - _RANGE_ERROR) & (wanted <= most + _RANGE_ERROR)
        if not is_attainable.all():
            index = np.argmin(is_attainable)
            raise ValueError(
                f"No copula gives {self.given.pair(*self._pair(index))} the linear correlation {wanted[index]:g}: with "
                f"these margins it lies between {least[index]:.4g} and {most[index]:.4g}. Give one in that range, or "
                "give Kendall's or Spearman's correlations."
            )
        return _by_series(series)

    def _conversion(self) -> _Conversion:
        """Return the conversion that this kind of correlation has under this copula."""
        if self.laws is not None:
            return self._losses_conversion(self.laws)
        if self.kind == "kendall":
            return _KENDALL
        if self.kind == "linear":
            return _Conversion(np.asarray, np.asarray)
        if self.df is None:
            return _GAUSSIAN_SPEARMAN
        return _by_series(CosineSeries([sigmoid_on_host], self.df).of_pair(0, 0)[:, None])

    def _not_definite(self, parameters: np.ndarray) -> str:
        """Return the sentence that says in which sense, and chiefly where, the matrix is not positive definite."""
        is_given_definite = _is_definite(self.given.values)
        eigenvalues, eigenvectors = np.linalg.eigh(parameters if is_given_definite else self.given.values)
        fault = "is not positive definite"
        if is_given_definite:
            fault = "is positive definite, but the copula's matrix that it converts to is not"
        positions = np.sort(np.argsort(-np.abs(eigenvectors[:, 0]))[:_LINES_NAMED])
        lines = ", ".join(str(self.given.label(position)) for position in positions)
        return (
            f"The matrix of {_TITLES[self.kind]} {fault}: its smallest eigenvalue is {eigenvalues[0]:.3g}, chiefly "
            f"from the correlations among the lines {lines}."
        )

    def _repaired(self, parameters: np.ndarray, conversion: _Conversion) -> CorrelationMatrix:
        """Return the nearest matrix that is positive definite, with the largest change in the user's terms."""
        nearest = nearest_correlation(parameters)
        wanted = self.given.values[self._pairs]
        attained = conversion.from_parameters(nearest[self._pairs])
        index = np.argmax(np.abs(attained - wanted))
        row, column = self._pair(index)
        matrix = correlation_matrix(nearest.astype(wanted.dtype), self.given.names)
        matrix.largest_change = float(abs(attained[index] - wanted[index]))
        matrix.changed_pair = (self.given.label(row), self.given.label(column))
        matrix.notes = (
            "The copula's correlation matrix was not positive definite, and was repaired to the nearest that is. The "
            f"largest change in {_TITLES[self.kind]} is {matrix.largest_change:.3g}, for "
            f"{self.given.pair(row, column)}: from {wanted[index]:.4g} to {attained[index]:.4g}.",
        )
        return matrix

    def matrix(self) -> CorrelationMatrix:
        """Return the copula's parameter."""
        conversion = self._conversion()
        parameters = np.eye(len(self.given.values))
        parameters[self._pairs] = conversion.to_parameters(self.given.values[self._pairs].astype(np.float64))
        parameters.T[self._pairs] = parameters[self._pairs]
        rounded = parameters.astype(self.given.values.dtype)
        if _is_definite(rounded):
            matrix = correlation_matrix(rounded, self.given.names)
        elif self.repair:
            matrix = self._repaired(parameters, conversion)
        else:
            raise ValueError(
                f"{self._not_definite(parameters)} Revise them, or give repair=True (repair = true in a TOML file) "
                "for the nearest matrix that is."
            )
        if self.kind == "linear" and self.laws is None:
            matrix.notes += (_SCORES_NOTE,)
        if self.kind == "spearman" or self.laws is not None:
            matrix._for_df = partial(self._for_copula, matrix.notes, np.array(matrix))
            matrix.flags.writeable = False  # A t copula would convert the given correlations again, and miss an edit.
        return matrix

    def _for_copula(self, notes: tuple[str, ...], values: np.ndarray, df: float | None) -> CorrelationMatrix:
        """Return the parameter for the copula that was given this request's result, with its notes and values."""
        if df == self.df:
            matrix = correlation_matrix(values, self.given.names)
            matrix.notes = notes
            return matrix
        if self.df is not None:
            copula = "a Gaussian copula" if df is None else f"one with df={df:g}"
            raise ValueError(f"These correlations were converted for a t copula with df={self.df:g}, not for {copula}.")
        return _with_warning(replace(self, df=_checked_df(df)).matrix())


def _is_definite(matrix: np.ndarray) -> bool:
    """Tell whether a correlation matrix is positive definite by more than the rounding of doubles."""
    least_eigenvalue = np.linalg.eigvalsh(matrix.astype(np.float64))[0]
    return bool(least_eigenvalue > _SINGULAR_ROUNDINGS * len(matrix) * np.finfo(np.float64).eps)


def _checked_df(df: float | None) -> float | None:
    """Return the degrees of freedom as a positive float, or None."""
    return None if df is None else float(checked("df", df, POSITIVE))


def _with_warning(matrix: CorrelationMatrix) -> CorrelationMatrix:
    """Return the matrix, after a warning if it was repaired."""
    if matrix.changed_pair is not None:
        warn(matrix.notes[0])
    return matrix


def converted(
    matrix: MatrixLike, kind: str, repair: bool, df: float | None, margins: MarginsLike | None
) -> CorrelationMatrix:
    """Return what ``correlation`` does, and leave it to the caller to report a repair."""
    one_of("kind", kind, get_args(CorrelationKind))
    one_of("repair", repair, (False, True))
    kind = "linear" if kind == "pearson" else kind
    given = read_matrix("The correlation matrix", matrix)
    laws = None
    if margins is not None:
        if kind != "linear":
            raise ValueError(f"{_TITLES[kind]} is the copula's alone, so margins go only with kind='linear'.")
        given, laws = _laws_of_lines(given, margins)
    return _Request(given, kind, repair, _checked_df(df), laws).matrix()


def correlation(
    matrix: MatrixLike,
    kind: CorrelationKind = "kendall",
    repair: bool = False,
    *,
    df: float | None = None,
    margins: MarginsLike | None = None,
) -> CorrelationMatrix:
    """Convert a matrix of correlations to the parameter of a ``Gaussian`` or ``StudentT`` copula that has them.

    Kendall's tau gives sin(pi tau / 2) under both copulas. Spearman's rho gives 2 sin(pi rho / 6) under the Gaussian
    one, and is found by quadrature under a t copula. Both are the copula's, which ties in counts or zeros weaken.
    A linear correlation is the copula's parameter itself or, with ``margins``, the correlation of the losses.

    Args:
        matrix: A square array or data frame, a triangle, or a dict by pair of names. Rows are matched to columns by
            their labels. The entries are percentages if the diagonal is 100.
        kind: "kendall", "spearman" or "linear", which is also called "pearson".
        repair: Whether a result that is not positive definite is replaced by the nearest that is (Higham's). A warning
            then gives the largest change and its pair.
        df: The degrees of freedom of the t copula that the result is for. Without them it is for the Gaussian copula,
            and a ``StudentT`` that is given it converts the correlations again, for its own.
        margins: With linear correlations, the law of each line, as ``Joint`` takes them.

    Returns:
        The matrix, as a NumPy array that keeps the labels as ``columns``, and has ``notes``, ``largest_change`` and
        ``changed_pair``. A copula keeps the labels, and ``Joint`` matches its margins to them.

    Raises:
        ValueError: If the matrix is malformed, a linear correlation is beyond the range that the margins allow, or the
            result is not positive definite and is not to be repaired.
        TypeError: If the matrix is traced.

    Examples:
        >>> import mgljax as mj
        >>> copula = mj.StudentT(mj.correlation({("motor", "property"): 1 / 3}), df=4)
        >>> print(copula.names, f"{copula.corr[0, 1]:.2f}")
        ('motor', 'property') 0.50
    """
    return _with_warning(converted(matrix, kind, repair, df, margins))
