"""Fitted models as versioned JSON. Reading a file runs nothing from it."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..base._checks import one_of
from ..copulas._registry import resolve_family
from ..formulas._design import Design
from ..margins._registry import resolve_law
from ..runtime._atomic import write_atomically
from ._copula_fit import Fit
from ._copula_model import CopulaModel
from ._distribution_fit import DistributionFit, DistributionModel
from ._estimates import COVARIANCES, Estimates, Term, term_slices
from ._joint_fit import JointFit, margin_terms
from ._margin_fit import MarginFit
from ._newton import Status

FORMAT, VERSION = "mgljax model", 1
_LARGEST_FILE = 256 << 20


def to_json(values: Any) -> Any:
    """Nested lists of numbers. JSON has no infinity or NaN, so those become text."""
    array = np.asarray(values, np.float64)
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def _checksum(model: Any) -> str:
    return hashlib.sha256(json.dumps(model, sort_keys=True).encode()).hexdigest()


def save(fit: Estimates, path: str | os.PathLike[str]) -> None:
    try:
        designs = {term.name: term.design.to_json() for term in fit._terms if term.design is not None}
        json.dumps(designs, allow_nan=False)
    except (ValueError, TypeError) as error:
        raise ValueError(f"This model cannot be saved: {error}. Compute such a term as a column first.") from None
    model = fit._identity() | {
        "names": fit.names,
        "params": to_json(fit.params),
        "coefficients": to_json(fit._coefficients),
        "cov": to_json(fit._cov),
        "undetermined": fit._undetermined.tolist(),
        "dtype": fit.params.dtype.name,
        "loglik": to_json(fit.loglik),
        "n": fit.n,
        "n_dropped": fit.n_dropped,
        "status": fit.status.value,
        "cov_type": fit.cov_type,
        "iterations": fit.iterations,
        "notes": list(fit._notes),
        "designs": designs,
    }
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"mgljax {__version__}",
        "sha256": _checksum(model),
        "model": model,
    }
    write_atomically(path, (json.dumps(document, indent=1, allow_nan=False) + "\n").encode())


def _rebuild(model: dict[str, Any]) -> Any:
    designs = {name: Design.from_json(stored) for name, stored in model["designs"].items()}
    kind = model["kind"]
    one_of("its kind", kind, ("copula", "joint", "margin", "mgl_distribution"))
    one_of("its cov_type", model["cov_type"], tuple(COVARIANCES))
    one_of("its dtype", model["dtype"], ("float32", "float64"))
    own: dict[str, Any]
    if kind == "margin":
        own = {"column": str(model["column"]), "_law": resolve_law(model["law"])}
        links = own["_law"].links()
    elif kind == "mgl_distribution":
        own = {"columns": tuple(map(str, model["columns"]))}
        links = DistributionModel(len(own["columns"])).links()
    else:
        own = {"columns": tuple(map(str, model["columns"])), "_family": resolve_family(model["family"])}
        dim = len(own["columns"])
        links = CopulaModel(
            own["_family"], dim, int(any(name in designs for name in own["_family"].links(dim)))
        ).links()
    terms = [Term(name, link, designs.get(name)) for name, link in links.items()]
    if kind == "joint":
        own |= {"_laws": tuple(map(resolve_law, model["laws"])), "method": str(model["method"])}
        terms += margin_terms(own["columns"], own["_laws"], designs)

    size = term_slices(terms)[-1].stop
    kinds: dict[str, Any] = {"copula": Fit, "joint": JointFit, "margin": MarginFit, "mgl_distribution": DistributionFit}
    return kinds[kind](
        **own,
        params=np.array(model["params"], model["dtype"]).reshape(size),
        loglik=float(model["loglik"]),
        n=model["n"] + 0,
        status=Status(model["status"]),
        cov_type=model["cov_type"],
        iterations=int(model["iterations"]),
        n_dropped=int(model["n_dropped"]),
        _terms=tuple(terms),
        _coefficients=np.array(model["coefficients"], model["dtype"]).reshape(size),
        _cov=np.array(model["cov"], model["dtype"]).reshape(size, size),
        _undetermined=np.array(model["undetermined"], bool).reshape(size),
        _notes=tuple(map(str, model["notes"])),
    )


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that ``save`` wrote. A damaged file, or one from a newer release, is refused."""
    if Path(path).stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is larger than {_LARGEST_FILE >> 20} MB, so it is not a saved mgljax model.")
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a saved mgljax model: it is not valid JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved mgljax model.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this mgljax can read ({VERSION}). "
            "Upgrade mgljax."
        )
    try:
        one_of("its version", version, (VERSION,))
        fit = _rebuild(document["model"])
        if _checksum(document["model"]) != document["sha256"]:
            raise ValueError("its contents do not match its checksum")
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, SyntaxError, RecursionError) as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged or has been edited, and was not loaded: {cause}.") from None
    return fit
