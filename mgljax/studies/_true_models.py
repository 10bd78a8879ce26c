"""This module reads a model that a user gives as a study's truth: which fit would estimate it, and at what values."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base._parametric import batch_shape
from ..copulas._copula import Copula
from ..copulas._registry import REGISTRY as FAMILIES
from ..copulas._registry import Family
from ..copulas.families._elliptical import Elliptical
from ..copulas.families._mgb2 import MGB2
from ..margins._counts import Bernoulli, Binomial
from ..margins._empirical import Empirical
from ..margins._given import as_margin
from ..margins._law import ZERO_RULES, Law
from ..margins._margin import Margin
from ..margins._pareto import GeneralisedPareto, Pareto
from ..margins._registry import REGISTRY as LAWS
from ..margins._right_truncated import Truncated
from ..margins._scipy_functions import Distribution, is_distribution
from ..margins._spliced import Spliced
from ..margins._zero_modified import Hurdle, ZeroInflated, ZeroTruncated
from ..models._joint import Joint
from ..models._mgl_distribution import MGLDistribution
from ..results._copula import CopulaFit
from ..results._distribution import DistributionFit
from ..results._estimates import Estimates, fitted
from ..results._joint import JointFit
from ..results._margin import MarginFit
from ..vines._vine import Vine
from ._fingerprint import Fingerprint

TrueModel: TypeAlias = Copula | Margin | Joint
# A fit stands for its model at the estimates.
TruthLike: TypeAlias = TrueModel | Distribution | MGLDistribution | CopulaFit | MarginFit | JointFit | DistributionFit

_USE_MONTE_CARLO = "Write the experiment as a function for monte_carlo."


class TrueCopula(NamedTuple):
    """This is a copula's family, and its parameters under the names that a fit gives them."""

    family: Family
    params: dict[str, float]


class TrueLaw(NamedTuple):
    """This is a margin's law, and its parameters in the order of a fit's."""

    law: Law
    params: list[float]


def _model_of_fit(fit: Estimates) -> object:
    """Return a fit's model at its estimates."""
    if any(term.design is not None for term in fitted(fit).terms):
        raise ValueError(f"A fit with covariates has another model for each row, and is no truth. {_USE_MONTE_CARLO}")
    if isinstance(fit, JointFit | DistributionFit):
        return fit.model()
    if isinstance(fit, MarginFit):
        return fit.margin()
    return fit.copula() if isinstance(fit, CopulaFit) else fit


def margins_of(model: Joint) -> list[Margin]:
    """Return a joint model's margins in the order of its columns."""
    margins = model.margins
    return list(margins if isinstance(margins, tuple) else margins.values())


def true_model(truth: object) -> TrueModel:
    """Return the copula, the law or the joint model of several columns that a user has given as the truth."""
    model = _model_of_fit(truth) if isinstance(truth, Estimates) else truth
    if isinstance(model, MGLDistribution):
        model = Joint(model.copula(), [model.marginal(column) for column in range(model.dim)])
    if is_distribution(model):
        model = as_margin("family", model)
    if not isinstance(model, Copula | Margin | Joint):
        raise TypeError(
            "family must be a name such as 'survival_mgl', a copula, a vine, a law, a Joint or a fit, "
            f"but it is {truth!r}."
        )
    if batch_shape(model):
        raise ValueError(
            f"The truth must have one value for each parameter, but they have the shape {batch_shape(model)}. "
            f"For a copula regression, give a family's name and beta. {_USE_MONTE_CARLO}"
        )
    return margins_of(model)[0] if isinstance(model, Joint) and model.dim == 1 else model


def column_names(model: TrueModel) -> tuple[str, ...]:
    """Return the names of a model's columns. Where it has none, they are those that a fit would give."""
    if isinstance(model, Joint):
        return model.columns
    if isinstance(model, Margin):
        return ("y",)
    names = model.structure.names if isinstance(model, Vine) else None
    return names or coordinate_names(model.dim)


def coordinate_names(dim: int) -> tuple[str, ...]:
    """Return the names that a fit gives to unnamed columns of probabilities."""
    return tuple(f"u{column + 1}" for column in range(dim))


