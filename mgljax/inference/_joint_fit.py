"""A fitted joint model: its density, simulation and risk measures."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..base._checks import OPEN_UNIT, as_key, checked, one_of, whole_number
from ..copulas import _operations as operations
from ..copulas._copula import Copula
from ..copulas._registry import Family
from ..formulas._design import Design
from ..margins._margin import Margin
from ..margins._registry import Law
from ..runtime._batching import map_rows, sample_rows, to_rows
from ..special._elementary import log_add, log_probability_between, log_sigmoid
from ..special._random import random_logits
from ..tables._frames import Matrix, as_frame, as_matrix, is_tabular, require_columns
from ._copula_fit import Fit, draw_count
from ._estimates import Estimates, Term, table_parts, term_slices
from ._joint_model import JointModel
from ._margin_fit import MarginFit, censoring_flags, problem_of
from ._newton import Status
from ._problem import consecutive_slices
from ._rows import row_log_likelihoods
from ._two_step import margin_limits

_DRAWS_AT_ONCE = 1 << 20


class Risk(NamedTuple):
    """Risk measures, each with its Monte Carlo standard error."""

    value_at_risk: Any
    value_at_risk_se: Any
    tail_value_at_risk: Any
    tail_value_at_risk_se: Any


def margin_terms(columns: Sequence[str], laws: Sequence[Law], designs: Mapping[str, Design]) -> list[Term]:
    named = (
        (f"{column}.{name}", link)
        for column, law in zip(columns, laws, strict=True)
        for name, link in law.links().items()
    )
    return [Term(name, link, designs.get(name)) for name, link in named]


def _quantile(margin: Margin, z: Array) -> Array:
    return margin._quantile(z)


def _given_logit(margin: Margin, y_and_noise: Array) -> Array:
    """The logit of a value's probability; for a count, of a uniform point within its step."""
    y, noise = y_and_noise
    lower, upper = margin._logit_cdf(y - margin._is_atom(y)), margin._logit_cdf(y)
    step = log_probability_between(lower, upper)
    within = log_add(log_sigmoid(lower), step + log_sigmoid(noise)) - log_add(
        log_sigmoid(-upper), step + log_sigmoid(-noise)
    )
    return jax.numpy.where(margin._is_atom(y), within, upper)


