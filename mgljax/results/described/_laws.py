"""This module makes the law that one table of a TOML file describes: a line, a count or the size of a claim."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ...base._checks import FINITE, NON_NEGATIVE, POSITIVE, Domain, checked
from ...base._links import domain_of
from ...base._parametric import with_notes
from ...margins import Burr, Empirical, Margin, SciPyLaw
from ...margins._law import Law
from ...margins._registry import resolve_law
from ...margins._scipy_functions import argument_names, family_named
from ...models._compound import Compound
from ...models._joint import Joint
from ...tables._files import Table
from .._estimates import fitted, tail_notes
from .._joint import JointFit
from .._margin import MarginFit
from ._section import READING_OPTIONS, Section, is_number, suggestion

# This reads a saved model. It is passed in, since the module that has it calls this one.
Loader: TypeAlias = Callable[[Path], object]

# Exactly one of these keys says where a law comes from.
_SOURCES = ("law", "file", "scipy", "fit", "count")
_MOMENTS = ("mean", "cv", "sd")
_LOG_LOGISTIC = ("loglogistic", "log_logistic", "log-logistic")


def _by_moments(section: Section, kind: type[Margin], fixed: dict[str, float]) -> Margin:
    """Return the law of this class that has the table's mean, and its cv or its standard deviation."""
    further_names = [name for name in kind._beside_moments if name not in fixed]
    section.allow(("law", *_MOMENTS, *further_names))
    mean = section.number("mean")
    spread_key = section.one_of_keys(("cv", "sd"), section.entries)
    with section.blamed(spread_key):
        spread = checked(spread_key, section.number(spread_key), POSITIVE)
    cv = spread / abs(mean) if spread_key == "sd" and mean else spread
    needed_names = [name for name in further_names if name in section or name not in kind._defaults_beside_moments]
    further = {name: section.number(name) for name in needed_names}
    with section.blamed():
        return kind.from_moments(mean, cv, **further, **fixed)


def _by_constructor(section: Section, kind: type[Margin]) -> Margin:
    """Return the law of this class that has the table's parameters."""
    arguments = inspect.signature(kind).parameters.values()
    has_default = {entry.name: entry.default is not entry.empty for entry in arguments if "VAR" not in entry.kind.name}
    has_default = has_default or dict.fromkeys(kind.links, False)
    # The parameter lam of a law of counts is its mean.
    keys = {name: "mean" if name == "lam" and "mean" in section else name for name in has_default}
    has_moments = kind._match_moments.__qualname__ != Margin._match_moments.__qualname__
    if "mean" in section and "mean" not in keys.values() and has_moments:
        return _by_moments(section, kind, {})
    section.allow(dict.fromkeys(("law", *keys.values(), *(_MOMENTS if has_moments else ()))))
    values = {
        name: section.value(key, int) if name == "trials" else section.number(key)
        for name, key in keys.items()
        if key in section or not has_default[name]
    }
    if "mean" in keys.values():
        with section.blamed("mean"):
            checked("The mean", values["lam"], POSITIVE)
    with section.blamed():
        return kind(**values)


def _flattened(section: Section) -> Section:
    """Return the table with the keys of inner tables joined by dots, as a splice names its parameters."""
    entries: dict[str, object] = {}
    for key, value in section.entries.items():
        inner = _flattened(section.section(key)).entries if isinstance(value, dict) else {"": value}
        entries |= {f"{key}.{name}".removesuffix("."): entry for name, entry in inner.items()}
    return replace(section, entries=entries)


def _composite(section: Section, law: Law) -> Margin:
    """Return a law whose text has settings or parts, such as "hurdle(gamma)", with the parameters that a fit names."""
    if law.has_open_threshold or law.has_open_lower_end:
        example = "spliced(lognormal, gpd, threshold=20)" if law.has_open_threshold else "pareto(loc=10)"
        raise section.error("law", f"without data, this law needs its threshold or lower end, as in {example!r}.")
    section = _flattened(section)
    section.allow(("law", *law.links()))
    with section.blamed():
        return law.build([checked(name, section.number(name), domain_of(link)) for name, link in law.links().items()])


def _named_law(section: Section) -> Margin:
    """Return one of the package's laws, by its parameters or by its moments."""
    text = section.value("law", str)
    if text.lower() in _LOG_LOGISTIC:
        return _by_moments(section, Burr, {"shape": 1.0})
    with section.blamed("law"):
        # A bare binomial law has its trials as a key.
        law = resolve_law("binomial(1)" if text.lower() == "binomial" else text)
    if law.is_empirical:
        raise section.error("law", "for a column of losses, give the keys file and column in place of this.")
    if "(" in text:
        return _composite(section, law)
    return (
        _by_moments(section, law.kind, {}) if "cv" in section or "sd" in section else _by_constructor(section, law.kind)
    )