def true_copula(copula: Copula) -> TrueCopula | None:
    """Return a copula's family and parameters, or None for a vine or a class that is not registered."""
    base = next((name for name, kind in FAMILIES.items() if kind is type(copula)), None)
    if base is None:
        return None
    is_full = isinstance(copula, Elliptical) and not copula.exchangeable
    family = Family(base, type(copula), copula.rotation, is_full)
    names = list(family.links(copula.dim))
    # The entries of a matrix or a vector come first, and each further parameter is an attribute.
    values = []
    if isinstance(copula, Elliptical) and is_full:
        values = np.asarray(copula.corr)[np.triu_indices(copula.dim, 1)].tolist()
    if isinstance(copula, MGB2):
        values = np.asarray(copula.p).tolist()
    values += [float(getattr(copula, name)) for name in names[len(values) :]]
    return TrueCopula(family, dict(zip(names, values, strict=True)))


def _with_zero_rule(margin: Hurdle | ZeroInflated | ZeroTruncated) -> TrueLaw | None:
    """Return what ``true_law`` does, for a margin whose zeros are changed."""
    inner = true_law(margin.law)
    if inner is None or inner.law.zeros:
        return None
    rule = next(name for name, kind in ZERO_RULES.items() if isinstance(margin, kind))
    zero = [] if isinstance(margin, ZeroTruncated) else [float(margin.zero)]
    return TrueLaw(replace(inner.law, zeros=rule), inner.params + zero)


def _spliced(margin: Spliced) -> TrueLaw | None:
    """Return what ``true_law`` does, for a spliced margin."""
    body = true_law(margin.body)
    tail = true_law(margin.tail)
    if body is None or tail is None or tail.law.zeros:
        return None
    law = replace(body.law, upper=margin.threshold, tail=tail.law)
    return TrueLaw(law, [*body.params, *tail.params, float(margin.weight)])


def true_law(margin: Margin) -> TrueLaw | None:
    """Return the law that builds this margin with its parameters, or None if no fit has such a law."""
    if isinstance(margin, Hurdle | ZeroInflated | ZeroTruncated):
        return _with_zero_rule(margin)
    if isinstance(margin, Spliced):
        return _spliced(margin)
    if isinstance(margin, Truncated):
        inner = true_law(margin.law)
        if inner is None or inner.law.nesting:
            return None
        return inner._replace(law=replace(inner.law, upper=margin.upper))
    name = next((name for name, kind in LAWS.items() if kind is type(margin)), None)
    if name is None:
        return None
    loc = float(margin.loc) if isinstance(margin, GeneralisedPareto | Pareto) else 0.0
    trials = margin.trials if isinstance(margin, Binomial) and not isinstance(margin, Bernoulli) else 0
    params = [float(getattr(margin, parameter)) for parameter in margin.links]
    return TrueLaw(Law(name, type(margin), loc=loc, trials=trials), params)


def copula_name(copula: Copula) -> str:
    """Return the name of a copula's family, "vine", or else the name of its class."""
    if isinstance(copula, Vine):
        return "vine"
    truth = true_copula(copula)
    return type(copula).__name__ if truth is None else truth.family.name


def law_name(margin: Margin) -> str:
    """Return the text of a margin's law, or else the name of its class."""
    truth = true_law(margin)
    return type(margin).__name__ if truth is None else str(truth.law)


def described(model: TrueModel) -> object:
    """Return JSON that changes with a model's draws. Where it can, it names nothing that a release might change."""
    if isinstance(model, Joint):
        assert model.copula is not None
        return [described(model.copula), *map(described, margins_of(model))]
    if isinstance(model, Vine):
        pairs = (pair for tree in model.pairs for pair in tree)
        edges = zip(model.structure.edges, pairs, strict=True)
        return [list(map(int, model.structure.order)), *([edge.label(None), described(pair)] for edge, pair in edges)]
    if isinstance(model, Copula):
        copula = true_copula(model)
        if copula is not None:
            return [copula.family.name, *copula.params.values()]
    else:
        law = true_law(model)
        if law is not None and not _has_observed_values(model):
            return [str(law.law), *law.params]
    return Fingerprint("model", model).entries


def _has_observed_values(margin: Margin) -> bool:
    """Return whether a margin, or a part of it, consists of given values, which its parameters do not tell."""
    return isinstance(margin, Empirical) or any(_has_observed_values(getattr(margin, part)) for part in margin._parts)
