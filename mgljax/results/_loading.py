"""This module holds ``load``, which builds a result from the entries of its file. It runs nothing from the file."""

from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..base._checks import UnknownName, one_of
from ..base._types import PathLike
from ..formulas._design import Design
from ..models._file import damaged, read_model
from ..models._given import GivenModel
from ..models._stored import GIVEN_KIND, read_given
from ..solver._newton import Status
from ..solver._small_sample import SmallSample
from ._copula import Fit
from ._distribution import DistributionFit
from ._estimates import COVARIANCES
from ._file import Entries, lost_directions_from_json
from ._findings import findings_from_json
from ._joint import JointFit
from ._joint_vine import JointVineFit
from ._margin import MarginFit
from ._sample import Fitted, Term, fixed_by_name, terms_of
from ._vine import VineFit

SavedFit: TypeAlias = Fit | VineFit | MarginFit | JointFit | DistributionFit

_CLASS_OF_KIND: dict[str, type[SavedFit]] = {
    "copula": Fit,
    "joint": JointFit,
    "joint_vine": JointVineFit,
    "margin": MarginFit,
    "mgl_distribution": DistributionFit,
    "vine": VineFit,
}
# An entry that is missing, or has the wrong type or shape, shows itself as one of these while the result is built.
_SIGNS_OF_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, SyntaxError, RecursionError, OverflowError)


def _root_of(cov: np.ndarray) -> np.ndarray:
    """Return a root of the covariance that format 1 holds.

    It is taken of the correlations, so that the parameters' units cost no digits. Negative eigenvalues are dropped,
    and each row is then scaled back to its stored standard error.
    """
    if not np.isfinite(cov).all():
        return np.full_like(cov, np.nan)
    se = np.sqrt(np.abs(np.diagonal(cov)))
    scale = np.where(se > 0, se, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(cov / scale / scale[:, None])
    root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))
    return root * (se / np.where(se > 0, np.linalg.norm(root, axis=1), 1.0))[:, None]


def _read_fitted(entries: Entries, version: int, terms: tuple[Term, ...], size: int) -> Fitted:
    """Return the link-scale model, which has so many coefficients and no training data."""
    matrix_shape = (size, -1) if size else (0, 0)
    if version == 1:
        root = _root_of(np.array(entries["cov"], float).reshape(matrix_shape))
    else:
        root = np.array(entries["cov_root"], float).reshape(matrix_shape)
    stored_directions = entries.get("lost_directions")
    small_sample_rows = None
    if "small_sample" in entries:
        rows = [entries["small_sample"][name] for name in SmallSample._fields]
        small_sample_rows = np.array(rows, float).reshape(len(rows), size)
    return Fitted(
        terms,
        np.array(entries["coefficients"], float).reshape(size),
        root,
        np.array(entries["undetermined"], bool).reshape(size),
        sample=None,
        is_root_exact=version > 1 and bool(entries["is_root_exact"]),
        lost=None if stored_directions is None else lost_directions_from_json(stored_directions, size),
        small_sample_rows=small_sample_rows,
        is_adjusted=bool(entries.get("is_adjusted")),
    )


def _rebuild(entries: Entries, version: int) -> SavedFit:
    """Build the result, and check that its parameters are those that the file names."""
    designs = {name: Design.from_json(stored) for name, stored in entries["designs"].items()}
    one_of("its kind", entries["kind"], tuple(_CLASS_OF_KIND))
    one_of("its cov_type", entries["cov_type"], tuple(COVARIANCES))
    one_of("its dtype", entries["dtype"], ("float32", "float64"))
    result_class = _CLASS_OF_KIND[entries["kind"]]
    description = result_class._read_description(entries, designs.keys())
    fixed = {name: float(value) for name, value in entries.get("fixed", {}).items()}
    terms = terms_of(description.links, designs, fixed)
    if fixed_by_name(terms).keys() != fixed.keys():
        raise ValueError("it fixes a parameter that its model lacks")
    size = sum(max(term.width, 1) for term in terms)
    stored_names = entries["names"]
    if len(stored_names) != size:
        raise ValueError(f"it has {len(stored_names)} parameters, but its model now has {size}")
    fit = result_class(
        **description.fields,
        params=np.array(entries["params"], entries["dtype"]).reshape(size),
        loglik=float(entries["loglik"]),
        n=entries["n"] + 0,  # This refuses anything but a number, and keeps a whole one whole.
        status=Status(entries["status"]),
        cov_type=entries["cov_type"],
        iterations=int(entries["iterations"]),
        n_dropped=int(entries["n_dropped"]),
        _fitted=_read_fitted(entries, version, terms, size),
        _notes=tuple(map(str, entries["notes"])),
        _other_parameters=float(entries.get("other_parameters", 0)),
        _given_findings=findings_from_json(entries.get("checks", [])),
    )
    if fit.names != stored_names:
        raise ValueError(f"its parameters are {', '.join(stored_names)}, but its model's are {', '.join(fit.names)}")
    return fit


def _rebuild_given(entries: Entries) -> GivenModel:
    """Build a model that was given by hand, and check that it is a whole one."""
    model = read_given(entries)
    if not isinstance(model, GivenModel):
        raise ValueError(f"it holds a {type(model).__name__}, and no model")
    return model


def is_description(path: PathLike) -> bool:
    """Tell whether a file's name marks it as TOML. Some editors add .txt to any name."""
    return Path(path).name.lower().endswith((".toml", ".toml.txt"))


def model_files(path: Path) -> list[Path]:
    """Return a model's file, and those from which it reads."""
    if not is_description(path):
        return [path]
    from .described._section import Section

    return [path, *Section.of_file(path).files()]


def _load_saved(path: PathLike) -> SavedFit | GivenModel:
    """Read a model that ``save`` wrote."""
    entries, version = read_model(path)
    try:
        if entries["kind"] == GIVEN_KIND:
            return _rebuild_given(entries)
        return _rebuild(entries, version)
    except UnknownName as error:
        raise ValueError(f"{path} needs a family or margin that is not registered. {error}") from None
    except _SIGNS_OF_DAMAGE as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else str(error)
        raise damaged(path, cause) from None


def load(path: PathLike) -> Fit | VineFit | MarginFit | JointFit | DistributionFit | GivenModel:
    """Read a model that ``save`` wrote, or that a TOML file describes. No code in the file is run.

    Args:
        path: The model's JSON file, or a description whose name ends in .toml.

    Returns:
        A fit or a given model, of the class that was saved; ``isinstance`` tells a type checker which. It predicts
        and simulates as the original did. It holds no training data, so what needs the fitted rows raises an error.

    Raises:
        ValueError: If the file is damaged, is not a saved model, comes from a newer release, or needs a family or a
            margin that is not registered. A mistake in a description is named by its key.
        OSError: If the file cannot be read.

    Examples:
        >>> import mgljax as mj
        >>> claims = mj.datasets.danish(positive=True)
        >>> mj.fit_margin("lognormal", "Contents", data=claims).save("contents.json")
        >>> model = mj.load("contents.json")
        >>> print(type(model).__name__, model.params.round(2))
        MarginFit [-0.55  1.27]
    """
    if not is_description(path):
        return _load_saved(path)
    from .described._model import read_description  # Only a description needs the readers of TOML and of tables.

    return read_description(Path(path), _load_saved)
