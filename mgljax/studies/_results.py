"""The results of a study, and their summary with Monte Carlo errors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base._display import Summarised, Summary
from ..results._batch import BatchFit, count_statuses
from ..results._estimates import COVARIANCES, normal_score
from ..solver._newton import Status

if TYPE_CHECKING:
    import pandas as pd

MEASURES = ("bias", "variance", "asymptotic_variance", "mse", "coverage")


@dataclass(frozen=True, eq=False, repr=False)
class Study(Summarised):
    """The replicates of one design. ``fits`` holds all that ``fit_batch`` would give for them."""

    family: str
    n: int
    dim: int
    margins: str
    truth: np.ndarray  # for a wrong family, the value that its estimates tend to
    fits: BatchFit

    @property
    def names(self) -> list[str]:
        """The name of each column of ``estimates``."""
        return self.fits.names

    @property
    def estimates(self) -> np.ndarray:
        """The estimates, of shape (replicates, parameters)."""
        return np.asarray(self.fits.params)

    @property
    def se(self) -> np.ndarray:
        """Their standard errors."""
        return np.asarray(self.fits.se)

    @property
    def converged(self) -> np.ndarray:
        """Which replicates reached an optimum inside the parameters' range."""
        return np.asarray(self.fits.converged)

    @property
    def status(self) -> np.ndarray:
        """Each replicate's status, as text."""
        return self.fits.status

    def _measures(self, level: float) -> dict[str, np.ndarray]:
        """Each measure is a mean over the converged replicates, which also gives its Monte Carlo error."""
        errors, se = (values[self.converged].astype(np.float64) for values in (self.estimates - self.truth, self.se))
        count = len(errors)
        if count < 2:
            return {name + suffix: np.full(len(self.truth), np.nan) for name in MEASURES for suffix in ("", "_mcse")}
        spread = (errors - errors.mean(axis=0)) ** 2 * count / (count - 1)
        covered = np.where(np.isnan(errors), np.nan, np.abs(errors) <= normal_score(level) * se)
        measures: dict[str, np.ndarray] = {}
        for name, terms in zip(MEASURES, (errors, spread, se**2, errors**2, covered), strict=True):
            measures |= {name: terms.mean(axis=0), f"{name}_mcse": terms.std(axis=0, ddof=1) / np.sqrt(count)}
        return measures

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Per parameter: each measure, its Monte Carlo error (``*_mcse``), and how the replicates ended."""
        import pandas as pd

        converged, boundary = int(self.converged.sum()), int(np.sum(self.status == Status.BOUNDARY))
        counts = {"converged": converged, "boundary": boundary, "failed": len(self.converged) - converged - boundary}
        return pd.DataFrame(
            {"truth": self.truth, **self._measures(level), **counts}, pd.Index(self.names, name="parameter")
        )

    def _rows(self, level: float) -> list[list[Any]]:
        measures = self._measures(level)
        return [
            [
                name,
                self.truth[k],
                *(f"{measures[measure][k]:.3g} ({measures[measure + '_mcse'][k]:.1g})" for measure in MEASURES),
            ]
            for k, name in enumerate(self.names)
        ]

    def _title(self) -> str:
        fitted = "" if self.fits.family == self.family else f" fitted as {self.fits.family}"
        return f"{len(self.converged):,} replicates of {self.family}{fitted}, margins {self.margins}"

    def _notes(self) -> list[str]:
        wrong = ["The fitted family is not the true one: the truth shown is its best fit to 200,000 further rows."]
        return [
            "Measures are over the converged replicates, with Monte Carlo errors in brackets.",
            f"Standard errors: {COVARIANCES[self.fits.cov_type]}",
            *(wrong if self.fits.family != self.family else []),
        ]

    def summary(self, level: float = 0.95) -> Summary:
        """Bias, empirical and mean asymptotic variance, mean squared error, and the coverage of Wald intervals."""
        ended = f"Replicates: {count_statuses(self.status)}{'; none failed' if self.converged.all() else ''}."
        return Summary.of(
            f"{self._title()}, d = {self.dim}, n = {self.n:,}",
            _header(level),
            self._rows(level),
            [*self._notes(), ended],
        )


def _header(level: float) -> list[str]:
    return ["", "truth", "bias", "variance", "asymptotic variance", "MSE", f"{100 * level:g}% coverage"]


class StudyGrid(Summarised, Mapping[tuple[int, int], Study]):
    """The studies of a grid, by ``(dim, n)``."""

    def __init__(self, studies: list[Study]) -> None:
        self._studies = {(study.dim, study.n): study for study in studies}

    def __getitem__(self, dim_and_n: tuple[int, int]) -> Study:
        return self._studies[dim_and_n]

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Every study's frame, indexed by dim, n and parameter."""
        import pandas as pd

        return pd.concat({key: study.to_frame(level) for key, study in self.items()}, names=["dim", "n"])

    def summary(self, level: float = 0.95) -> Summary:
        """One table of all the studies."""
        rows = [
            [f"d={dim} n={n} {name}", *row] for (dim, n), study in self.items() for name, *row in study._rows(level)
        ]
        ended = [
            f"d={dim} n={n}: {count_statuses(study.status)}."
            for (dim, n), study in self.items()
            if not study.converged.all()
        ]
        first = next(iter(self.values()))
        return Summary.of(
            first._title(),
            _header(level),
            rows,
            [*first._notes(), *(ended or ["Every replicate converged; none failed."])],
        )
