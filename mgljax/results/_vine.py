"""This module holds ``VineFit``, the result of fitting a vine, which also gives each edge as a ``Fit``."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast, overload

import jax.numpy as jnp
import numpy as np

from ..base._checks import ArrayLibrary, Real, one_of
from ..base._display import Table
from ..base._types import NewCovariates, PredictionScale
from ..copulas._registry import resolve_family
from ..formulas._new_levels import reports_new_levels_once
from ..likelihoods._traced import vine_summands
from ..likelihoods._vine import PairModel, Site, VineLikelihood, independent_log_likelihoods
from ..models._sizes import count_rows
from ..runtime._rows import under_trace
from ..runtime._settings import without_checks
from ..solver._maximum_likelihood import solve
from ..solver._newton import Status
from ..solver._problem import Rows
from ..solver._profile import ProfileProblem
from ..solver._summand import Summand
from ..tables._labels import row_labels
from ..tables._tracers import holds_tracers
from ..vines import Edge, Vine, VineStructure
from ._copula import CopulaFit, Fit, probability_sample, sample_columns
from ._estimates import Band
from ._file import Entries, ModelDescription, to_json
from ._measures import MEASURES, pair_measures
from ._outcome import Outcome, result_fields
from ._prediction import on_link_scale, predict_parameter
from ._sample import designs_of, fixed_by_name, is_by_parameter, term_slices

if TYPE_CHECKING:
    import pandas as pd

# This is how a title describes each method of fitting.
METHODS = {"stepwise": "tree by tree", "ml": "by joint maximum likelihood"}
# A message names at most this many edges, and counts the rest.
_MOST_NAMED = 6


class EdgeRecord(NamedTuple):
    """This is what a fit keeps of an edge beside its parameters."""

    gain: float  # its log-likelihood, less that of independence
    has_failed: bool  # no family could be fitted, so it is taken as independent
    typical: tuple[float, ...]  # its link-scale parameters, each at its median over the rows


def abridged(labels: Sequence[str]) -> str:
    """Join the first few edges' labels by semicolons, and say how many more there are."""
    more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    return "; ".join(labels[:_MOST_NAMED]) + more


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VineFit(CopulaFit):
    """This is the result of ``fit_vine``. Its covariance is worked out when it is first needed.

    Attributes:
        params: Each edge's parameters in turn, under ``names`` such as "a,b|c.rho".
        loglik: The log-likelihood at the estimate.
        n: The sum of the rows' weights.
        status: How the search for the optimum ended; ``message`` says it in words.
        cov_type: The kind of covariance behind ``cov`` and ``se``.
        iterations: The number of Newton steps.
        n_dropped: The number of rows left out for missing values.
        columns: The names of the coordinates.
        method: "stepwise" if it was fitted tree by tree, or "ml" if by joint maximum likelihood.
    """

    method: str
    _model: VineLikelihood  # the structure, and each edge's family
    _records: tuple[EdgeRecord, ...]

    @property
    def family(self) -> str:
        """Return "vine"; ``edges`` has each pair's family."""
        return "vine"

    @property
    def structure(self) -> VineStructure:
        """Return the trees, with the columns' names."""
        return self._model.structure

    @cached_property
    def _labels(self) -> list[str]:
        """Return each edge's label, such as "a,b|c"."""
        return [edge.label(self.columns) for edge in self.structure.edges]

    @cached_property
    def _parts(self) -> list[slice]:
        """Return where each edge's entries of ``params`` lie."""
        return self._model.coefficient_slices([term.width for term in self._fitted.terms])

    def _edge_status(self, index: int) -> Status:
        """Return how one edge's fit ended."""
        if self._records[index].has_failed:
            return Status.FAILED
        return Status.BOUNDARY if self._fitted.undetermined[self._parts[index]].any() else Status.CONVERGED

    @property
    def edges(self) -> "pd.DataFrame":
        """Return a row for each edge. With covariates, tau and the tail indices are those at the median parameters."""
        import pandas as pd

        pairs = self._model.pairs
        terms_by_edge = [self._fitted.terms[part] for part in self._model.predictor_slices]
        typical_predictors = [np.array(record.typical) for record in self._records]
        measures = pair_measures([pair.family for pair in pairs], typical_predictors)
        columns = {
            "tree": [len(edge.given) + 1 for edge in self.structure.edges],
            "family": [pair.family.name for pair in pairs],
            **dict(zip(MEASURES, measures.T, strict=True)),
            "loglik": [record.gain for record in self._records],
            "edf": [float(sum(term.edf for term in terms)) for terms in terms_by_edge],
            "covariates": [bool(pair.regressed) for pair in pairs],
            "status": [self._edge_status(index).value for index in range(len(pairs))],
        }
        return pd.DataFrame(columns, pd.Index(self._labels, name="edge"))

    def _edge_fit(self, index: int) -> Fit:
        """Return one edge as a ``Fit`` that still has the vine's rows, which serve for its covariates alone."""
        pair = self._model.pairs[index]
        fitted = self._fitted.part(self._model.predictor_slices[index])
        term_by_parameter = dict(zip(pair.likelihood().links(), fitted.terms, strict=True))
        terms = tuple(term._replace(name=name) for name, term in term_by_parameter.items())
        sample = fitted.sample
        if sample is not None:
            sample = sample.with_covariates({name: term.name for name, term in term_by_parameter.items()})
            sample = sample._replace(fixed=fixed_by_name(terms))
        return Fit(
            params=self.params[self._parts[index]],
            loglik=self._records[index].gain,
            n=self.n,
            status=self._edge_status(index),
            cov_type=self.cov_type,
            iterations=self.iterations,
            n_dropped=self.n_dropped,
            columns=_variable_labels(self.structure.edges[index], self.columns),
            _family=pair.family,
            _fitted=replace(fitted, terms=terms, sample=sample),
            _given_findings=(),  # The vine checks its tail as a whole.
        )

    @cached_property
    def edge_fits(self) -> dict[str, Fit]:
        """Return each edge, by its label, as a ``Fit`` to its conditional probabilities with the vine's covariance."""
        fits = [self._edge_fit(index) for index in range(len(self._labels))]
        if self._fitted.sample is not None:
            model, rows = vine_problem(self)
            sites = (site for tree in model.sites(self._fitted.coefficients, rows) for site in tree)
            fits = list(map(_with_conditional_probabilities, fits, sites))
        return dict(zip(self._labels, fits, strict=True))

    def _copula_at(self, values: Sequence[np.ndarray]) -> Vine:
        pair_copulas = (
            pair.family.copula(pair.likelihood().in_family_order(values[part]), 2)
            for pair, part in zip(self._model.pairs, self._model.predictor_slices, strict=True)
        )
        return Vine(self.structure, [[next(pair_copulas) for _ in tree] for tree in self.structure.trees])

    @overload
    def predict(
        self,
        X_new: NewCovariates | None = ...,
        level: None = ...,
        scale: PredictionScale = ...,
        *,
        parameter: None = ...,
    ) -> "pd.DataFrame": ...

    @overload
    def predict(
        self,
        X_new: NewCovariates | None = ...,
        level: float = ...,
        scale: PredictionScale = ...,
        *,
        parameter: None = ...,
    ) -> "Band[pd.DataFrame]": ...

    @overload
    def predict(
        self, X_new: NewCovariates | None = ..., level: None = ..., scale: PredictionScale = ..., *, parameter: str
    ) -> np.ndarray: ...

    @overload
    def predict(
        self, X_new: NewCovariates | None = ..., level: float = ..., scale: PredictionScale = ..., *, parameter: str
    ) -> Band: ...

    @reports_new_levels_once
    @without_checks
    def predict(
        self,
        X_new: NewCovariates | None = None,
        level: float | None = None,
        scale: PredictionScale = "tau",
        *,
        parameter: str | None = None,
    ) -> "pd.DataFrame | Band[pd.DataFrame] | np.ndarray | Band":
        """Predict each edge's Kendall's tau, or one parameter, at each row.

        Args:
            X_new: The covariates, by default those of the fitted rows. For the taus they must be one data frame.
            level: A confidence level such as 0.95, to get pointwise limits too.
            scale: "link" for a named parameter's link scale. Otherwise that is on its natural scale.
            parameter: The name of an edge's parameter to predict in place of the taus, such as "a,b.rho".

        Returns:
            A data frame with a column for each edge, or for a ``parameter`` an array; with a ``level``, a ``Band``
            of them. Under a JAX transformation, a dict of arrays by edge takes the place of a data frame.

        Raises:
            ValueError: If the covariates are not the model's, the parameter is unknown, or another scale than "tau"
                is asked for without a parameter.
        """
        one_of("scale", scale, ("parameter", "link", "tau"))
        if parameter is not None:
            return predict_parameter(self, parameter, X_new, level, on_link_scale if scale == "link" else None)
        if scale != "tau":
            raise ValueError(f"A vine's families have unlike parameters, so scale={scale!r} needs a parameter's name.")
        frames = self._tau_frames(X_new, level)
        return frames[0] if level is None else Band(*frames)

    def _predicted_rows(self, X_new: NewCovariates | None) -> "tuple[int, pd.Index[Any] | None]":
        """Return the number of rows of a prediction, and their labels if they have any."""
        designs = designs_of(self._fitted.terms)
        if is_by_parameter(X_new, designs):
            raise ValueError("Give a vine's covariates as one data frame, or name a parameter.")
        if X_new is not None:
            return count_rows(X_new), row_labels(X_new)
        if designs:
            sample = self._fitted.training("Without new covariates, this")
            return len(sample.weights), sample.labels
        return 1, None

    def _tau_frames(self, X_new: NewCovariates | None, level: float | None) -> "list[pd.DataFrame]":
        """Return a frame of the edges' taus, followed with a level by one for each of their two limits.

        A frame cannot hold tracers, so under a trace each is a dict with the same columns.
        """
        import pandas as pd

        rows, labels = self._predicted_rows(X_new)
        frame_count = 1 if level is None else len(Band._fields)
        library: ArrayLibrary = jnp if holds_tracers(X_new) or under_trace(()) else np
        by_edge = []
        for index, pair in enumerate(self._model.pairs):
            prediction: Real = np.zeros(frame_count)  # An independent edge keeps these.
            if pair.family.links(2):
                prediction = self._edge_fit(index).predict(X_new if pair.regressed else None, level, "tau")
            by_frame = library.asarray(prediction, float).reshape(frame_count, -1)
            by_edge.append(library.broadcast_to(by_frame, (frame_count, rows)))
        taus = library.stack(by_edge, axis=-1) if by_edge else library.zeros((frame_count, rows, 0))
        if library is jnp:
            return [cast("pd.DataFrame", dict(zip(self._labels, values.T, strict=True))) for values in taus]
        return [pd.DataFrame(values, labels, pd.Index(self._labels, name="edge")) for values in taus]

    def row_logliks(self) -> np.ndarray:
        model, rows = vine_problem(self)
        return model.row_gains(self._fitted.coefficients, rows) + independent_log_likelihoods(rows.data, self.dim)

    def _summands(self) -> list[Summand]:
        return vine_summands(*vine_problem(self))

    def _profile_on(self, logits: np.ndarray, intervals: int, position: int) -> ProfileProblem:
        if self.method == "ml":
            raise ValueError(
                "A vine by joint maximum likelihood has no profiles, as each point would fit all of its edges again. "
                "Use Wald's intervals, or the profiles of method='stepwise'."
            )
        model = self._fitted
        rows = model.training("This").rows(logits, model.terms).with_penalty(model.penalty)
        sites = (site for tree in self._model.sites(model.coefficients, rows) for site in tree)
        site = next(site for site in sites if position < site.part.stop)
        maximise = partial(solve, site.likelihood)
        return ProfileProblem(
            maximise, site.likelihood.links(), site.rows, site.coefficients, position - site.part.start
        )

    def _title(self) -> str:
        return f"vine copula of {self._shown_columns()}, fitted {METHODS[self.method]}"

    def _boundary_clauses(self) -> list[str]:
        """Name the edges that are on a boundary, since their parameters may be too many to name."""
        labels = [label for index, label in enumerate(self._labels) if self._edge_status(index) is Status.BOUNDARY]
        return [f"a parameter is at a limit of its range in {abridged(labels)}"] if labels else []

    def _leading_tables(self) -> tuple[list[Table], Collection[int]]:
        """Open the summary with a table of the edges, which shows all constants."""
        terms = self._fitted.terms
        se = self.se
        cells = []
        constants = []
        for term, part in zip(terms, term_slices(terms), strict=True):
            parameter = term.name.rpartition(".")[2]
            if term.design is None:
                error = "fixed" if term.fixed else f"{se[part.start]:.2g}"
                cells.append(f"{parameter} {self.params[part.start]:.4g} ({error})")
                constants.append(part.start)
            else:
                cells.append(f"{parameter} varies")
        edges = zip(self._labels, self.edges.itertuples(), self._model.predictor_slices, strict=True)
        rows = [
            [label, str(edge.tree), edge.family, f"{edge.tau:.3f}", f"{edge.loglik:.2f}", ", ".join(cells[part])]
            for label, edge, part in edges
        ]
        return [Table(["edge", "tree", "family", "tau", "loglik", "estimates (se)"], rows)], constants

    def _description(self) -> Entries:
        edges = [
            {
                "family": pair.family.name,
                "gain": to_json(record.gain),
                "has_failed": record.has_failed,
                "typical": to_json(record.typical),
            }
            for pair, record in zip(self._model.pairs, self._records, strict=True)
        ]
        return {
            "kind": "vine",
            "columns": list(self.columns),
            "method": self.method,
            "trees": [[[int(edge.first), int(edge.second)] for edge in tree] for tree in self.structure.trees],
            "order": list(map(int, self.structure.order)),
            "edges": edges,
        }

    @classmethod
    def _read_description(cls, entries: Entries, regressed: Collection[str]) -> ModelDescription:
        columns = tuple(map(str, entries["columns"]))
        structure = VineStructure(entries["trees"], order=entries["order"], names=columns)
        pairs = []
        records = []
        for edge, stored in zip(structure.edges, entries["edges"], strict=True):
            family = resolve_family(stored["family"])
            label = edge.label(columns)
            pairs.append(PairModel(family, tuple(name for name in family.links(2) if f"{label}.{name}" in regressed)))
            typical = np.array(stored["typical"], float).reshape(len(family.links(2)))
            records.append(EdgeRecord(float(stored["gain"]), bool(stored["has_failed"]), tuple(typical.tolist())))
        one_of("its method", entries["method"], tuple(METHODS))
        model = VineLikelihood(structure, tuple(pairs))
        fields = {"columns": columns, "method": entries["method"], "_model": model, "_records": tuple(records)}
        return ModelDescription(fields, model.links())


