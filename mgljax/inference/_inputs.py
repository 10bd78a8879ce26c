"""Users' arrays, frames and formulas as checked matrices with the same rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base._checks import CLOSED_UNIT, NON_NEGATIVE, OPEN_UNIT, common_dtype, one_of, require
from ..copulas._copula import check_intervals
from ..formulas._design import Design
from ..tables._frames import Matrix, as_frame, as_matrix
from ._solve import collinearity_limit


class Inputs(NamedTuple):
    responses: dict[str, Matrix]
    designs: dict[str, Design]
    covariates: dict[str, np.ndarray]
    weights: np.ndarray
    frame: Any  # the columns of ``data`` that formulas read
    dropped: int
    dtype: np.dtype[Any]

    def require_rows(self, parameters: int) -> None:
        rows = np.count_nonzero(self.weights)
        if rows <= max(parameters, 2):
            raise ValueError(
                f"There are too few rows: {rows} for {parameters} parameters. Give more data, or fit a smaller model."
            )


def copula_covariates(X: Any, formula: str | None) -> Any:
    if X is not None and formula is not None:
        raise ValueError("Give the covariates either as X or as formula, not both.")
    if isinstance(X, str):
        return [X]
    if formula is not None and not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'ns(year, df=3)', but it is {formula!r}.")
    return X if formula is None else formula


def _missing_rows(matrices: dict[str, Matrix], frame: Any, missing: str) -> np.ndarray | None:
    gaps = {} if frame is None else {f"column {name!r}": frame[name].isna().to_numpy() for name in frame.columns}
    for name, (values, columns) in matrices.items():
        if np.isnan(values).any():
            labels = map(repr, columns) if columns else map(str, range(values.shape[1]))
            gaps |= {
                f"column {label} of {name}": np.isnan(column) for label, column in zip(labels, values.T, strict=True)
            }
    gaps = {label: gap for label, gap in gaps.items() if gap.any()}
    if not gaps:
        return None
    rows: np.ndarray = np.any(list(gaps.values()), axis=0)
    if missing == "raise":
        listing = ", ".join(f"{gap.sum():,} in {label}" for label, gap in gaps.items())
        raise ValueError(
            f"Values are missing (NaN) in {rows.sum():,} of {len(rows):,} rows, first at row {rows.argmax()}: "
            f"{listing}. "
            "Fill them in, or pass missing='drop' to leave those rows out."
        )
    return rows


def require_independent_columns(design: Design, values: np.ndarray, weights: np.ndarray, dtype: Any) -> None:
    design.require_finite(values)
    if not design.names:
        raise ValueError("The covariates have no columns. Leave them out to fit a constant.")
    if np.count_nonzero(weights) <= len(design.names):
        return  # too few rows, which is reported as such
    triangle: Any = np.linalg.qr(values * np.sqrt(weights)[:, None].astype(np.float64), mode="r")
    lengths = np.linalg.norm(triangle, axis=0)
    dependent = np.abs(np.diagonal(triangle)) <= 2.0 * collinearity_limit(dtype) * lengths
    if not dependent.any():
        return
    index = int(dependent.argmax())
    name, column = design.names[index], values[weights > 0, index]
    if not lengths[index]:
        raise ValueError(
            f"The covariate {name!r} (column {index}) is constant at 0, so it has no coefficient. Remove it."
        )
    shares = (
        np.abs(np.linalg.solve(triangle[:index, :index], triangle[:index, index])) * lengths[:index] / lengths[index]
    )
    others = ", ".join(repr(design.names[k]) for k in np.flatnonzero(shares > 1e-4))
    constant = "constant, and so " if np.ptp(column) == 0 else ""
    raise ValueError(
        f"The covariate {name!r} (column {index}) is {constant}collinear with {others}. Remove one of these columns."
    )


def gather(
    responses: Mapping[str, Any], covariates: Mapping[str, Any], weights: Any, data: Any, missing: str
) -> Inputs:
    """Each covariate entry is a matrix or a formula. None stands for an absent argument."""
    one_of("missing", missing, ("raise", "drop"))
    frame = None if data is None else as_frame("data", data)
    formulas = {name: value for name, value in covariates.items() if isinstance(value, str)}
    given = {**responses, **covariates, "weights": weights}
    matrices = {
        name: as_matrix(name, value, frame)
        for name, value in given.items()
        if value is not None and name not in formulas
    }
    lengths = {name: len(matrix.values) for name, matrix in matrices.items()}
    used = None
    if formulas:
        from ..formulas._formula import Formula, variables_of

        if frame is None:
            raise ValueError(
                f"The formula {next(iter(formulas.values()))!r} needs the frame that holds its columns, as data=."
            )
        names = {name for text in formulas.values() for name in variables_of(text)}
        used, lengths["data"] = frame[[name for name in frame.columns if name in names]], len(frame)
    if len(set(lengths.values())) > 1:
        listing = ", ".join(f"{name} has {count:,}" for name, count in lengths.items())
        raise ValueError(f"The arguments must have the same number of rows, but {listing}.")

    incomplete = _missing_rows(matrices, used, missing)
    if incomplete is not None:
        matrices = {name: matrix._replace(values=matrix.values[~incomplete]) for name, matrix in matrices.items()}
        if frame is not None and used is not None:
            frame, used = frame[~incomplete].reset_index(drop=True), used[~incomplete].reset_index(drop=True)
    first = matrices[next(iter(responses))].values
    if len(first) < 2:
        raise ValueError(f"There are too few rows to fit a model: {len(first)}.")
    dtype = common_dtype(first)
    counts = matrices["weights"].values if weights is not None else np.ones((len(first), 1), dtype)
    if counts.shape[1] != 1:
        raise ValueError(f"weights must hold one number per row, but its shape is {counts.shape}.")
    require("weights", counts[:, 0], NON_NEGATIVE)

    designs, values = {}, {}
    for name, value in covariates.items():
        if name in formulas and frame is not None:
            formula, values[name], columns = Formula.learn(value, frame)
            designs[name] = Design(columns, formula=formula)
        elif value is not None:
            values[name], labels = matrices[name]
            designs[name] = Design(
                labels or tuple(f"x{k}" for k in range(values[name].shape[1])), by_name=labels is not None
            )
    for name, design in designs.items():
        require_independent_columns(design, values[name], counts[:, 0], dtype)
    kept = {name: matrices[name] for name in responses if name in matrices}
    return Inputs(kept, designs, values, counts[:, 0], used, 0 if incomplete is None else int(incomplete.sum()), dtype)


def check_probabilities(u: np.ndarray, u_lower: np.ndarray | None) -> None:
    """For one data set or a batch."""
    if u.shape[-1] < 2:
        raise ValueError(f"u must have shape (rows, dim) with at least two columns, but its shape is {u.shape}.")
    lowest, highest = u.min(), u.max()
    if not (lowest > 0 and highest < 1):
        require("u", u, CLOSED_UNIT, "These look like raw data; mgljax.pseudo_obs turns them into probabilities.")
        if u_lower is None:
            require(
                "u",
                u,
                OPEN_UNIT,
                "Divide ranks by n + 1, as mgljax.pseudo_obs does, or give censored values as intervals with u_lower.",
            )
    if u_lower is not None:
        require("u_lower", u_lower, CLOSED_UNIT)
        check_intervals(u_lower, u)


def require_variation(name: str, matrix: Matrix) -> None:
    for index in np.flatnonzero(matrix.values[0] == matrix.values[-1]):
        if np.ptp(matrix.values[:, index]) == 0:
            label = repr(matrix.names[index]) if matrix.names else index
            raise ValueError(f"Column {label} of {name} is constant, so it says nothing about dependence. Remove it.")
