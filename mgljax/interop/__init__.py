"""Copulas as the objects of other libraries. Each library is an extra, imported on first use."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

from ..copulas._copula import Copula

__all__ = ["from_pyvinecopulib", "to_numpyro", "to_pyvinecopulib", "to_tfp"]


def _module(extra: str) -> Any:
    try:
        return import_module(f"._{extra}", __name__)
    except ImportError as error:
        raise ImportError(
            f"This needs the {extra} extra ({error}). Install it with: pip install 'mgljax[{extra}]'"
        ) from error


def _require_copula(extra: str, copula: Copula) -> None:
    if not isinstance(copula, Copula):
        raise TypeError(f"to_{extra} takes a copula, such as fit.copula(), but it was given a {type(copula).__name__}.")


def _adapt(extra: str, copula: Copula) -> Any:
    _require_copula(extra, copula)
    return _module(extra).CopulaDistribution(copula)


def to_numpyro(copula: Copula) -> Any:
    """The copula as a NumPyro distribution on the unit cube, whose batch shape is that of its parameters."""
    return _adapt("numpyro", copula)


def to_tfp(copula: Copula) -> Any:
    """The copula as a distribution of TensorFlow Probability's JAX substrate."""
    return _adapt("tfp", copula)


def from_pyvinecopulib(model: Any) -> Copula:
    """A pyvinecopulib ``Vinecop`` as a ``Vine``, or a ``Bicop`` as a pair. Its families must be parametric.

    Here it is the data that are discrete, not the model: give their left limits as ``u_lower``.
    """
    copula: Copula = _module("pyvinecopulib").imported(model)
    return copula


def to_pyvinecopulib(copula: Copula, var_types: Sequence[str] | None = None) -> Any:
    """A ``Vine`` as a ``Vinecop``, or a pair as a ``Bicop``. ``var_types`` has "c", or "d" for a discrete variable."""
    _require_copula("pyvinecopulib", copula)
    return _module("pyvinecopulib").exported(copula, var_types)
