"""This module holds ``JointVineFit``, the kind of ``JointFit`` whose copula is a vine."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ..base._display import Table
from ..base._types import NewCovariates, PredictionScale
from ..likelihoods._columns import count_intervals
from ..likelihoods._joint import copula_data, interval_flags, tables_of
from ..likelihoods._margin import MarginLikelihood
from ..likelihoods._traced import joint_vine_summands
from ..likelihoods._vine import VineLikelihood, independent_log_likelihoods
from ..solver._problem import Rows
from ..solver._summand import Summand
from ._estimates import Prediction
from ._file import Entries, ModelDescription
from ._joint import JointFit, read_margins
from ._outcome import Outcome, result_fields
from ._vine import EdgeRecord, VineFit

NO_BOUNDS = (
    "A vine has no formula for the chance that a row exceeds its bounds, which truncated= needs. "
    "Choose a single family, such as survival_mgl."
)
# Earlier releases need a family without parameters in the file's entry "family". This one does not read it.
_FAMILY_FOR_EARLIER_RELEASES = "independence"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointVineFit(JointFit):
    """This is the result of ``fit_joint("vine", ...)``. Its ``copula_fit`` is a ``VineFit``.

    It has no ``_family``. One from a released pickle holds independence there, which nothing reads.

    Attributes:
        _model: The vine's structure, and each edge's family.
        _records: What is kept of each edge beside its parameters.
    """

    _model: VineLikelihood
    _records: tuple[EdgeRecord, ...]

    @property
    def family(self) -> str:
        """Return "vine"; ``copula_fit.edges`` has each pair's family."""
        return "vine"

    def _copula_part(self) -> VineFit:
        return VineFit(**self._copula_fields(), method="stepwise", _model=self._model, _records=self._records)

    def _reported_family(self) -> None:
        return None

    # Users see this class as a JointFit, so it repeats none of the overloads.
    def predict(  # type: ignore[override]
        self,
        X_new: NewCovariates | None = None,
        level: float | None = None,
        scale: PredictionScale = "tau",
        *,
        parameter: str | None = None,
    ) -> Prediction:
        """Predict each edge's Kendall's tau, any parameter, or a column's mean, at each row.

        Args:
            X_new: The covariates, by default those of the fitted rows.
            level: A confidence level such as 0.95, to get pointwise limits too.
            scale: "link" for a named parameter's link scale. Otherwise that is on its natural scale.
            parameter: An edge's parameter such as "a,b.rho", a margin's such as "loss.mu", or a column's name for its
                ground-up mean.

        Returns:
            A data frame with a column for each edge, or for a ``parameter`` an array; with a ``level``, a ``Band``
            of them.

        Raises:
            ValueError: If the covariates are not the model's, or the parameter is unknown or lacks that scale.
        """
        if parameter and scale == "tau":
            scale = "parameter"
        return super().predict(X_new, level, scale, parameter=parameter)

    def _margin_limits(self, margins: Sequence[MarginLikelihood], rows: Rows) -> np.ndarray:
        """Return each margin's lower logit, upper logit and log-density term, with shape (dim, 3, rows)."""
        _, *margin_terms = self._term_groups()
        limits = []
        for margin, terms, table in zip(margins, margin_terms, tables_of(margins, rows.data.T), strict=True):
            coefficients = self._fitted.coefficients[self._fitted.coefficients_of(terms)]
            limits.append(margin.limits(rows.part(terms, table.T).predictors(coefficients), table))
        return np.stack(limits)

    def _row_logliks(
        self, values: np.ndarray, flags: np.ndarray, bounds: np.ndarray | None, X_new: NewCovariates | None
    ) -> np.ndarray:
        """Add the vine's log-likelihood at the margins' probabilities to the margins' own log-densities."""
        if bounds is not None:
            raise NotImplementedError(NO_BOUNDS)
        margins, rows = self._margin_rows(values, flags, None, X_new)
        limits = self._margin_limits(margins, rows)
        data = copula_data(limits, count_intervals(interval_flags(margins, rows.data.T))).T
        vine_terms = self._term_groups()[0]
        coefficients = self._fitted.coefficients[self._fitted.coefficients_of(vine_terms)]
        # The edges' gains are measured from the log-widths of any intervals.
        gains = self._model.row_gains(coefficients, rows.part(vine_terms, data))
        return np.asarray(gains + independent_log_likelihoods(data, len(margins)) + limits[:, 2].sum(axis=0))

    def _summands(self) -> list[Summand]:
        sample = self._fitted.training("This")
        margins, rows = self._margin_rows(sample.values, sample.flags, None, None)
        return joint_vine_summands(self._model, margins, rows._replace(weights=sample.weights))

    def _boundary_clauses(self) -> list[str]:
        """Name the edges that are on a boundary, and then the margins' parameters."""
        vine = self._copula_part()
        return [*vine._boundary_clauses(), *self._boundary_clauses_from(len(vine._fitted.terms))]

    def _leading_tables(self) -> tuple[list[Table], Collection[int]]:
        """Open the summary with the vine's table of edges."""
        return self._copula_part()._leading_tables()

    def _description(self) -> Entries:
        vine = self._copula_part()._description()
        return super()._description() | {"kind": "joint_vine", "family": _FAMILY_FOR_EARLIER_RELEASES, "vine": vine}

    @classmethod
    def _read_description(cls, entries: Entries, regressed: Collection[str]) -> ModelDescription:
        margins = read_margins(entries)
        vine = VineFit._read_description(entries["vine"], regressed)
        vine_fields = {name: vine.fields[name] for name in ("_model", "_records")}
        return ModelDescription(margins.fields | vine_fields, vine.links | margins.links)


def joint_vine_result(
    outcome: Outcome, model: VineLikelihood, records: Sequence[EdgeRecord], margins: Sequence[MarginLikelihood]
) -> JointVineFit:
    """Turn the outcome of fitting margins and then a vine into its result."""
    return JointVineFit(
        **result_fields(outcome),
        columns=model.structure.names or (),
        method="ifm",
        _laws=tuple(margin.law for margin in margins),
        _model=model,
        _records=tuple(records),
    )
