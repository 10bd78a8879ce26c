"""This module says how each model that a study fits on the host is fitted, and whether it is the true one.

Each candidate goes through the entry point that a user would call, so that a study measures the user's own estimator.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..base._checks import one_of
from ..base._links import IDENTITY, Link
from ..copulas._copula import Copula
from ..copulas._registry import resolve_family
from ..inference._fit_copula import fit
from ..inference._fit_margin import fit_margin
from ..inference.joint._fit import fit_joint
from ..inference.selection._candidates import is_auto, is_vine
from ..inference.vine._fit import fit_vine
from ..inference.vine._fixed import VineFixed
from ..likelihoods._copula import CopulaLikelihood
from ..margins._law import Law
from ..margins._left_truncated import LeftTruncated
from ..margins._margin import Margin
from ..margins._pseudo_obs import pseudo_obs
from ..margins._registry import resolve_law
from ..models._joint import Joint
from ..results._estimates import Estimates
from ..results._joint import margin_links
from ..vines._structure import VineStructure
from ..vines._vine import Vine
from ._cell import Cell
from ._data_sets import DataSet, DataSource
from ._fittings import NO_CHOICE
from ._results import StudyMargins
from ._true_models import copula_name, law_name, margins_of, true_copula, true_law

# The laws that are fitted to a joint model's columns are one for all, a list, or a dict by column name.
FitMargins: TypeAlias = str | Sequence[str] | Mapping[str, str]
# These are keyword arguments of an entry point, each of its own type.
Options: TypeAlias = dict[str, Any]


class Candidate(NamedTuple):
    """This is one model that is fitted to every replicate.

    Attributes:
        name: The family or the law, by which it is known among the candidates.
        title: The whole model in words.
        links: The link of each entry of a fit's ``params``, by name.
        truth: The true values of those, or None if the model is not the true one.
        fit: It fits a data set, given further options of the entry point.
        noun: What kind of model it is.
    """

    name: str
    title: str
    links: dict[str, Link]
    truth: list[float] | None
    fit: Callable[[DataSet, Options], Estimates]
    noun: str = "copula"

    def fixable(self, columns: Sequence[str]) -> dict[str, list[str]]:
        """Return the entries of ``links`` for which each name in ``fixed`` may stand: its own, or one of each edge."""
        entries_by_name = {name: [name] for name in self.links}
        for entry in VineFixed.of(dict.fromkeys(self.links, 0.0), columns).of_edges if is_vine(self.name) else ():
            entries_by_name.setdefault(entry.name, []).append(entry.key)
        return entries_by_name

    def held(self, fixed: Mapping[str, float], columns: Sequence[str]) -> dict[str, float]:
        """Return those of the fixed values that this model has, in the order of ``links`` and under their names."""
        entries_by_name = self.fixable(columns)
        meant = {entry: value for name, value in fixed.items() for entry in entries_by_name.get(name, ())}
        return {name: fixed.get(name, meant[name]) for name in self.links if name in meant}


class _CopulaPart(NamedTuple):
    """This is a candidate's copula, with the arguments that fix a vine's trees and families."""

    name: str
    links: dict[str, Link]
    truth: list[float] | None
    vine_options: Options


def _true_vine(vine: Vine, columns: tuple[str, ...]) -> _CopulaPart:
    """Return the vine that has the trees of this one, and the family of each of its edges."""
    structure = VineStructure(vine.structure.trees, vine.dim, order=vine.structure.order, names=columns)
    links = {}
    truth = []
    families = {}
    for edge, pair in zip(structure.edges, (pair for tree in vine.pairs for pair in tree), strict=True):
        label = edge.label(columns)
        true_pair = true_copula(pair)
        if true_pair is None:
            raise ValueError(f"The edge {label} has a {type(pair).__name__}, which needs register_family to be fitted.")
        # A pair's full matrix holds its one correlation.
        family = resolve_family(true_pair.family.name.replace("_full", ""))
        pair_links = family.links(2)
        params = dict(zip(pair_links, true_pair.params.values(), strict=True))
        for name in CopulaLikelihood(family, 2, False).links():
            links[f"{label}.{name}"] = pair_links[name]
            truth.append(params[name])
        families[edge.first, edge.second] = family.name
    return _CopulaPart("vine", links, truth, {"families": families, "structure": structure})


def _copula_part(truth: Copula | Cell, name: str | None, columns: tuple[str, ...]) -> _CopulaPart:
    """Return the copula of this name, by default the true one."""
    if isinstance(truth, Vine) and (name is None or is_vine(name)):
        return _true_vine(truth, columns)
    if name is not None and is_vine(name):
        raise ValueError(NO_CHOICE.format(name))
    if isinstance(truth, Cell):
        family = truth.experiment.true.family if name is None else resolve_family(name)
        covariate_names = truth.design.names if truth.design and family.links(2) else ()
        links = CopulaLikelihood(family, truth.dim, bool(covariate_names)).links()
        if covariate_names:
            links = dict.fromkeys(covariate_names, IDENTITY) | dict(list(links.items())[1:])
        is_true = family == truth.experiment.true.family
        return _CopulaPart(family.name, links, truth.params.tolist() if is_true else None, {})
    given = true_copula(truth)
    if name is None and given is None:
        raise ValueError(f"{type(truth).__name__} is no registered family. Give fit_family, or use register_family.")
    family = resolve_family(name or copula_name(truth))
    family.check_dim(truth.dim)
    links = CopulaLikelihood(family, truth.dim, False).links()
    if given is None or given.family != family:
        return _CopulaPart(family.name, links, None, {})
    return _CopulaPart(family.name, links, [given.params[parameter] for parameter in links], {})


def _fit_copula(
    part: _CopulaPart, columns: tuple[str, ...], fits_ranks: bool, data: DataSet, options: Options
) -> Estimates:
    """Fit a copula or a vine to probabilities, or to the ranks of any values."""

    def named(values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(columns, values.T, strict=True))

    arguments: Options = {"u": named(data.values)}
    if fits_ranks:
        # The values at a fixed limit share the top ranks, and so cover the interval above all others.
        arguments = {"u": pseudo_obs(named(data.values)), "ties": "auto" if data.censored is None else "intervals"}
    elif data.censored is not None:
        arguments = {"u": named(np.where(data.censored, 1.0, data.values)), "u_lower": named(data.values)}
    if part.vine_options:
        return fit_vine(**arguments, **part.vine_options, **options)
    if part.links and data.covariates is not None:  # The first names are those of the covariates.
        arguments["X"] = dict(zip(part.links, data.covariates.T, strict=False))
    result: Estimates = fit(part.name, **arguments, **options)
    return result


def _copula_candidate(truth: Copula | Cell, name: str | None, columns: tuple[str, ...], fits_ranks: bool) -> Candidate:
    """Return the candidate that is a copula alone. Without a name it is the true one."""
    part = _copula_part(truth, name, columns)
    return Candidate(part.name, part.name, part.links, part.truth, partial(_fit_copula, part, columns, fits_ranks))


def _law_and_truth(margin: Margin, name: str | None, argument: str) -> tuple[Law, list[float] | None]:
    """Return the law of this name, by default the margin's, and its true parameters if it is the margin's."""
    given = true_law(margin)
    if name is None and given is None:
        raise ValueError(f"A {type(margin).__name__} is no law that can be fitted. Name one as {argument}.")
    if name is not None and is_auto(name):
        raise ValueError(NO_CHOICE.format(name))
    law = resolve_law(name or law_name(margin))
    return law, given.params if given is not None and str(given.law) == str(law) else None


def _ground_up(margin: Margin) -> Margin:
    """Return the law that a fit estimates from this one's draws. For a law above a bound, that is the whole law."""
    return margin.law if isinstance(margin, LeftTruncated) else margin


