"""This package converts copulas and joint laws to the objects of NumPyro, TensorFlow Probability and pyvinecopulib.

Each library is an extra. Its adapter is a module of the same name, which is imported on first use.
"""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Literal, overload

from ..copulas._copula import Copula
from ..models._joint import Joint

if TYPE_CHECKING:
    from pyvinecopulib import Bicop, Vinecop

    from ..vines import Vine
    from ._numpyro import CopulaDistribution as NumPyroDistribution
    from ._numpyro import JointDistribution as NumPyroJointDistribution
    from ._tfp import CopulaDistribution as TfpDistribution
    from ._tfp import JointDistribution as TfpJointDistribution

__all__ = ["from_pyvinecopulib", "to_numpyro", "to_pyvinecopulib", "to_tfp"]

_Extra = Literal["numpyro", "pyvinecopulib", "tfp"]


def _adapter_for(extra: _Extra) -> ModuleType:
    """Import and return the adapter of a library, or say how to install that library."""
    try:
        return import_module(f"._{extra}", __name__)
    except ImportError as error:
        raise ImportError(
            f"This needs the {extra} extra ({error}). Install it with: pip install 'mgljax[{extra}]'"
        ) from error


def _require_copula_or_joint(extra: _Extra, model: object) -> None:
    """Refuse anything but a copula or a ``Joint``, such as the fit that holds one."""
    if not isinstance(model, Copula | Joint):
        raise TypeError(
            f"to_{extra} takes a copula or a Joint, such as fit.copula() or fit.model(), "
            f"but it was given a {type(model).__name__}."
        )


@overload
def to_numpyro(copula: Copula) -> "NumPyroDistribution": ...
@overload
def to_numpyro(copula: Joint) -> "NumPyroJointDistribution": ...
def to_numpyro(copula: Copula | Joint) -> "NumPyroDistribution | NumPyroJointDistribution":
    """Return a copula as a NumPyro distribution on the unit cube, or a ``Joint`` as one of raw values.

    Args:
        copula: Any copula or ``Joint``. Its parameters may be arrays, or the traced values of a NumPyro model.

    Returns:
        A distribution with ``log_prob``, ``cdf`` and ``sample``, whose batch shape is that of the parameters.

    Raises:
        TypeError: If it is given anything else.
        ImportError: If the extra ``mgljax[numpyro]`` is not installed.
    """
    _require_copula_or_joint("numpyro", copula)
    adapter = _adapter_for("numpyro")
    return adapter.JointDistribution(copula) if isinstance(copula, Joint) else adapter.CopulaDistribution(copula)


@overload
def to_tfp(copula: Copula) -> "TfpDistribution": ...
@overload
def to_tfp(copula: Joint) -> "TfpJointDistribution": ...
def to_tfp(copula: Copula | Joint) -> "TfpDistribution | TfpJointDistribution":
    """Return a copula or a ``Joint`` as a distribution of TensorFlow Probability's JAX substrate.

    Args:
        copula: Any copula or ``Joint``. Its parameters may be arrays.

    Returns:
        A distribution with ``log_prob``, ``cdf`` and ``sample``, whose batch shape is that of the parameters.

    Raises:
        TypeError: If it is given anything else.
        ImportError: If the extra ``mgljax[tfp]`` is not installed.
    """
    _require_copula_or_joint("tfp", copula)
    adapter = _adapter_for("tfp")
    return adapter.JointDistribution(copula) if isinstance(copula, Joint) else adapter.CopulaDistribution(copula)


@overload
def from_pyvinecopulib(model: "Vinecop") -> "Vine": ...
@overload
def from_pyvinecopulib(model: "Bicop") -> Copula: ...
def from_pyvinecopulib(model: "Bicop | Vinecop") -> Copula:
    """Return a pyvinecopulib ``Vinecop`` as a ``Vine``, or a ``Bicop`` as a pair copula.

    Here it is the data that are discrete, not the model: give their left limits as ``u_lower``.

    Args:
        model: The model, whose families must be parametric.

    Returns:
        The copula that has the same density.

    Raises:
        TypeError: If the model is neither a ``Vinecop`` nor a ``Bicop``.
        ValueError: If a pair has a family that mgljax lacks, or parameters outside its range here.
        ImportError: If the extra ``mgljax[pyvinecopulib]`` is not installed.
    """
    return _adapter_for("pyvinecopulib").import_model(model)


@overload
def to_pyvinecopulib(copula: "Vine", var_types: Sequence[str] | None = None) -> "Vinecop": ...
@overload
def to_pyvinecopulib(copula: Copula, var_types: Sequence[str] | None = None) -> "Bicop | Vinecop": ...
def to_pyvinecopulib(copula: Copula, var_types: Sequence[str] | None = None) -> "Bicop | Vinecop":
    """Return a ``Vine`` as a pyvinecopulib ``Vinecop``, or a pair copula as a ``Bicop``.

    Args:
        copula: A vine or a pair, of families that both libraries have, with one value for each parameter.
        var_types: For each variable, "c" if it is continuous or "d" if it is discrete. By default all are continuous.

    Returns:
        The model that has the same density.

    Raises:
        TypeError: If it is given anything but a copula.
        ValueError: If the copula is neither a vine nor a pair, pyvinecopulib lacks a pair's family or cannot take its
            parameters, or ``var_types`` does not have one "c" or "d" for each variable.
        ImportError: If the extra ``mgljax[pyvinecopulib]`` is not installed.
    """
    if not isinstance(copula, Copula):
        raise TypeError(
            f"to_pyvinecopulib takes a copula, such as fit.copula(), but it was given a {type(copula).__name__}."
        )
    return _adapter_for("pyvinecopulib").export_model(copula, var_types)
