"""This module checks what a user asks of ``study``, and plans the fits of each candidate at each size.

The modules for models and for fits on the host are imported only by the designs that need them, as they load most of
the package, which takes longer than a small study of a named family.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..base._checks import one_of
from ..base._links import domain_of
from ..base._types import Numbers
from ..copulas._copula import Copula
from ..copulas._registry import REGISTRY as FAMILIES
from ..copulas._registry import Family, resolve_family
from ..inference._explicit import is_explicit
from ..inference._fixed import Taker, require_taker
from ..inference.selection._candidates import is_auto, is_vine
from ..margins._margin import Margin
from ..margins._registry import REGISTRY as LAWS
from ..margins._registry import resolve_law
from ._archive import COLUMNS_FORMAT
from ._cell import Cell, StudyCovariance, StudyCovariates, make_cell, require_rows
from ._checkpoint import Checkpoint
from ._fittings import NO_CHOICE, Fitting, fused_fitting
from ._results import StudyMargins
from ._run import in_first_process

if TYPE_CHECKING:
    from ._candidates import FitMargins
    from ._data_sets import LimitsLike
    from ._true_models import TrueModel, TruthLike

_COVARIANCES_BY_MARGINS = {
    "known": ("hessian", "sandwich"),
    "ranks": ("hessian", "sandwich", "rank"),
    "fitted": ("hessian", "sandwich"),
}


@dataclass(frozen=True)
class NamedTruth:
    """This is a true copula that is given by its family, with the ``beta``, ``params`` and ``X`` of ``study``."""

    family: Family
    beta: Numbers | None
    params: Mapping[str, float]
    X: StudyCovariates | None


def read_truth(
    family: "str | TruthLike", beta: Numbers | None, params: Mapping[str, float] | None, X: StudyCovariates | None
) -> "tuple[NamedTruth | TrueModel, int | None]":
    """Return the truth, and its dimension if it is a model. A copula that a family's name can give is read as that."""
    if isinstance(family, str):
        if is_vine(family):
            raise ValueError("A true vine needs its trees and pairs. Give a Vine, or a fitted one, in place of 'vine'.")
        if family in LAWS and family not in FAMILIES:
            raise ValueError(
                f"{family!r} is a law, and only a copula goes by its name. Give the law itself, as "
                f"mgljax.margins.{LAWS[family].__name__}({', '.join(LAWS[family].links)})."
            )
        return NamedTruth(resolve_family(family), beta, params or {}, X), None
    from ._true_models import true_copula, true_model

    model = true_model(family)
    if beta is not None or params or X is not None:
        raise TypeError("beta, params and X go with a family's name. A model has its parameters already.")
    if isinstance(model, Margin):
        return model, 1
    copula = true_copula(model) if isinstance(model, Copula) else None
    if copula is None:
        return model, model.dim
    # The compiled step draws from the link scale, which does not reach the ends of a parameter's range.
    links = copula.family.links(model.dim)
    is_inside = all(domain_of(links[name]).contains(value) for name, value in copula.params.items())
    return NamedTruth(copula.family, None, copula.params, None) if is_inside else model, model.dim


def checked_margins(truth: "NamedTruth | TrueModel", margins: StudyMargins) -> StudyMargins:
    """Return how the margins are treated. Raw values have their laws fitted, unless ranks are asked for."""
    if isinstance(truth, NamedTruth | Copula):
        one_of("margins", margins, ("known", "ranks"))
        return "ranks" if margins == "ranks" else "known"
    if not is_explicit(margins):
        return "fitted"
    if isinstance(truth, Margin):
        one_of("For a law, margins", margins, ("fitted",))
    if margins == "known":
        raise ValueError("A Joint's margins are 'fitted' or 'ranks'. For known ones, study its copula: model.copula.")
    one_of("For a Joint, margins", margins, ("fitted", "ranks"))
    return margins


