"""This module holds ``Joint``, the law of raw values that margins and a copula make, as a user holds it."""

import math
from collections import OrderedDict
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import (
    FINITE,
    Domain,
    Real,
    array_library,
    as_real,
    broadcast_shape,
    common_dtype,
    is_traced,
    one_of,
    require,
)
from ..base._display import Summary
from ..base._parametric import batch_shape, valid_rows
from ..base._types import KeyLike, NewCovariates, Numbers, Sampling, TableLike
from ..copulas import Independence
from ..copulas._copula import Copula
from ..copulas._faces import held_on_faces
from ..margins._margin import Margin
from ..runtime._draws import as_key
from ..runtime._placement import follows_arrays
from ..runtime._rows import as_rows, from_rows, one_off, stays_in_jax, to_rows, under_trace
from ..runtime._settings import calls_jax
from ..special._sobol import sobol_logits, wants_sobol
from ..tables._frames import in_matching_order
from ._bounds import BoundsLike, read_bounds
from ._columns import MarginsLike, matched_copula, names_of, read_margins, read_points, refuse_unmatched_names
from ._given import GivenModel, given_notes, refuse_uncertainty
from ._joint_density import joint_log_density
from ._joint_law import JointLaw
from ._lines import Lines
from ._pathwise import pathwise_draws
from ._portfolio import PortfolioLayout
from ._risk_methods import Holding, RiskArguments
from ._simulation import GivenValues, Simulation, require_no_atom
from ._sizes import count_rows
from ._traced_risk import TracedHolding


