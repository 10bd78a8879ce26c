"""This module fits one model to the replicates of a design on the host, and turns the fits into a ``Study``."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..margins._left_truncated import LeftTruncated
from ..results._batch import BatchFit
from ..solver._newton import Status
from ._candidates import Candidate, Options, true_title
from ._checkpoint import Identity
from ._data_sets import DataSource
from ._fittings import CandidateStudy, Fitting
from ._host_job import FAILURE, WARNINGS, HostJob, Values, count_messages, recorded_warnings, values_in
from ._monte_carlo_result import message_notes
from ._results import Study, StudyDetails, StudyMargins
from ._table import Columns


@dataclass(frozen=True)
class HostFits:
    """This fits a candidate to one data set at a time.

    Attributes:
        source: The data sets.
        candidate: The model that is fitted.
        margins: How the margins are treated.
        options: Further arguments of the entry point, such as ``cov`` and ``fixed``.
        dtype: The precision of the results.
    """

    source: DataSource
    candidate: Candidate
    margins: StudyMargins
    options: Options
    dtype: np.dtype[np.floating]

    def fitting(self, is_one_of_several: bool) -> Fitting:
        """Return the work. Among several, a candidate that suits no replicate is a result and not a mistake."""
        fixable = tuple(self.candidate.fixable(self.source.columns))
        return Fitting(
            self.candidate.name, HostJob(self._replicate, self._identity, is_one_of_several), self._read, fixable
        )

    def _identity(self) -> Identity:
        """Return all that a replicate's fit depends on."""
        fitted = {"fit_family": self.candidate.title, "margins": self.margins, "dtype": self.dtype.name}
        return self.source.identity() | fitted | self.options

    def _replicate(self, replicate: int) -> Values:
        """Draw and fit the replicate with this number."""
        data = self.source.draw(replicate)
        fit = self.candidate.fit(data, self.options | {"progress": False})
        return {
            "params": fit.params,
            "cov": fit.cov,
            "cov_type": str(fit.cov_type),
            "loglik": fit.loglik,
            "aic": fit.aic,
            "bic": fit.bic,
            "status": fit.status.code,
            "iterations": fit.iterations,
            "censored": None if data.censored is None else data.censored.mean(axis=0),
        }

    def _truth(self) -> np.ndarray:
        """Return the true parameters, or for a wrong model those that its estimates tend to, which may be NaN."""
        if self.candidate.truth is not None or not self.candidate.links:
            return np.array(self.candidate.truth or (), np.float64)
        # So many rows may hold a value that the candidate cannot have, and it then has no best fit.
        with suppress(ValueError, NotImplementedError), recorded_warnings():
            fit = self.candidate.fit(self.source.pooled(), self.options | {"cov": "hessian", "progress": False})
            if fit.status in (Status.CONVERGED, Status.BOUNDARY):
                return fit.params
        return np.full(len(self.candidate.links), np.nan)

    def _fits(self, values: Columns, has_raised: np.ndarray) -> BatchFit:
        """Return the replicates' fits as a batch, in which one that raised has failed."""
        count = len(has_raised)
        size = len(self.candidate.links)

        def numbers(name: str, *shape: int) -> np.ndarray:
            return values.get(name, np.full((count, *shape), np.nan)).astype(self.dtype)

        cov = numbers("cov", size, size)
        return BatchFit(
            params=numbers("params", size),
            se=np.sqrt(np.diagonal(cov, axis1=1, axis2=2)),
            cov=cov,
            loglik=numbers("loglik"),
            n=np.full(count, self.source.rows),
            iterations=np.where(has_raised, 0, numbers("iterations")).astype(np.int32),
            status_code=np.where(has_raised, Status.FAILED.code, numbers("status")).astype(np.int32),
            family=self.candidate.title,
            _names=tuple(self.candidate.links),
            _links=tuple(self.candidate.links.values()),
            cov_type=str(max(values.get("cov_type", ["hessian"]))),
            _noun=self.candidate.noun,
            _fixed=tuple(self.options.get("fixed", {}).items()),
        )

    def _design_notes(self, values: Columns) -> list[str]:
        """Return notes on any bound of truncation, and on the share of each column that was censored."""
        notes = []
        if isinstance(self.source.truth, LeftTruncated):
            notes.append(f"Only values above {float(self.source.truth.lower):g} are seen, and the fits allow for that.")
        if "censored" in values:
            shares = zip(self.source.columns, np.nanmean(values["censored"], axis=0), self.source.limits, strict=True)
            parts = [f"{share:.1%} of {column}" for column, share, limit in shares if limit is not None]
            notes.append(f"Censored: {', '.join(parts)}.")
        return notes

    def _read(self, columns: Columns) -> CandidateStudy:
        """Turn the job's results into the study."""
        values = values_in(columns)
        has_raised = columns[FAILURE] != ""
        fits = self._fits(values, has_raised)
        failures = {replicate: columns[FAILURE][replicate] for replicate in np.flatnonzero(has_raised).tolist()}
        # The warning of a fit that did not converge only repeats its status.
        warning_counts = count_messages(columns[WARNINGS][np.asarray(fits.converged)])
        notes = message_notes("failed", count_messages(failures.values())) + message_notes("warned", warning_counts)
        details = StudyDetails(
            failures=tuple(failures.items()),
            design_notes=tuple(self._design_notes(values)),
            replicate_notes=tuple(notes),
        )
        study = Study(
            family=true_title(self.source, self.margins),
            n=self.source.rows,
            dim=len(self.source.columns),
            margins=self.margins,
            truth=self._truth(),
            fits=fits,
            details=details,
        )
        unknown = np.full(len(has_raised), np.nan)
        return CandidateStudy(study, {"aic": values.get("aic", unknown), "bic": values.get("bic", unknown)})
