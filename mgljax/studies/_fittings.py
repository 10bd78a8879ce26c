"""This module holds the work of fitting one candidate to a design's replicates, and the choice among candidates.

A family whose likelihood the compiled step has is fitted by that. ``_host_fits`` has the work for any other model.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base._types import Criterion
from ..results._batch import batch_result
from ..solver._newton import Status
from ..solver._problem import BatchEstimate
from ._cell import Cell
from ._fused_job import FusedJob, pooled_fit
from ._results import Study
from ._run import Job
from ._table import Columns

NO_CHOICE = (
    "A study follows the same parameters in every replicate, so it cannot fit {!r}. Give a list of names as "
    "fit_family, for their selection rates, or write the experiment as a function for monte_carlo."
)


class CandidateStudy(NamedTuple):
    """This is a candidate's study, with each replicate's AIC and BIC, by which it competes with the others."""

    study: Study
    criteria: dict[Criterion, np.ndarray]


class Fitting(NamedTuple):
    """This is the work for one candidate: its name, its job, and the function that reads the job's results."""

    name: str
    job: Job
    read: Callable[[Columns], CandidateStudy]
    fixable: tuple[str, ...]  # These are the names in ``fixed`` that mean something to it.


def fused_fitting(cell: Cell) -> Fitting:
    """Return the work of a cell that the compiled step draws and fits."""
    true_model = cell.experiment.true
    fitted_model = cell.experiment.fitted

    def read(columns: Columns) -> CandidateStudy:
        truth = cell.params
        if fitted_model != true_model:
            truth = np.asarray(
                batch_result(fitted_model, cell.design, pooled_fit(cell), cell.rows, cell.fixed).params[0]
            )
        fits = replace(
            batch_result(fitted_model, cell.design, BatchEstimate(**columns), cell.rows, cell.fixed), cov_type=cell.cov
        )
        study = Study(true_model.family.name, cell.rows, cell.dim, cell.margins, truth, fits)
        return CandidateStudy(study, {"aic": np.asarray(fits.aic), "bic": np.asarray(fits.bic)})

    return Fitting(fitted_model.family.name, FusedJob(cell), read, cell.fitted_names)


def with_selection(fitted: dict[str, CandidateStudy], criterion: Criterion) -> Study:
    """Return the study of the true candidate, or else of the first, with all of them and each replicate's choice."""
    candidates = {name: study for name, (study, _) in fitted.items()}
    is_usable = np.array([np.asarray(study.fits.status_code) <= Status.BOUNDARY.code for study in candidates.values()])
    if all(len(study.failures) == len(study.converged) for study in candidates.values()):
        name, study = next(iter(candidates.items()))
        raise ValueError(f"No candidate could be fitted to any replicate. {name} first gave {study.failures[0]}")
    scores = np.where(is_usable, [criteria[criterion] for _, criteria in fitted.values()], np.inf)
    selected = np.where(is_usable.any(axis=0), np.array(list(candidates))[scores.argmin(axis=0)], "")
    true_studies = [study for study in candidates.values() if study.fits.family == study.family]
    leading = (true_studies or list(candidates.values()))[0]
    details = leading.details._replace(candidates=tuple(candidates.items()), selected=selected, criterion=criterion)
    return replace(leading, details=details)
