"""This module is the door of every single fit: the user's arrays, frames and formulas become one checked ``Sample``."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..base._checks import NON_NEGATIVE, common_dtype, one_of, require
from ..base._types import ColumnsLike, LabelsLike, MissingRule, TableLike
from ..formulas._design import Design
from ..results._sample import Sample
from ..tables._bounds import bounds_matrix
from ..tables._frames import Matrix, as_frame, as_matrix, censoring_flags, in_matching_order, names_columns
from ..tables._labels import row_labels
from ..tables._tracers import holds_tracers
from ._clusters import checked_clusters, cluster_codes, cluster_labels
from ._covariates import require_independent_columns, without_repeated_columns

if TYPE_CHECKING:
    import pandas as pd


class _Arguments(NamedTuple):
    """These are a fit's arguments with their rows in one order, before any formula is evaluated."""

    matrices: dict[str, Matrix]  # These are all the arguments that are numbers, by name.
    formulas: dict[str, str]
    frame: "pd.DataFrame | None"  # This is ``data``.
    formula_columns: "pd.DataFrame | None"  # These are the columns of ``data`` that formulas read.
    labels: "pd.Index[Any] | None"  # These are the rows' labels, from the first argument that has some.
    data_labels: "pd.Index[Any] | None"
    positions: np.ndarray | None = None  # These are where the rows stood, if some were left out.

    def require_same_length(self) -> None:
        """Refuse arguments that differ in their number of rows."""
        lengths = {name: len(matrix.values) for name, matrix in self.matrices.items()}
        if self.formula_columns is not None:
            lengths["data"] = len(self.formula_columns)
        if len(set(lengths.values())) > 1:
            listing = ", ".join(f"{name} has {count:,}" for name, count in lengths.items())
            raise ValueError(f"The arguments must have the same number of rows, but {listing}.")

    def _gaps(self) -> dict[str, np.ndarray]:
        """Return which rows are missing in each column that has missing values, by the column's description."""
        gaps = {}
        if self.formula_columns is not None:
            for name in self.formula_columns.columns:
                gaps[f"column {name!r}"] = self.formula_columns[name].isna().to_numpy()
        for argument, (values, names) in self.matrices.items():
            if np.isnan(values).any():
                labels = map(repr, names) if names else map(str, range(values.shape[1]))
                for label, column in zip(labels, values.T, strict=True):
                    gaps[f"column {label} of {argument}"] = np.isnan(column)
        return {description: is_missing for description, is_missing in gaps.items() if is_missing.any()}

    def complete_rows(self, missing: MissingRule) -> tuple["_Arguments", int]:
        """Return the arguments without their incomplete rows, and the count of those, if the rule allows that."""
        gaps = self._gaps()
        if not gaps:
            return self, 0
        is_incomplete: np.ndarray = np.any(list(gaps.values()), axis=0)
        if missing == "raise":
            listing = ", ".join(f"{is_missing.sum():,} in {description}" for description, is_missing in gaps.items())
            raise ValueError(
                f"Values are missing (NaN) in {is_incomplete.sum():,} of {len(is_incomplete):,} rows, first at row "
                f"{is_incomplete.argmax()}: {listing}. Fill them in, or pass missing='drop' to leave those rows out."
            )
        is_kept = ~is_incomplete

        def kept_labels(labels: "pd.Index[Any] | None") -> "pd.Index[Any] | None":
            return None if labels is None or len(labels) != len(is_kept) else labels[is_kept]

        kept = self._replace(
            matrices={name: matrix._replace(values=matrix.values[is_kept]) for name, matrix in self.matrices.items()},
            labels=kept_labels(self.labels),
            data_labels=kept_labels(self.data_labels),
            positions=np.flatnonzero(is_kept),
        )
        if self.frame is not None and self.formula_columns is not None:
            kept = kept._replace(
                frame=self.frame[is_kept].reset_index(drop=True),
                formula_columns=self.formula_columns[is_kept].reset_index(drop=True),
            )
        return kept, int(is_incomplete.sum())

    def weights(self, rows: int) -> np.ndarray:
        """Return the checked weights, which are 1 if none were given."""
        if "weights" not in self.matrices:
            return np.ones(rows)
        weights = np.asarray(self.matrices["weights"].values, np.float64)
        if weights.shape[1] != 1:
            raise ValueError(f"weights must hold one number per row, but its shape is {weights.shape}.")
        require("weights", weights[:, 0], NON_NEGATIVE)
        return weights[:, 0]

    def design(self, key: str, weights: np.ndarray) -> tuple[Design, np.ndarray]:
        """Return the design of the covariates that have this key, and its matrix."""
        if key in self.formulas and self.frame is not None:
            from ..formulas._formula import Formula

            formula, values, names = Formula.learn(self.formulas[key], self.frame, self.data_labels, weights)
            return without_repeated_columns(Design(names, formula=formula), values, weights)
        matrix = self.matrices[key]
        values = np.asarray(matrix.values, np.float64)
        names = matrix.names or tuple(f"x{column}" for column in range(values.shape[1]))
        return Design(names, by_name=matrix.names is not None), values


