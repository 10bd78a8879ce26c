"""This module holds what ``study`` returns, and summarises it with Monte Carlo errors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np

from ..base._display import Summarised, Summary, Table
from ..base._types import Criterion
from ..results._batch import BatchFit, count_statuses
from ..results._estimates import COVARIANCES, normal_score
from ..results._summary import fixed_notes
from ..solver._newton import Status
from ._monte_carlo_result import mean_and_error

if TYPE_CHECKING:
    import pandas as pd

StudyMargins: TypeAlias = Literal["known", "ranks", "fitted"]
MEASURES = ("bias", "variance", "asymptotic_variance", "mse", "coverage")


class StudyDetails(NamedTuple):
    """This is what a study has beyond its fits, if it had a list of candidates or was fitted on the host."""

    candidates: "tuple[tuple[str, Study], ...]" = ()
    selected: np.ndarray | None = None
    criterion: Criterion = "aic"
    failures: tuple[tuple[int, str], ...] = ()
    design_notes: tuple[str, ...] = ()
    replicate_notes: tuple[str, ...] = ()  # These tell of the replicates' exceptions and warnings.


_NO_DETAILS = StudyDetails()


@dataclass(frozen=True, eq=False, repr=False)
class Study(Summarised):
    """This holds the fits to all replicates of one design, and the truth that they estimate.

    With several candidates, ``truth``, ``fits`` and the arrays are those of the true one if it is among them, and
    otherwise of the first. The summary and the frame show them all.

    Attributes:
        family: The name of the true family or law, or the true joint model in words.
        n: The number of rows of each replicate.
        dim: The number of columns.
        margins: "known", "ranks" if rank pseudo-observations were fitted, or "fitted" if laws were.
        truth: The true value of each parameter. For a wrong family, it is the value that its estimates tend to.
        fits: All that ``fit_batch`` would give for the replicates.
        details: What the summary and the properties on selection and failures are made from.
    """

    family: str
    n: int
    dim: int
    margins: StudyMargins
    truth: np.ndarray
    fits: BatchFit
    details: StudyDetails = _NO_DETAILS

    @property
    def candidates(self) -> "dict[str, Study]":
        """Return the study of each model that was fitted, by its name. They all saw the same data sets."""
        return dict(self.details.candidates) or {self.fits.family: self}

    @property
    def selected(self) -> np.ndarray:
        """Return the name of the candidate that each replicate selected, which is empty if no fit was usable."""
        if self.details.selected is not None:
            return self.details.selected
        return np.where(np.asarray(self.fits.status_code) <= Status.BOUNDARY.code, self.fits.family, "")

    @property
    def selection_rates(self) -> dict[str, float]:
        """Return the share of all replicates that selected each candidate."""
        return {name: rate for name, (rate, _) in self._selection().items()}

    @property
    def failures(self) -> dict[int, str]:
        """Return the exception of each replicate whose data a fit refused, by the replicate's number."""
        return dict(self.details.failures)

    @property
    def names(self) -> list[str]:
        """Return the name of each column of ``estimates``."""
        return self.fits.names

    @property
    def estimates(self) -> np.ndarray:
        """Return the estimates, of shape (replicates, parameters)."""
        return np.asarray(self.fits.params)

    @property
    def se(self) -> np.ndarray:
        """Return the estimates' standard errors, of shape (replicates, parameters)."""
        return np.asarray(self.fits.se)

    @property
    def converged(self) -> np.ndarray:
        """Return whether each replicate reached an optimum inside the parameters' range."""
        return np.asarray(self.fits.converged)

    @property
    def status(self) -> np.ndarray:
        """Return each replicate's status, as text."""
        return self.fits.status

    def _measures(self, level: float) -> dict[str, np.ndarray]:
        """Return each of ``MEASURES`` and its Monte Carlo error, with a value for each parameter.

        Each measure is the mean of one term for each converged replicate, so its error is that of a mean.
        """
        errors = (self.estimates - self.truth)[self.converged].astype(np.float64)
        se = self.se[self.converged].astype(np.float64)
        count = len(errors)
        if count < 2:
            return {name + suffix: np.full(len(self.truth), np.nan) for name in MEASURES for suffix in ("", "_mcse")}
        is_fixed = np.array([name in self.fits.fixed for name in self.names], bool)  # It has no interval to cover.
        terms_by_measure = {
            "bias": errors,
            "variance": (errors - errors.mean(axis=0)) ** 2 * count / (count - 1),
            "asymptotic_variance": se**2,
            "mse": errors**2,
            "coverage": np.where(np.isnan(errors) | is_fixed, np.nan, np.abs(errors) <= normal_score(level) * se),
        }
        measures = {}
        for name, terms in terms_by_measure.items():
            measures[name], measures[f"{name}_mcse"] = mean_and_error(terms)
        return measures

    def _selection(self) -> dict[str, tuple[float, float]]:
        """Return each candidate's selection rate with its Monte Carlo error."""
        rates = {name: mean_and_error(self.selected == name) for name in self.candidates}
        return {name: (float(rate), float(error)) for name, (rate, error) in rates.items()}

    def _counts(self) -> dict[str, int]:
        """Return how many replicates converged, ended on a boundary, and failed."""
        converged = int(self.converged.sum())
        boundary = int(np.sum(self.status == Status.BOUNDARY))
        return {"converged": converged, "boundary": boundary, "failed": len(self.converged) - converged - boundary}

    def _candidates_frame(self, level: float) -> "pd.DataFrame":
        """Return the candidates' frames with their selection rates. One without parameters has a row all the same."""
        import pandas as pd

        frames = {}
        for name, (rate, error) in self._selection().items():
            study = self.candidates[name]
            frame = study.to_frame(level).reindex(study.names or [""])
            frames[name] = frame.assign(**study._counts(), selected=rate, selected_mcse=error)
        return pd.concat(frames, names=["family", "parameter"])

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Return the study's measures as a data frame, with a row for each parameter.

        Args:
            level: The level of the Wald intervals whose coverage is measured.

        Returns:
            A frame with the columns truth, bias, variance, asymptotic_variance, mse and coverage, each measure's Monte
            Carlo error (``*_mcse``), and the counts converged, boundary and failed. The measures are taken over the
            converged replicates, and are NaN if there are fewer than two. With a list of candidates it is indexed by
            family and parameter, and has each family's selection rate as selected and selected_mcse.

        Raises:
            ValueError: If the level is not between 0 and 1.
        """
        import pandas as pd

        if self.details.candidates:
            return self._candidates_frame(level)
        columns = {"truth": self.truth, **self._measures(level), **self._counts()}
        return pd.DataFrame(columns, pd.Index(self.names, name="parameter"))

    def _rows(self, level: float) -> list[list[object]]:
        """Return a summary's row for each parameter: its name, its truth, and each measure with its error."""
        if self.details.candidates:
            by_candidate = ((name, row) for name, study in self.details.candidates for row in study._rows(level))
            return [[f"{name}: {parameter}", *cells] for name, (parameter, *cells) in by_candidate]
        measures = self._measures(level)
        rows = []
        for index, name in enumerate(self.names):
            cells = [f"{measures[key][index]:.3g} ({measures[key + '_mcse'][index]:.1g})" for key in MEASURES]
            rows.append([name, self.truth[index], *cells])
        return rows

    def _selection_rows(self) -> list[list[object]]:
        """Return a summary's row for each candidate of a list: its name, and its selection rate with the error."""
        rates = self._selection() if self.details.candidates else {}
        return [[name, f"{rate:.3f} ({error:.1g})"] for name, (rate, error) in rates.items()]

    def _tables(self, level: float, rows: list[list[object]], selection_rows: list[list[object]]) -> list[Table]:
        """Return a summary's tables, of any selection rates and of the measures."""
        selection = (
            [Table(["", f"selected by {self.details.criterion.upper()}"], selection_rows)] if selection_rows else []
        )
        return [*selection, Table(_header(level), rows)]

    def _title(self) -> str:
        """Return the part of a summary's title that all the studies of a grid share."""
        is_plain = bool(self.details.candidates) or self.fits.family == self.family
        fitted = "" if is_plain else f" fitted as {self.fits.family}"
        margins = "" if self.margins == "fitted" else f", margins {self.margins}"
        return f"{len(self.converged):,} replicates of {self.family}{fitted}{margins}"

    def _notes(self) -> list[str]:
        """Return the notes under a summary that all the studies of a grid share."""
        studies = self.candidates.values()
        names_by_covariance: dict[str, list[str]] = {}
        for name, study in self.candidates.items():
            if len(study.failures) < len(study.converged):
                names_by_covariance.setdefault(study.fits.cov_type, []).append(name)
        notes = ["Measures are over the converged replicates, with Monte Carlo errors in brackets."]
        for kind, names in names_by_covariance.items():
            whose = f" of {', '.join(names)}" if len(names_by_covariance) > 1 else ""
            notes.append(f"Standard errors{whose}: {COVARIANCES[kind]}")
        if any(study.fits.family != self.family for study in studies if study.names):
            subject = "Where the" if self.details.candidates else "The"
            notes.append(
                f"{subject} fitted family is not the true one{',' if self.details.candidates else ':'} "
                "the truth shown is its best fit to 200,000 further rows."
            )
        notes += fixed_notes({name: value for study in studies for name, value in study.fits.fixed.items()})
        return [*notes, *self.details.design_notes]

    def _status_notes(self, prefix: str = "") -> list[str]:
        """Return notes on each candidate of which some replicate did not converge, or warned."""
        notes = []
        for name, study in self.candidates.items():
            label = f"{prefix} {name}".strip() if self.details.candidates else prefix or "Replicates"
            if not study.converged.all() or study.details.replicate_notes:
                notes += [f"{label}: {count_statuses(study.status)}.", *study.details.replicate_notes]
        return notes

    def summary(self, level: float = 0.95) -> Summary:
        """Summarise each parameter's bias, empirical and mean asymptotic variance, mean squared error and coverage.

        Args:
            level: The level of the Wald intervals whose coverage is measured.

        Returns:
            The table as text, with Monte Carlo errors in brackets and a count of how the replicates ended.

        Raises:
            ValueError: If the level is not between 0 and 1.
        """
        of_each = " of each family" if self.details.candidates else ""
        statuses = self._status_notes() or [f"Replicates: {count_statuses(self.status)}{of_each}; none failed."]
        dimension = f", d = {self.dim}" if self.dim > 1 else ""
        tables = self._tables(level, self._rows(level), self._selection_rows())
        return Summary.of_tables(f"{self._title()}{dimension}, n = {self.n:,}", tables, [*self._notes(), *statuses])


