"""Users' arrays, frames and formulas as one checked sample."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from ..base._checks import CLOSED_UNIT, NON_NEGATIVE, OPEN_UNIT, common_dtype, one_of, require
from ..copulas._copula import check_intervals
from ..formulas._design import Design
from ..results._sample import Sample
from ..solver._pieces import weighted_triangle
from ..solver._problem import collinearity_limit
from ..tables._bounds import bounds_matrix
from ..tables._frames import Matrix, as_frame, as_matrix, censoring_flags, in_matching_order, names_columns
from ..tables._labels import row_labels
from ._marks import checked_clusters, cluster_codes, cluster_labels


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
        has_offset = design.formula is not None and design.formula.parsed.offsets
        remedy = "Keep the intercept beside the offset." if has_offset else "Leave them out to fit a constant."
        raise ValueError(f"The covariates have no columns. {remedy}")
    if design.penalty is not None:  # a penalty settles the coefficients that it touches
        if not design.free.any():
            return
        design, values = Design(tuple(compress(design.names, design.free))), values[:, design.free]
    if np.count_nonzero(weights) <= len(design.names):
        return  # too few rows, which is reported as such
    triangle: Any = weighted_triangle(values, weights)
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


def _without_repeated_lines(design: Design, values: np.ndarray, weights: np.ndarray) -> tuple[Design, np.ndarray]:
    """A smooth gives up the unpenalised columns that earlier terms span, as in x + s(x). The model stays the same."""
    free = design.free
    if not design.smooths or not 0 < free.sum() < np.count_nonzero(weights) or not np.isfinite(values.sum()):
        return design, values
    triangle, repeated = weighted_triangle(values[:, free], weights), np.zeros(len(free), bool)
    repeated[free] = np.abs(np.diagonal(triangle)) <= 1e-9 * np.linalg.norm(triangle, axis=0)
    repeated[: design.smooths[0][1].start] = False
    return (design.without(repeated), values.compress(~repeated, axis=1)) if repeated.any() else (design, values)


def gather(
    responses: Mapping[str, Any],
    covariates: Mapping[str, Any],
    weights: Any,
    data: Any,
    missing: str,
    cluster: Any = None,
) -> Sample:
    """The door of every single fit. The first response is the values.

    Any other is ``u_lower``, ``censored`` or ``truncated``. Each covariate entry is a matrix or a formula.
    None stands for an absent argument.
    """
    one_of("missing", missing, ("raise", "drop"))
    given = {**responses, **covariates, "weights": weights, "cluster": cluster_labels(cluster), "data": data}
    # The rows keep the order of the values, which may be columns of the data.
    leader = "data" if names_columns(next(iter(responses.values()))) else next(iter(responses))
    given = in_matching_order({leader: None} | given)
    index = next((own for own in map(row_labels, given.values()) if own is not None and len(own) > 1), None)
    data, cluster, truncated = given.pop("data"), given.pop("cluster"), given.pop("truncated", None)
    data_index = row_labels(data)
    frame = None if data is None else as_frame("data", data)
    formulas = {name: value for name, value in covariates.items() if isinstance(value, str)}
    matrices = {
        name: as_matrix(name, value, frame)
        for name, value in given.items()
        if value is not None and name not in formulas
    }
    if cluster is not None:
        matrices["cluster"] = cluster_codes(cluster, frame)
    if truncated is not None:
        matrices["truncated"] = bounds_matrix(truncated, frame, matrices[next(iter(responses))])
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
        index, data_index = (
            None if own is None or len(own) != len(incomplete) else own[~incomplete] for own in (index, data_index)
        )
        if frame is not None and used is not None:
            frame, used = frame[~incomplete].reset_index(drop=True), used[~incomplete].reset_index(drop=True)
    response = matrices[next(iter(responses))]
    first = response.values
    if len(first) < 2:
        raise ValueError(f"There are too few rows to fit a model: {len(first)}.")
    dtype = common_dtype(first)
    counts = np.asarray(matrices["weights"].values, np.float64) if weights is not None else np.ones((len(first), 1))
    if counts.shape[1] != 1:
        raise ValueError(f"weights must hold one number per row, but its shape is {counts.shape}.")
    require("weights", counts[:, 0], NON_NEGATIVE)

    designs, values = {}, {}
    for name, value in covariates.items():
        if name in formulas and frame is not None:
            formula, matrix, columns = Formula.learn(value, frame, data_index, counts[:, 0])
            designs[name], values[name] = _without_repeated_lines(
                Design(columns, formula=formula), matrix, counts[:, 0]
            )
        elif value is not None:
            values[name], labels = np.asarray(matrices[name].values, np.float64), matrices[name].names
            designs[name] = Design(
                labels or tuple(f"x{k}" for k in range(values[name].shape[1])), by_name=labels is not None
            )
    for name, design in designs.items():
        require_independent_columns(
            design, values[name], counts[:, 0], matrices[name].values.dtype if name in matrices else np.float64
        )
    dropped = 0 if incomplete is None else int(incomplete.sum())
    offsets = {name: found for name in formulas if (found := designs[name].offset(frame)) is not None}
    sample = Sample(first, response.names, counts[:, 0], designs, values, offsets, used, dropped, dtype, index)
    if cluster is not None:
        sample = sample._replace(clusters=checked_clusters(matrices["cluster"].values[:, 0], sample.weights))
    if truncated is not None:
        sample = sample._replace(truncated=matrices["truncated"].values)
    if "censored" in matrices:
        return sample._replace(censored=censoring_flags(matrices["censored"], response))
    if "u_lower" in matrices:
        return sample._replace(lower=matrices["u_lower"].matched_to("u_lower", response, "u", first))
    return sample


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


def require_variation(sample: Sample) -> None:
    for index in np.flatnonzero(sample.values[0] == sample.values[-1]):
        if np.ptp(sample.values[:, index]) == 0:
            label = repr(sample.columns[index]) if sample.columns else index
            raise ValueError(f"Column {label} of u is constant, so it says nothing about dependence. Remove it.")