def _column(section: Section, table: Table, key: str, name: str, domain: Domain) -> np.ndarray:
    """Return a column of numbers, after refusing by its line any that is missing or out of range."""
    with section.blamed(key):
        values = table.frame([name])[name].to_numpy(np.float64)
        bad_rows = np.flatnonzero(~domain.contains(values))
        if len(bad_rows):
            shown = "missing" if np.isnan(values[bad_rows[0]]) else values[bad_rows[0]]
            raise ValueError(
                f"{table.source}, line {table.lines[bad_rows[0]]}: {name} must {domain.description}, "
                f"but it is {shown}. Correct it, or leave the row out."
            )
    return values


def _column_of_losses(section: Section, name: str) -> Margin:
    """Return the empirical law of a file's column, which by default has the line's name."""
    section.allow(("file", "column", "weights", *READING_OPTIONS))
    column = section.value("column", str) if "column" in section else name
    weight_columns = [section.value("weights", str)] if "weights" in section else []
    table = section.table_of_numbers([column, *weight_columns])
    losses = _column(section, table, "column", column, FINITE)
    weights = [_column(section, table, "weights", weight, NON_NEGATIVE) for weight in weight_columns]
    with section.blamed():
        return Empirical(losses, *weights)


def _scipy_law(section: Section) -> Margin:
    """Return the law of SciPy's that the table names, with its arguments."""
    name = section.value("scipy", str)
    with section.blamed("scipy"):
        names = argument_names(family_named(name))
    section.allow(("scipy", *names))
    arguments = {key: section.number(key) for key in names if key in section or key not in ("loc", "scale")}
    with section.blamed():
        return SciPyLaw(name, arguments)


def _notes_of_fit(name: str, fit: MarginFit | JointFit) -> list[str]:
    """Return what a report should say of the fit in the file of this name."""
    notes = [f"The fit in {name} is taken at its estimates, as if they were known.", *tail_notes(fit)]
    if fit.truncated:
        notes.append(f"The fit in {name} saw only losses above bounds, but its law here is ground-up.")
    return notes if fit.converged else [*notes, f"{name}: {fit.message}"]


def saved_model(section: Section, load: Loader) -> Joint:
    """Return the law of raw values in the file that the key fit names."""
    with section.blamed("fit"):
        saved = load(section.file("fit"))
        if isinstance(saved, Joint):
            return saved
        if not isinstance(saved, MarginFit | JointFit):
            raise ValueError("this file holds no margin or joint model. Fit one with laws as --margins.")
        if any(term.design is not None for term in fitted(saved).terms):
            raise ValueError("this fit has covariates, and so another law for each risk. Fit it without them.")
        return with_notes(saved._as_joint(None), _notes_of_fit(section.value("fit", str), saved))


def _fitted_law(section: Section, name: str, load: Loader) -> Margin:
    """Return a saved fit's law. Of a joint model, it is that of the column, which by default has the line's name."""
    section.allow(("fit", "column"))
    model = saved_model(section, load)
    default_column = name if model.dim > 1 else model.columns[0]
    column = section.value("column", str) if "column" in section else default_column
    if column not in model.columns:
        listing = ", ".join(model.columns)
        raise section.error(
            "column", f"the fit has no {column!r}.{suggestion(column, model.columns)} It has {listing}."
        )
    return with_notes(model._laws[model.columns.index(column)], model._notes)


def count_of(section: Section, load: Loader) -> Margin | int:
    """Return the number of claims or its law, which is under the table's key count."""
    if is_number(section.value("count")):
        return section.value("count", int)
    return law_of(section.section("count"), "count", load)


def law_of(section: Section, name: str, load: Loader) -> Margin:
    """Return the law that a table describes, for the line of this name."""
    source = section.one_of_keys(_SOURCES, ("column",))
    if source == "law":
        return _named_law(section)
    if source == "file":
        return _column_of_losses(section, name)
    if source == "scipy":
        return _scipy_law(section)
    if source == "fit":
        return _fitted_law(section, name, load)
    section.allow(("count", "severity"))
    count = count_of(section, load)
    severity = law_of(section.section("severity"), name, load)
    with section.blamed():
        year = Compound(count, severity)
        year.support()  # This refuses claims that can be negative, whose sum is no margin.
    return year