def _header(level: float) -> list[str]:
    """Return the headings of a summary's columns."""
    return ["", "truth", "bias", "variance", "asymptotic variance", "MSE", f"{100 * level:g}% coverage"]


class StudyGrid(Summarised, Mapping[tuple[int, int], Study]):
    """This holds the studies of one design at several sizes, as a mapping from ``(dim, n)`` to each ``Study``.

    Args:
        studies: The studies, which should differ only in their dimension and number of rows.
    """

    def __init__(self, studies: list[Study]) -> None:
        """Index the studies by their dimension and number of rows."""
        self._studies = {(study.dim, study.n): study for study in studies}

    def __getitem__(self, dim_and_n: tuple[int, int]) -> Study:
        """Return the study with this dimension and number of rows."""
        return self._studies[dim_and_n]

    def __iter__(self) -> Iterator[tuple[int, int]]:
        """Iterate over the pairs ``(dim, n)``."""
        return iter(self._studies)

    def __len__(self) -> int:
        """Return the number of studies."""
        return len(self._studies)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Return the measures of all the studies as one data frame.

        Args:
            level: The level of the Wald intervals whose coverage is measured.

        Returns:
            The frames of ``Study.to_frame``, with dim and n first in their index.

        Raises:
            ValueError: If the level is not between 0 and 1.
        """
        import pandas as pd

        return pd.concat({key: study.to_frame(level) for key, study in self.items()}, names=["dim", "n"])

    def summary(self, level: float = 0.95) -> Summary:
        """Summarise all the studies in one table, with the columns of ``Study.summary``.

        Args:
            level: The level of the Wald intervals whose coverage is measured.

        Returns:
            The table as text, with a note for each study in which a replicate did not converge.

        Raises:
            ValueError: If the level is not between 0 and 1.
        """
        rows = []
        selection_rows = []
        status_notes = []
        for (dim, n), study in self.items():
            size = f"d={dim} n={n}" if dim > 1 else f"n={n}"
            rows += [[f"{size} {name}", *cells] for name, *cells in study._rows(level)]
            selection_rows += [[f"{size} {name}", *cells] for name, *cells in study._selection_rows()]
            status_notes += study._status_notes(size)
        first = next(iter(self.values()))
        notes = [*first._notes(), *(status_notes or ["Every replicate converged; none failed."])]
        return Summary.of_tables(first._title(), first._tables(level, rows, selection_rows), notes)