def _completed(given: tuple[int, ...], copula: Copula, z: Array) -> Array:
    return operations.complete_logits(copula, z, given)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointFit(Estimates):
    """The result of ``fit_joint``. ``params`` holds the copula's parameters and then each margin's.

    Where a method takes ``X_new``, that is a data frame, or a matrix for every parameter that has covariates,
    or a dict from each such parameter's name to its own. By default it is the fitted rows.
    """

    columns: tuple[str, ...]
    method: str
    _family: Family
    _laws: tuple[Law, ...]

    @property
    def family(self) -> str:
        """The copula family's name."""
        return self._family.name

    def _title(self) -> str:
        margins = ", ".join(f"{column} ~ {law}" for column, law in zip(self.columns, self._laws, strict=True))
        return (
            f"{self.family} copula with {margins}, "
            f"by {'two-step' if self.method == 'ifm' else 'full'} maximum likelihood"
        )

    def _groups(self) -> list[slice]:
        return consecutive_slices(
            [len(self._family.links(len(self.columns))), *(len(law.links()) for law in self._laws)]
        )

    def _part(self, index: int) -> dict[str, Any]:
        """The common fields of the copula (0) or of a margin, with this fit's covariance."""
        terms, slices = self._terms[self._groups()[index]], term_slices(self._terms)[self._groups()[index]]
        part = slice(slices[0].start, slices[-1].stop)
        inside = self.status is Status.BOUNDARY and not self._undetermined[part].any()
        return {field.name: getattr(self, field.name) for field in fields(Estimates)} | {
            "params": self.params[part],
            "status": Status.CONVERGED if inside else self.status,
            "_terms": terms,
            "_coefficients": self._coefficients[part],
            "_cov": self._cov[part, part],
            "_undetermined": self._undetermined[part],
        }

    @cached_property
    def margin_fits(self) -> tuple[MarginFit, ...]:
        """Each margin as a ``MarginFit``. Loaded from a file, their ``loglik`` is NaN, as it needs the data."""
        fits = []
        for j, (column, law) in enumerate(zip(self.columns, self._laws, strict=True)):
            own = self._part(j + 1)
            terms = tuple(term._replace(name=name) for term, name in zip(own["_terms"], law.links(), strict=True))
            own |= {"_terms": terms, "loglik": math.nan}
            if self._sample is not None:
                responses = {
                    name: Matrix(matrix.values[:, [j]], (column,)) for name, matrix in self._sample.responses.items()
                }
                covariates = {
                    term.name: self._sample.covariates[f"{column}.{term.name}"] for term in terms if term.design
                }
                own["_sample"] = self._sample._replace(responses=responses, covariates=covariates)
            fit = MarginFit(**own, column=column, _law=law)
            fits.append(
                fit if self._sample is None else replace(fit, loglik=float(fit.row_logliks() @ self._sample.weights))
            )
        return tuple(fits)

    @cached_property
    def copula_fit(self) -> Fit:
        """The copula as a ``Fit`` to the margins' probabilities. Its ``loglik`` is the whole model's."""
        own = self._part(0)
        if self._sample is not None:
            limits = np.stack([margin_limits(*fit._problem())[0][:2] for fit in self.margin_fits], axis=-1)
            lower, upper = np.exp(-np.logaddexp(0.0, -limits))
            # An exact value so far out that its probability rounds to 0 or 1 takes the nearest float inside.
            exact, bounds = lower == upper, np.finfo(upper.dtype)
            lower, upper = (
                np.where(exact, np.clip(upper, bounds.tiny, 1.0 - bounds.epsneg), limit) for limit in (lower, upper)
            )
            responses = {"u": Matrix(upper, self.columns)} | (
                {} if exact.all() else {"u_lower": Matrix(lower, self.columns)}
            )
            own["_sample"] = self._sample._replace(responses=responses)
        return Fit(**own, columns=self.columns, _family=self._family)

    def _models(self, X_new: Any) -> tuple[Copula, list[Margin]]:
        own, *others = (self._values(X_new)[group] for group in self._groups())
        copula = Fit(**self._part(0), columns=self.columns, _family=self._family)._copula_of(own)
        return copula, [law.build(values) for law, values in zip(self._laws, others, strict=True)]

    def predict(self, X_new: Any = None, level: float | None = None, scale: str = "parameter") -> Any:
        """The copula's dependence parameter, as ``Fit.predict`` gives it."""
        name = self._terms[0].name
        own = X_new[name] if isinstance(X_new, Mapping) and name in X_new else X_new
        return Fit(**self._part(0), columns=self.columns, _family=self._family).predict(own, level, scale)

    def logpdf(self, y: Any, X_new: Any = None, censored: Any = None) -> np.ndarray:
        """The joint log-density of rows of raw values; a probability in their counts and censored values."""
        if is_tabular(y):
            require_columns("y", frame := as_frame("y", y), self.columns)
            y = frame[list(self.columns)]
        values = as_matrix("y", y if np.ndim(y) == 2 else np.atleast_2d(y)).values
        if values.shape[1] != len(self.columns):
            raise ValueError(f"y must have {len(self.columns)} columns, but its shape is {values.shape}.")
        for column, law, own in zip(self.columns, self._laws, values.T, strict=True):
            law.check_values(f"column {column!r}", own)
        flags = censoring_flags(
            {"y": Matrix(values, None)}
            | ({} if censored is None else {"censored": as_matrix("censored", np.atleast_2d(censored))})
        )
        matrices = self._design_matrices(X_new)
        if any(len(matrix) not in (1, len(values)) for matrix in matrices.values()):
            raise ValueError(f"X_new must have one row, or one for each of the {len(values)} rows of y.")
        matrices = {name: np.broadcast_to(matrix, (len(values), matrix.shape[1])) for name, matrix in matrices.items()}
        model = JointModel.for_data(self._family, self._terms[0].width, self._laws, values, flags)
        parts = table_parts(model.table(values, flags), self._terms, matrices, np.ones(len(values)))
        return row_log_likelihoods(problem_of(model, self._terms), self._coefficients, parts)

    def row_logliks(self) -> np.ndarray:
        """The log-likelihood of each fitted row, before its weight."""
        responses = self._training("row_logliks").responses
        return self.logpdf(responses["y"].values, censored=censoring_flags(responses))

    def simulate(
        self, key: Array | int, n: int | None = None, X_new: Any = None, given: Mapping[Any, Any] | None = None
    ) -> np.ndarray:
        """Draw raw values, of shape (n, dim): one row per row of covariates, or n for a single row or none.

        ``given`` maps a column's name or position to its known value, one or one per row; the other
        columns are then drawn from their conditional law.
        """
        copula, margins = self._models(X_new)
        known = {
            self._position(column): np.asarray(value, self.params.dtype) for column, value in (given or {}).items()
        }
        shapes = [model._batch_shape() for model in (copula, *margins)] + [value.shape for value in known.values()]
        batch = (whole_number("n", draw_count(n, max(shapes), self.n), 0),)
        if any(shape not in ((), (1,), batch) for shape in shapes):
            raise ValueError(
                f"To draw {batch[0]} rows, covariates and given values must have one row or {batch[0]}, "
                f"but they have {max(shapes)[0]}."
            )
        return self._draw(as_key(key), batch, copula, margins, known)

    def _position(self, column: Any) -> int:
        one_of("A given column", column, (*self.columns, *range(len(self.columns))))
        return self.columns.index(column) if isinstance(column, str) else int(column)

    def _draw(
        self, key: Array, batch: tuple[int, ...], copula: Copula, margins: list[Margin], known: dict[int, np.ndarray]
    ) -> np.ndarray:
        dtype = self.params.dtype
        copula, margins = copula._as_rows(batch, dtype), [margin._as_rows(batch, dtype) for margin in margins]
        if known:
            z = np.array(random_logits(key, (len(margins), *batch), dtype))
            for j, value in known.items():
                self._laws[j].check_values(f"the given {self.columns[j]!r}", value)
                if len(known) > 1 and np.any(margins[j]._is_atom(value)):
                    raise NotImplementedError(f"{self.columns[j]!r} is a count, so it must be the only given column.")
                z[j] = map_rows(_given_logit, (), (margins[j], np.stack([to_rows(value, batch, dtype), z[j]])), 4)
            z = map_rows(_completed, (copula._given(sorted(known)),), (copula, z), 2 * copula._cost(copula.dim))
        else:
            z = sample_rows(operations.sample_logits, copula, key, math.prod(batch), dtype)
        columns = [
            np.broadcast_to(known[j], batch) if j in known else map_rows(_quantile, (), (margin, z[j]), 4)
            for j, margin in enumerate(margins)
        ]
        return np.stack(columns, axis=1)

    def total_risk(self, level: Any = 0.99, X_new: Any = None, draws: int = 100_000, key: Array | int = 0) -> Risk:
        """VaR and TVaR of the sum of the columns, by simulation. With several rows of covariates, of their total too.

        TVaR is infinite if a margin has no mean, and its standard error if one has no variance. The errors
        are those of the simulation alone, not of the estimates.
        """
        levels = np.asarray(checked("level", level, OPEN_UNIT), np.float64)
        if whole_number("draws", draws, 1) * (1.0 - levels.max()) < 10:
            raise ValueError(f"{draws:,} draws leave fewer than 10 beyond the level {levels.max()}. Give more draws.")
        copula, margins = self._models(X_new)
        (risks,) = max(model._batch_shape() for model in (copula, *margins)) or (1,)
        step, pieces = max(1, _DRAWS_AT_ONCE // risks), []
        for start in range(0, draws, step):
            count = min(step, draws - start)
            values = self._draw(jax.random.fold_in(as_key(key), start), (count, risks), copula, margins, {})
            pieces.append(values.reshape(count, -1).sum(axis=1, dtype=np.float64))
        return _risk(
            np.concatenate(pieces), levels, *(all(np.isfinite(m.moment(k)).all() for m in margins) for k in (1, 2))
        )

    def plot(self, seed: int = 0) -> Any:
        """A one-page diagnostic of the copula, as a matplotlib figure."""
        return self.copula_fit.plot(seed)

    def _identity(self) -> dict[str, Any]:
        return {
            "kind": "joint",
            "family": self.family,
            "columns": list(self.columns),
            "laws": list(map(str, self._laws)),
            "method": self.method,
        }


def _risk(totals: np.ndarray, levels: np.ndarray, has_mean: bool, has_variance: bool) -> Risk:
    count = len(totals)
    spread = 2.0 * np.sqrt(levels * (1.0 - levels) / count)
    below, risk, above = np.quantile(
        totals, np.clip([levels - spread, levels, levels + spread], 0.0, 1.0), method="inverted_cdf"
    )
    infinite = np.full(levels.shape, np.inf)[()]
    if not has_mean:
        return Risk(risk, 0.25 * (above - below), infinite, infinite)
    excess = np.maximum(totals - risk[..., None], 0.0) / (1.0 - levels[..., None])
    return Risk(
        risk,
        0.25 * (above - below),
        risk + excess.mean(axis=-1),
        excess.std(axis=-1) / math.sqrt(count) if has_variance else infinite,
    )