@dataclass(frozen=True)
class StudyDesign:
    """This holds the arguments of ``study`` that all the cells of a grid share. It checks them together."""

    truth: "NamedTruth | TrueModel"
    fit_family: str | Sequence[str] | None
    fit_margins: "FitMargins | None"
    margins: StudyMargins
    censored_at: "LimitsLike"
    cov: StudyCovariance
    seed: int
    dtype: np.dtype[np.floating]
    fixed: Mapping[str, float]

    def __post_init__(self) -> None:
        """Refuse options that do not suit the truth."""
        is_joint_fit = self.margins == "fitted" and not isinstance(self.truth, Margin)
        covariances = _COVARIANCES_BY_MARGINS[self.margins] + (("godambe",) if is_joint_fit else ())
        one_of(f"With margins={self.margins!r}, cov", self.cov, covariances)
        if self.fit_margins is not None and not is_joint_fit:
            raise TypeError(
                "fit_margins are the laws that are fitted to a Joint's columns. For one law, use fit_family."
            )
        if not self._names or not all(name is None or isinstance(name, str) for name in self._names):
            raise TypeError(f"fit_family must be a name or a list of names, but it is {self.fit_family!r}.")

    @property
    def is_selecting(self) -> bool:
        """Return whether a list of candidates was given, among which each replicate chooses."""
        return isinstance(self.fit_family, list | tuple | np.ndarray)

    @property
    def _names(self) -> list[str | None]:
        """Return the candidates' names as they were given. None stands for the true one."""
        return list(self.fit_family) if self.is_selecting else [self.fit_family]  # type: ignore[arg-type, list-item]

    def _cell(self, truth: NamedTruth, fitted_family: Family, rows: int, dim: int, fits_ranks: bool) -> Cell:
        """Return the cell in which a named truth is fitted by this family."""
        arguments = (truth.beta, truth.params, truth.X, rows, dim, fits_ranks, self.seed, self.dtype)
        return make_cell(truth.family, fitted_family, *arguments)

    def _fitting(self, rows: int, dim: int, name: str | None) -> Fitting:
        """Return the work for one candidate, by the compiled step if that has its likelihood."""
        truth = self.truth
        if name is not None and (is_auto(name) or (is_vine(name) and isinstance(truth, NamedTruth))):
            raise ValueError(NO_CHOICE.format(name))
        if isinstance(truth, NamedTruth) and self.censored_at is None:
            family = truth.family if name is None else resolve_family(name)
            if family.links(2):
                cell = self._cell(truth, family, rows, dim, self.margins == "ranks").holding(self.fixed)
                return fused_fitting(replace(cell, cov=self.cov if is_explicit(self.cov) else "hessian"))
        from ._candidates import candidate_for
        from ._data_sets import DataSource
        from ._host_fits import HostFits

        drawn = self._cell(truth, truth.family, rows, dim, False) if isinstance(truth, NamedTruth) else truth
        source = DataSource(drawn, rows, self.seed).censored_at(self.censored_at)
        if self.margins == "ranks" and any(isinstance(limit, Margin) for limit in source.limits):
            raise ValueError("Ranks cannot order values that are censored at different limits. Give fixed limits.")
        candidate = candidate_for(source, name, self.margins, self.fit_margins)
        if not (candidate.links or self.is_selecting):
            raise ValueError(f"The {candidate.name} copula has no parameter to study. Give another as fit_family.")
        require_rows(rows, len(candidate.links))
        # Unless the user names a covariance, each kind of fit takes its own default.
        options: dict[str, object] = {"cov": self.cov} if is_explicit(self.cov) else {}
        if held := candidate.held(self.fixed, source.columns):
            options["fixed"] = held
        return HostFits(source, candidate, self.margins, options, self.dtype).fitting(len(self._names) > 1)

    def fittings(self, rows: int, dim: int) -> list[Fitting]:
        """Return the work for each candidate at one sample size and dimension. They all see the same data sets."""
        fittings = [self._fitting(rows, dim, name) for name in self._names]
        require_taker(self.fixed, [Taker(fitting.fixable, None) for fitting in fittings], "any fitted model")
        names = [fitting.name for fitting in fittings]
        if len(set(names)) < len(names):
            raise ValueError(f"fit_family names a candidate twice: {', '.join(names)}.")
        if isinstance(self.truth, Margin) and len({resolve_law(name).has_counts for name in names}) > 1:
            raise ValueError("A probability cannot be compared with a density. Give only laws of counts, or none.")
        return fittings


class CandidateFolders:
    """This is the checkpoint of a cell with several candidates: a manifest that lists them, and a folder for each."""

    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        """Refuse a folder that belongs to other candidates, or to a study of one."""
        self._folder = folder
        self._design: dict[str, object] = {"candidates": sorted(names)}
        in_first_process(lambda: self._checkpoint().digest.encode(), folder)

    def _checkpoint(self) -> Checkpoint:
        """Return the checkpoint that has the manifest, and no replicates."""
        return Checkpoint(self._folder, self._design, COLUMNS_FORMAT)

    def of(self, name: str) -> Path:
        """Return the folder of one candidate."""
        return self._folder / re.sub(r"[^\w.+-]+", "_", name)

    def begin(self) -> None:
        """Write the manifest, unless it exists."""
        if jax.process_index() == 0:
            self._checkpoint().begin()