def _law_candidate(truth: Margin, name: str | None) -> Candidate:
    """Return the candidate that is the law of this name, by default the true one."""
    law, params = _law_and_truth(_ground_up(truth), name, "fit_family")
    if not law.links():
        raise ValueError(f"The {law} law has no parameter to study. Give another as fit_family.")
    bound = float(truth.lower) if isinstance(truth, LeftTruncated) else None

    def fit_law(data: DataSet, options: Options) -> Estimates:
        censored = None if data.censored is None else data.censored[:, 0]
        return fit_margin(str(law), data.values[:, 0], censored=censored, truncated=bound, **options)

    return Candidate(str(law), str(law), law.links(), params, fit_law, "law")


def _names_by_column(fit_margins: FitMargins | None, columns: tuple[str, ...]) -> list[str | None]:
    """Return the name of the law that is fitted to each column, or None for the true one."""
    if isinstance(fit_margins, Mapping):
        for column in fit_margins:
            one_of("A column in fit_margins", column, columns)
        return [fit_margins.get(column) for column in columns]
    if fit_margins is None or isinstance(fit_margins, str):
        return [fit_margins] * len(columns)
    if len(fit_margins) != len(columns):
        raise ValueError(
            f"fit_margins must have one law, or one for each of {len(columns)} columns, not {len(fit_margins)}."
        )
    return list(fit_margins)