def _variable_labels(edge: Edge, names: Sequence[str]) -> tuple[str, ...]:
    """Return the names of an edge's two conditional variables, such as "a|c" and "b|c"."""
    given = f"|{','.join(names[column] for column in edge.given)}" if edge.given else ""
    return names[edge.first] + given, names[edge.second] + given


def _with_conditional_probabilities(fit: Fit, site: Site) -> Fit:
    """Return an edge's fit with the probabilities that reach the edge as its sample, and with their log-likelihood."""
    limits = np.stack([logits[[0, -1]] for logits in site.inputs], axis=-1)
    sample = probability_sample(fit._fitted.training("This"), limits)._replace(columns=fit.columns)
    # So far ``loglik`` is the gain over independence, whose own log-likelihood is that of the intervals' widths.
    data, _ = sample_columns(sample)
    independent_loglik = float(independent_log_likelihoods(data, 2) @ sample.weights)
    return replace(fit, loglik=fit.loglik + independent_loglik, _fitted=replace(fit._fitted, sample=sample))


def vine_problem(fit: VineFit) -> tuple[VineLikelihood, Rows]:
    """Return the likelihood to which the fit's coefficients were fitted, and its rows."""
    sample = fit._fitted.training("This")
    data, _ = sample_columns(sample)
    return fit._model, sample.rows(data, fit._fitted.terms)


def vine_result(outcome: Outcome, model: VineLikelihood, records: Sequence[EdgeRecord], method: str) -> VineFit:
    """Turn the outcome of fitting a vine into its result."""
    columns = model.structure.names or ()
    return VineFit(**result_fields(outcome), columns=columns, method=method, _model=model, _records=tuple(records))
