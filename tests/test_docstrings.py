"""Every public function, class and method explains its arguments and its result, and the examples run."""

import dataclasses
import doctest
import enum
import importlib
import inspect
import re
from functools import cached_property

import public_surface
import pytest

import mgljax as mj
from mgljax.copulas import _registry as families
from mgljax.margins import _registry as laws

ENTRY_POINTS = """compare compare_margins cross_validate fit fit_batch fit_joint fit_margin fit_mgl_distribution
fit_vine load monte_carlo pseudo_obs read_table study""".split()  # noqa: SIM905

CONTRACTS = (mj.Copula, mj.margins.Margin)


def public_objects():
    """Return each public function, class, method and property that the package defines, once, by where it does."""
    objects = {}
    for path in ("mgljax", *(f"mgljax.{name}" for name in public_surface.PACKAGES)):
        module = importlib.import_module(path)
        for item in (getattr(module, name) for name in module.__all__):
            if callable(item):
                objects[f"{item.__module__}.{item.__qualname__}"] = item
            for base in item.__mro__ if inspect.isclass(item) else ():
                members = vars(base) if base.__module__.startswith("mgljax") else {}
                # A member that overrides one of the family's or the law's contract is explained there.
                contract = {name for kind in CONTRACTS if kind in base.__mro__[1:] for name in dir(kind)}
                for name in (name for name in members if not name.startswith("_") and name not in contract):
                    member = getattr(base, name)
                    is_ours = getattr(member, "__module__", "").startswith("mgljax") and inspect.isroutine(member)
                    if is_ours or isinstance(member, property | cached_property):
                        objects[f"{base.__module__}.{base.__qualname__}.{name}"] = member
    return objects


OBJECTS = public_objects()
EXAMPLES = [name for name, item in OBJECTS.items() if ">>>" in (item.__doc__ or "")]


def section(text, title):
    match = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", text, re.MULTILINE)
    return match[1] if match else ""


def entries(text, title):
    return set(re.findall(r"^    \**(\w+):", section(text, title), re.MULTILINE))


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"}


def faults_of_class(kind, text):
    if issubclass(kind, BaseException | enum.Enum):
        return
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    fields = fields or getattr(kind, "_fields", [])
    described = entries(text, "Attributes") | entries(text, "Args")
    if missing := {name for name in fields if not name.startswith("_")} - described:
        yield f"no entry under Attributes for {sorted(missing)}"
    has_constructor = not fields and getattr(kind.__init__, "__module__", "").startswith("mgljax")
    if has_constructor and not inspect.isabstract(kind) and (missing := arguments(kind.__init__) - described):
        yield f"no entry under Args for {sorted(missing)}"
    if kind in (*families.REGISTRY.values(), *laws.REGISTRY.values()) and not section(text, "References"):
        yield "no References"


def faults_of_function(function, text):
    if missing := arguments(function) - entries(text, "Args"):
        yield f"no entry under Args for {sorted(missing)}"
    result = str(inspect.signature(function).return_annotation)
    if result != "None" and not (section(text, "Returns") or section(text, "Yields")):
        yield "no Returns"
    if "-> Any:" in inspect.getsource(function):
        yield "it returns Any"
    if re.search(r"^\s+raise (?!NotImplementedError$)", inspect.getsource(function), re.MULTILINE) and not section(
        text, "Raises"
    ):
        yield "no Raises"


@pytest.mark.parametrize("name", OBJECTS)
def test_a_public_object_is_documented(name):
    item = OBJECTS[name]
    # A method that overrides another without a docstring of its own has that one's.
    text = inspect.getdoc(item.func if isinstance(item, cached_property) else item) or ""
    assert re.fullmatch(r"[A-Z`].*\.", " ".join(text.partition("\n\n")[0].split())), "It must open with a sentence."
    if inspect.isclass(item):
        assert list(faults_of_class(item, text)) == []
    elif callable(item):
        assert list(faults_of_function(item, text)) == []


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_an_entry_point_has_an_example_and_names_its_errors(name):
    text = inspect.getdoc(getattr(mj, name))
    assert ">>>" in section(text, "Examples")
    assert section(text, "Raises")


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(OBJECTS[name]), {}, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example, out=report.append).failed == 0, "".join(report)