def _formula_columns(formulas: Mapping[str, str], frame: "pd.DataFrame | None") -> "pd.DataFrame | None":
    """Return the columns that the formulas read, or None if there is no formula."""
    if not formulas:
        return None
    # Importing formulas takes a noticeable time, which a fit without them is spared.
    from ..formulas._formula import variables_of

    if frame is None:
        first_formula = next(iter(formulas.values()))
        raise ValueError(f"The formula {first_formula!r} needs the frame that holds its columns, as data=.")
    variables = {name for text in formulas.values() for name in variables_of(text)}
    return frame[[name for name in frame.columns if name in variables]]


def _refuse_tracers(arguments: Mapping[str, object]) -> None:
    """Refuse an argument that JAX is tracing, or a dict of columns that holds one."""
    for name, value in arguments.items():
        if holds_tracers(value):
            raise TypeError(
                f"{name} is traced by JAX, but a single fit needs its numbers. Under jit, grad or vmap, fit a copula "
                "by fit_batch, as in fit_batch(family, u[None]). For a finished fit of any kind, influence() gives the "
                "derivatives in the weights, and loglik_function() and predict() can be traced."
            )


def _matched_arguments(
    responses: Mapping[str, ColumnsLike | None],
    covariates: Mapping[str, ColumnsLike | None],
    weights: ColumnsLike | None,
    data: TableLike | None,
    cluster: LabelsLike | None,
) -> _Arguments:
    """Match the arguments' rows by their labels, and read each argument as numbers or as a formula."""
    values_name = next(iter(responses))
    given = {**responses, **covariates, "weights": weights, "cluster": cluster_labels(cluster), "data": data}
    _refuse_tracers(given)
    # The rows keep the order of the values, which may be columns of the data.
    first_name = "data" if names_columns(responses[values_name]) else values_name
    ordered = in_matching_order({first_name: None} | given)
    all_labels = map(row_labels, ordered.values())
    labels = next((labels for labels in all_labels if labels is not None and len(labels) > 1), None)
    data = ordered.pop("data")
    cluster = ordered.pop("cluster")
    truncated = ordered.pop("truncated", None)

    frame = None if data is None else as_frame("data", data)
    formulas = {key: text for key, text in covariates.items() if isinstance(text, str)}
    matrices = {
        name: as_matrix(name, value, frame)
        for name, value in ordered.items()
        if value is not None and name not in formulas
    }
    if cluster is not None:
        matrices["cluster"] = cluster_codes(cluster, frame)
    if truncated is not None:
        matrices["truncated"] = bounds_matrix(truncated, frame, matrices[values_name])
    return _Arguments(matrices, formulas, frame, _formula_columns(formulas, frame), labels, row_labels(data))


def _with_row_marks(sample: Sample, matrices: Mapping[str, Matrix], response: Matrix) -> Sample:
    """Add what the user said of each row besides its values: its cluster, bounds, censoring or lower limits."""
    if "cluster" in matrices:
        sample = sample._replace(clusters=checked_clusters(matrices["cluster"].values[:, 0], sample.weights))
    if "truncated" in matrices:
        sample = sample._replace(truncated=matrices["truncated"].values)
    if "censored" in matrices:
        sample = sample._replace(censored=censoring_flags(matrices["censored"], response))
    if "u_lower" in matrices:
        sample = sample._replace(lower=matrices["u_lower"].matched_to("u_lower", response, "u", response.values))
    return sample


def read_sample(
    responses: Mapping[str, ColumnsLike | None],
    covariates: Mapping[str, ColumnsLike | None],
    weights: ColumnsLike | None,
    data: TableLike | None,
    missing: MissingRule,
    cluster: LabelsLike | None = None,
) -> Sample:
    """Check a fit's arguments, and return them as one record. None stands for an argument that was not given.

    Args:
        responses: First the values, as "u" or "y", and then any of "u_lower", "censored" and "truncated".
        covariates: A matrix or a formula for each key, which is usually the name of a parameter.
        weights: How many times each row counts.
        data: The frame whose columns the other arguments may name.
        missing: Whether an incomplete row is an error, or is dropped and counted.
        cluster: A label for each row.

    Returns:
        The arrays, all with the same rows in the order of the values.
    """
    one_of("missing", missing, ("raise", "drop"))
    arguments = _matched_arguments(responses, covariates, weights, data, cluster)
    arguments.require_same_length()
    arguments, dropped = arguments.complete_rows(missing)
    response = arguments.matrices[next(iter(responses))]
    rows = len(response.values)
    if rows < 2:
        raise ValueError(f"There are too few rows to fit a model: {rows}.")
    dtype = common_dtype(response.values)
    row_weights = arguments.weights(rows)

    designs: dict[str, Design] = {}
    design_matrices: dict[str, np.ndarray] = {}
    for key, given in covariates.items():
        if given is not None:
            designs[key], design_matrices[key] = arguments.design(key, row_weights)
    for key, design in designs.items():
        precision = arguments.matrices[key].values.dtype if key in arguments.matrices else np.float64
        require_independent_columns(design, design_matrices[key], row_weights, precision)
    offsets = {key: designs[key].offset(arguments.frame) for key in arguments.formulas}
    sample = Sample(
        values=response.values,
        columns=response.names,
        weights=row_weights,
        designs=designs,
        covariates=design_matrices,
        offsets={key: offset for key, offset in offsets.items() if offset is not None},
        frame=arguments.formula_columns,
        dropped=dropped,
        dtype=dtype,
        labels=arguments.labels,
        positions=arguments.positions,
    )
    return _with_row_marks(sample, arguments.matrices, response)
