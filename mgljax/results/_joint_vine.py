"""A fitted joint model whose copula is a vine."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base._display import Table
from ..copulas._registry import resolve_family
from ..likelihoods._joint import JointLikelihood
from ..likelihoods._margin import MarginLikelihood
from ..likelihoods._vine import VineLikelihood, independent_log_likelihoods
from ._estimates import Identity
from ._joint import JointFit
from ._outcome import Outcome, result_fields
from ._vine import EdgeRecord, VineFit

NO_BOUNDS = (
    "A vine has no formula for the chance that a row exceeds its bounds, which truncated= needs. "
    "Choose a single family, such as survival_mgl."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointVineFit(JointFit):
    """Its ``_family`` is independence, to whose likelihood the vine adds."""

    _model: VineLikelihood
    _records: tuple[EdgeRecord, ...]

    @property
    def family(self) -> str:
        """Always "vine"; ``copula_fit.edges`` has each pair's family."""
        return "vine"

    def _copula_part(self) -> VineFit:
        return VineFit(**self._copula_fields(), method="stepwise", _model=self._model, _records=self._records)

    def predict(
        self, X_new: Any = None, level: float | None = None, scale: str = "tau", *, parameter: str | None = None
    ) -> Any:
        """Each edge's Kendall's tau, as ``VineFit.predict`` gives it; or a ``parameter``, as for ``JointFit``."""
        return super().predict(
            X_new, level, "parameter" if parameter and scale == "tau" else scale, parameter=parameter
        )

    def _row_values(self, values: np.ndarray, flags: np.ndarray, bounds: np.ndarray | None, X_new: Any) -> np.ndarray:
        if bounds is not None:
            raise NotImplementedError(NO_BOUNDS)
        (margins, rows), (copula, *_) = self._margin_rows(values, flags, None, X_new), self._groups()
        own, coefficients = self._fitted.part(copula)[1], self._fitted.coefficients
        independent = JointLikelihood.for_data(self._family, (), margins, rows.data)
        limits = independent.limits(coefficients[own.stop :], rows.part(slice(copula.stop, None), rows.data))
        data = independent.copula_rows(rows, limits).data
        gains = self._model.row_gains(coefficients[own], rows.part(copula, data))
        return np.asarray(gains + independent_log_likelihoods(data, len(margins)) + limits[:, 2].sum(axis=0))

    def _limits(self) -> list[str]:
        vine = self._copula_part()
        return [*vine._limits(), *self._limits_from(len(vine._fitted.terms))]

    def _own_tables(self) -> tuple[list[Table], Collection[int]]:
        return self._copula_part()._own_tables()

    @classmethod
    def _from_identity(cls, model: Mapping[str, Any], regressed: Collection[str]) -> Identity:
        own, links = JointFit._from_identity(model, regressed)
        vine = VineFit._from_identity(model["vine"], regressed)
        return Identity(own | {name: vine.fields[name] for name in ("_model", "_records")}, vine.links | links)

    def _identity(self) -> dict[str, Any]:
        vine = self._copula_part()._identity()
        return super()._identity() | {"kind": "joint_vine", "family": self._family.name, "vine": vine}


def joint_vine_result(
    outcome: Outcome, model: VineLikelihood, records: Sequence[EdgeRecord], margins: Sequence[MarginLikelihood]
) -> JointVineFit:
    return JointVineFit(
        **result_fields(outcome),
        columns=model.structure.names or (),
        method="ifm",
        _family=resolve_family("independence"),
        _laws=tuple(own.law for own in margins),
        _model=model,
        _records=tuple(records),
    )
