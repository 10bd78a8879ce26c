"""This module names the types of the arguments that users give, so that every folder has one name for each.

Nothing here is imported at run time but the standard library, so that naming a type never loads pandas or JAX.
"""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypeVar, Union

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from jax import Array


class SupportsArray(Protocol):
    """This is anything that NumPy reads as an array: a NumPy or JAX array, or a pandas or Polars column or frame."""

    def __array__(self) -> Any:
        """Return the values as a NumPy array."""


class Frame(Protocol):
    """This is a pandas or Polars data frame. Polars is not a dependency, so its class cannot be named."""

    @property
    def columns(self) -> Any:
        """Return the names of the columns."""

    def head(self) -> Any:
        """Return the first rows."""


# A number, an array of any library, or nested lists of them.
Numbers: TypeAlias = float | SupportsArray | Sequence["Numbers"]
# An array inside code that runs both on the host and under a JAX transformation.
AnyArray: TypeAlias = Union["np.ndarray", "Array"]
# The same, in a function that returns the kind of array that it was given.
SomeArray = TypeVar("SomeArray", "np.ndarray", "Array")
# A tree of arrays whose structure only the caller knows, such as the arguments of a row function.
PyTree: TypeAlias = Any
# A part of a model file, whose shape is not known until it has been checked.
Json: TypeAlias = Any
# A pandas column of any dtype.
Series: TypeAlias = "pd.Series[Any]"

# A data frame, or a dict of columns by name.
TableLike: TypeAlias = Frame | Mapping[Any, Any]
# One value or more for each row: the values themselves, or the names of the columns of ``data`` that hold them.
ColumnsLike: TypeAlias = Numbers | TableLike | str | Sequence[str]
# A label of any type for each row, or the name of the column of ``data`` that holds them.
LabelsLike: TypeAlias = SupportsArray | Sequence[object] | str
# The covariates at which a fitted model is asked: a frame, a matrix, or a dict of them by parameter.
NewCovariates: TypeAlias = Numbers | TableLike
# A JAX random key, or a whole number as its seed.
KeyLike: TypeAlias = Union[int, "np.integer[Any]", "Array"]
PathLike: TypeAlias = str | os.PathLike[str]

# The values at which parameters or coefficients are held, by the names that the fit gives them.
FixedValues: TypeAlias = Mapping[str, float]

Criterion: TypeAlias = Literal["aic", "bic"]
IntervalMethod: TypeAlias = Literal["wald", "profile"]
MissingRule: TypeAlias = Literal["raise", "drop"]
TieRule: TypeAlias = Literal["auto", "points", "intervals"]
Sampling: TypeAlias = Literal["plain", "sobol"]
JointMethod: TypeAlias = Literal["ifm", "ml"]
PredictionScale: TypeAlias = Literal["parameter", "link", "tau"]

MarginCovariance: TypeAlias = Literal["hessian", "sandwich", "adjusted", "bootstrap"]
CopulaCovariance: TypeAlias = Literal["hessian", "sandwich", "rank", "bootstrap"]
JointCovariance: TypeAlias = Literal["godambe", "hessian", "sandwich", "adjusted", "bootstrap"]
CovarianceKind: TypeAlias = Literal["hessian", "sandwich", "rank", "bootstrap", "godambe", "adjusted"]

# A copula has one formula for its dependence parameter, or a dict of formulas by parameter.
FormulaLike: TypeAlias = str | Mapping[str, str]
# A vine's edge is named by its two columns, as "a,b" or as a pair. A dict is invariant in its keys, so this is Any.
PairKey: TypeAlias = Any
# A vine has one formula for every edge, or a dict of formulas by edge.
VineFormulaLike: TypeAlias = str | Mapping[PairKey, FormulaLike]
# A margin has one formula for the size of its values, or a formula or a matrix for each of some parameters.
MarginCovariates: TypeAlias = str | Mapping[str, ColumnsLike | None]