class Joint(GivenModel):
    """This is the law of a row of raw values: a law for each column, joined by a copula or a vine (Sklar's theorem).

    It is a frozen pytree whose leaves are all the parameters, which broadcast against the rows. Its methods work under
    ``jit``, ``grad`` and ``vmap``, where a bad value gives NaN in its row in place of an error.

    Args:
        copula: Any copula or vine, or None for independent columns or a single one.
        margins: The law of each column: a list, or a dict by column name. A law is a margin, a column of simulated
            losses or a frozen SciPy law. A copula that has names is matched to the dict by them. A list takes the
            names of its columns of losses, or the copula's, or else "y1", "y2" and so on.

    Attributes:
        copula: The copula, with its coordinates in the order of the columns. It is None for a single column.
        columns: The names of the columns.

    Raises:
        TypeError: If the copula or a margin is of the wrong type.
        ValueError: If the margins do not match the copula's dimension or names, or the parameters do not broadcast.

    Examples:
        >>> import mgljax as mj
        >>> laws = {"loss": mj.margins.Lognormal(0.0, 1.0), "claims": mj.margins.Poisson(2.0)}
        >>> model = mj.Joint(mj.Gumbel(2.0), laws)
        >>> print(f"{model.logpdf([1.5, 2.0]):.4f}")
        -2.3479
        >>> model.sample(0, 1000).shape
        (1000, 2)
    """

    copula: Copula | None
    columns: tuple[str, ...]
    _is_by_name: bool  # Whether the margins were given as a dict.

    def __init__(self, copula: Copula | None, margins: MarginsLike) -> None:
        """Check the parts, and keep each margin as a part of its own, so that their order survives flattening."""
        names, laws = read_margins(margins)
        if copula is None and len(laws) > 1:
            copula = Independence(len(laws))
        if copula is not None and not isinstance(copula, Copula):
            raise TypeError(f"copula must be a copula such as mgljax.Gumbel(2.0), or a vine, but it is {copula!r}.")
        if copula is not None and copula.dim != len(laws):
            refuse_unmatched_names(copula, names)
            raise ValueError(
                f"The copula has dimension {copula.dim}, but there are {len(laws)} margins. Give the copula "
                f"dim={len(laws)}, or None as the copula of a single margin."
            )
        columns = names or names_of(copula) or tuple(f"y{number}" for number in range(1, len(laws) + 1))
        parts = {f"margin_{position}": law for position, law in enumerate(laws)}
        matched = None if copula is None else matched_copula(copula, columns)
        self._store(copula=matched, columns=columns, _is_by_name=names is not None, **parts)

    @property
    def _parts(self) -> tuple[str, ...]:  # type: ignore[override]
        """Return the names of the attributes that hold the copula and the margins."""
        margins = tuple(f"margin_{position}" for position in range(self.dim))
        return ("copula", *margins) if self.dim > 1 else margins

    def _name_prefix(self, part: str) -> str:
        """Return a margin's column with a point, or nothing for the copula."""
        return "" if part == "copula" else self.columns[int(part.removeprefix("margin_"))] + "."

    @property
    def dim(self) -> int:
        """Return the number of columns."""
        return len(self.columns)

    @property
    def _laws(self) -> list[Margin]:
        """Return the margins in the order of the columns."""
        return [getattr(self, f"margin_{position}") for position in range(self.dim)]

    @property
    def margins(self) -> "tuple[Margin, ...] | OrderedDict[str, Margin]":
        """Return the margins as they were given: in order, or by column name."""
        return OrderedDict(zip(self.columns, self._laws, strict=True)) if self._is_by_name else tuple(self._laws)

    def __repr__(self) -> str:
        """List the copula, and each column with its law."""
        lines = [f"{label}: {text}".replace("\n", "\n  ") for label, text in self._described_parts()]
        return "\n  ".join([self._title(), *lines])

    def _batch_shape(self, **argument_shapes: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape to which the parameters broadcast. An error names each margin by its column."""
        shapes = {} if self.copula is None else {"copula": batch_shape(self.copula)}
        shapes |= {f"margin {column}": batch_shape(law) for column, law in zip(self.columns, self._laws, strict=True)}
        return broadcast_shape(shapes | argument_shapes)

    def _title(self) -> str:
        """Return the first line of the model's description."""
        return f"Joint law of {', '.join(self.columns)}"

    def _described_parts(self) -> list[tuple[str, str]]:
        """Return the label and the text of the copula and of each margin."""
        margins = [(column, repr(law)) for column, law in zip(self.columns, self._laws, strict=True)]
        return margins if self.copula is None else [("copula", repr(self.copula)), *margins]

    def _given_notes(self) -> list[str]:
        """Return what a reader should know of how the model was given."""
        return given_notes(self, dict(zip(self.columns, self._laws, strict=True)))

    def summary(self) -> Summary:
        """Describe the copula and each column's law.

        Returns:
            Text, which a notebook shows as HTML.
        """
        lines = [line for label, text in self._described_parts() for line in f"{label}: {text}".splitlines()]
        return Summary.of_tables(self._title(), [], [*lines, *self._given_notes()])

    def _points(self, y: Numbers | TableLike) -> Real:
        """Return checked raw values of shape (..., dim)."""
        return read_points(y, self.columns, self._is_by_name or names_of(self.copula) is not None)

    def _log_density(self, y: Numbers | TableLike) -> tuple[Real, tuple[int, ...]]:
        """Return the log-density in row form, and the shape of its batch."""
        points = self._points(y)
        batch = self._batch_shape(**{"rows of y": points.shape[:-1]})
        dtype = common_dtype(points, *jax.tree.leaves(self))
        model = as_rows(self, batch, dtype)
        if model.copula is None:
            return to_rows(self._laws[0].logpdf(points[..., 0]), batch, dtype), batch
        return joint_log_density(model.copula, model._laws, _value_rows(points, batch, dtype, 1)), batch

    @calls_jax
    @follows_arrays
    def logpdf(self, y: Numbers | TableLike) -> Array:
        """Evaluate the log-density. In a count, a zero or another atom it is a probability.

        Args:
            y: Raw values of shape (..., dim), or a data frame or a dict that has the model's columns.

        Returns:
            One value for each row, which is -inf outside the support.

        Raises:
            ValueError: If a value is NaN, a column is missing, or the rows do not broadcast against the parameters.
        """
        return from_rows(*self._log_density(y))

    @calls_jax
    @follows_arrays
    def pdf(self, y: Numbers | TableLike) -> Array:
        """Evaluate the density. In a count, a zero or another atom it is a probability.

        Args:
            y: Raw values of shape (..., dim), or a data frame or a dict that has the model's columns.

        Returns:
            One value for each row, which is 0 outside the support.

        Raises:
            ValueError: As for ``logpdf``.
        """
        log_density, batch = self._log_density(y)
        library = np if isinstance(log_density, np.ndarray) else jnp
        return from_rows(library.where(log_density == -np.inf, 0.0, library.exp(log_density)), batch)

    @calls_jax
    @follows_arrays
    def cdf(self, y: Numbers | TableLike) -> Array:
        """Evaluate the distribution function.

        Args:
            y: Raw values of shape (..., dim), or a data frame or a dict that has the model's columns.

        Returns:
            The probability that no column exceeds its value, for each row.

        Raises:
            ValueError: As for ``logpdf``.
            NotImplementedError: If the copula has no cdf in this dimension.
        """
        points = self._points(y)
        self._batch_shape(**{"rows of y": points.shape[:-1]})  # This refuses rows that do not broadcast.
        probabilities = [law.cdf(points[..., column]) for column, law in enumerate(self._laws)]
        if self.copula is None:
            return probabilities[0]
        library = array_library(probabilities)
        u = library.stack(library.broadcast_arrays(*probabilities), axis=-1)
        # A cdf moves by no more than its arguments do, so rounding them to 1 loses nothing that it could hold.
        return self.copula.cdf(held_on_faces(u) if is_traced(u) else u)

    def _known_values(self, given: GivenValues | None) -> dict[int, Real]:
        """Return the given values by the position of their column, with their rows matched by label."""
        given = {} if given is None else dict(given)
        matched = in_matching_order({f"given[{column!r}]": values for column, values in given.items()})
        known = {}
        for column, (name, values) in zip(given, matched.items(), strict=True):
            one_of("A given column", column, (*self.columns, *range(self.dim)))
            position = self.columns.index(column) if isinstance(column, str) else int(column)
            if position in known:
                raise ValueError(f"given has the column {self.columns[position]!r} twice, by name and by position.")
            known[position] = as_real(name, values)
        if len(known) == self.dim:
            raise ValueError("given must leave a column to draw.")
        return known

    @calls_jax
    @follows_arrays
    def sample(
        self,
        key: KeyLike,
        n: int | None = None,
        given: GivenValues | None = None,
        *,
        truncated: BoundsLike | None = None,
        sampling: Sampling = "plain",
    ) -> Array:
        """Draw rows of raw values, which can be differentiated in the parameters and the given values.

        The derivative is that of each draw for a fixed key. A count, or a draw of 0, does not move, so its slope is 0.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of draws. Each parameter and given value is single, or has one value for each. By default
                there is one draw for each of their rows.
            given: From a column's name or position to its known value. The other columns are drawn from their
                conditional law.
            truncated: Bounds that every value is given to exceed, by column. This works only outside a trace.
            sampling: "plain" for independent draws, or "sobol" for scrambled Sobol points by inversion, which are
                spread more evenly, most of all if n is a power of 2.

        Returns:
            The draws, of shape (n, dim).

        Raises:
            ValueError: If a given value is impossible, no column is left to draw, or the rows do not agree.
            NotImplementedError: If a count or a zero is given beside another column, the copula cannot be drawn
                given those columns, or bounds are given under a trace or with Sobol points.
        """
        known = self._known_values(given)
        bounds = self._bounds(truncated, None)
        shapes = {f"given[{self.columns[column]!r}]": np.shape(values) for column, values in known.items()}
        if bounds is not None and len(bounds) > 1:
            shapes["truncated"] = bounds.shape[:1]
        if n is None and not self._batch_shape(**shapes):
            raise ValueError("Give n, the number of draws, as neither the parameters nor given values have rows.")
        batch = self._draw_shape(self._batch_shape(**shapes)[-1] if n is None else n, **shapes)
        dtype = common_dtype(*known.values(), *jax.tree.leaves(self))
        key = as_key(key)
        is_sobol = wants_sobol(sampling)
        if is_sobol and bounds is not None:
            raise NotImplementedError('truncated= draws by rejection, which needs sampling="plain".')
        if is_sobol and not under_trace((self, known)):
            for column, values in known.items():
                _require_possible(self._laws[column], f"given[{self.columns[column]!r}]", np.asarray(values))
        if is_sobol or stays_in_jax((self, key, known)) or self._has_bad_leaves():
            _refuse_traced_bounds(bounds)
            for column, values in known.items():
                if len(known) > 1 and not is_traced(values):
                    require_no_atom(self.columns[column], self._laws[column], np.asarray(values))
            model = as_rows(self, batch, dtype)
            known_rows = {column: _value_rows(values, batch, dtype) for column, values in known.items()}
            noise = sobol_logits(key, self.dim, batch[0], dtype) if is_sobol else None
            return from_rows(pathwise_draws(model.copula, model._laws, key, batch[0], dtype, known_rows, noise), batch)
        simulation = Simulation.checked(
            self._law(dtype),
            self.columns,
            batch[0],
            known={column: np.asarray(values, dtype) for column, values in known.items()},
            bounds=bounds,
            value_checks=[partial(_require_possible, law) for law in self._laws],
            default_draws=batch[0],
        )
        return from_rows(simulation.run(key).T, batch)

    def _has_bad_leaves(self) -> bool:
        """Tell whether an optimiser has put a parameter out of range. Only the traced way marks that by NaN."""
        return not valid_rows(as_rows(self, self._batch_shape(), common_dtype(*jax.tree.leaves(self)))).all()

    def _law(self, dtype: np.dtype[np.floating]) -> JointLaw:
        """Return the law as simulation on the host takes it."""
        model = jax.device_get(self)
        return JointLaw(model.copula, model._laws, dtype)

    def _bounds(self, truncated: BoundsLike | None, X_new: NewCovariates | None) -> np.ndarray | None:
        """Return the bounds with shape (1 or rows, dim), or None if none are asked for."""
        if truncated is None or truncated is False:
            return None
        if truncated is True:
            raise ValueError("truncated=True stands for a fit's own bounds, which a Joint lacks. Give the bounds.")
        return read_bounds(truncated, self.columns, X_new, labelled_rows=X_new)

    def _loss_columns(self) -> tuple[str, ...]:
        return self.columns

    def _holding(self, lines: Lines, arguments: RiskArguments) -> Holding:
        refuse_uncertainty(arguments)
        batch = self._batch_shape()
        if len(batch) > 1:
            raise ValueError(
                f"Each row of parameters is one risk, but they have the shape {batch}. Use jax.vmap for further axes."
            )
        X_new = arguments.X_new
        rows = math.prod(batch) if X_new is None else count_rows(X_new)
        if math.prod(batch) not in (1, rows):
            raise ValueError(f"The parameters have {batch[0]:,} rows, but X_new has {rows:,}. Give one for each.")
        bounds = self._bounds(arguments.truncated, X_new)
        layout = PortfolioLayout.checked(self.columns, lines, rows, X_new=X_new, copies=arguments.copies, bounds=bounds)
        dtype = common_dtype(*jax.tree.leaves(self))
        if arguments.is_traced or is_traced(self) or self._has_bad_leaves():
            _refuse_traced_bounds(bounds)
            return TracedHolding(JointLaw(self.copula, self._laws, dtype), layout, [layout.scope_note()])
        law = self._law(dtype)
        return Holding(law, layout, [layout.scope_note(), *layout.warn_of_mixed_units(law), *self._given_notes()])


def laws_of(model: Joint) -> list[Margin]:
    """Return a model's margins in the order of its columns, however they were given."""
    return model._laws


def _value_rows(values: Real, batch: tuple[int, ...], dtype: np.dtype[np.floating], event_ndim: int = 0) -> Real:
    """Return values in row form, hiding from XLA that a traced one is repeated for every row.

    XLA would move the repetition past one operation in each pass, give up after 50, and print that as an error.
    """
    rows: Real = to_rows(values, batch, dtype, event_ndim)
    return jax.lax.optimization_barrier(rows) if is_traced(rows) and np.size(rows) > np.size(values) else rows


def _refuse_traced_bounds(bounds: np.ndarray | None) -> None:
    """Refuse bounds under a trace, as the number of draws that they reject is not known in advance."""
    if bounds is not None:
        raise NotImplementedError(
            "truncated= does not work under jit, grad or vmap, as it draws by rejection. Call it outside them."
        )


def _require_possible(law: Margin, name: str, values: np.ndarray) -> None:
    """Refuse a given value that the law cannot have."""
    require(name, values, FINITE)
    with one_off():
        is_possible = np.asarray(law.logpdf(values)) > -np.inf
    require(name, values, Domain(lambda _: is_possible, f"be possible under {law!r}", 1.0))