def _joint_title(copula: str, columns: Sequence[str], laws: Sequence[str]) -> str:
    """Return a joint model in words, from the names of its copula and its laws."""
    return f"{copula} with {', '.join(f'{column} ~ {law}' for column, law in zip(columns, laws, strict=True))}"


def _joint_candidate(truth: Joint, name: str | None, fit_margins: FitMargins | None) -> Candidate:
    """Return the candidate that has the copula of this name and these laws, which are by default the true ones."""
    assert truth.copula is not None
    columns = truth.columns
    copula = _copula_part(truth.copula, name, columns)
    margins = zip(margins_of(truth), _names_by_column(fit_margins, columns), strict=True)
    laws, margin_truths = zip(*(_law_and_truth(margin, law, "fit_margins") for margin, law in margins), strict=True)
    law_names = [str(law) for law in laws]
    parts = [copula.truth, *margin_truths]
    params = None if None in parts else [value for part in parts for value in part or ()]

    def fit_model(data: DataSet, options: Options) -> Estimates:
        y = dict(zip(columns, data.values.T, strict=True))
        return fit_joint(copula.name, y, law_names, censored=data.censored, **copula.vine_options, **options)

    title = _joint_title(copula.name, columns, law_names)
    return Candidate(copula.name, title, copula.links | margin_links(columns, laws), params, fit_model, "model")


def candidate_for(
    source: DataSource, name: str | None, margins: StudyMargins, fit_margins: FitMargins | None
) -> Candidate:
    """Return the model of this name that suits these data sets. Without a name it is the true one."""
    truth = source.truth
    if isinstance(truth, Margin):
        return _law_candidate(truth, name)
    if isinstance(truth, Joint) and margins == "fitted":
        return _joint_candidate(truth, name, fit_margins)
    copula = truth.copula if isinstance(truth, Joint) else truth
    assert copula is not None
    return _copula_candidate(copula, name, source.columns, margins == "ranks")


def true_title(source: DataSource, margins: StudyMargins) -> str:
    """Return in words the true model, or the part of it that is estimated. The true candidate has the same title."""
    truth = source.truth
    if isinstance(truth, Cell):
        return truth.experiment.true.family.name
    if isinstance(truth, Margin):
        return law_name(_ground_up(truth))
    if isinstance(truth, Copula):
        return copula_name(truth)
    assert truth.copula is not None
    if margins == "ranks":
        return copula_name(truth.copula)
    return _joint_title(copula_name(truth.copula), truth.columns, [law_name(law) for law in margins_of(truth)])
