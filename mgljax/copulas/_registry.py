"""This module knows the copula families by name, and maps each to the free parameters that the solver moves."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._checks import UnknownName
from ..base._links import Link
from ..base._parametric import map_parameters
from ..base._types import PyTree
from ._contract import reflected_by
from ._copula import Copula, check_rotation, twin_of
from .families._bb import BB1, BB6, BB7, BB8
from .families._clayton import Clayton
from .families._correlation import from_partial_correlations
from .families._elliptical import Elliptical, rho_link
from .families._frank import Frank
from .families._gaussian import Gaussian
from .families._gumbel import Gumbel
from .families._independence import Independence
from .families._joe import Joe
from .families._khoudraji import AsymmetricMGLEV, Tawn
from .families._mgb2 import MGB2
from .families._mgl import MGL, SurvivalMGL
from .families._mgl_ev import MGLEV, SurvivalMGLEV
from .families._student_t import StudentT

REGISTRY: dict[str, type[Copula]] = {
    "mgl": MGL,
    "survival_mgl": SurvivalMGL,
    "mgl_ev": MGLEV,
    "survival_mgl_ev": SurvivalMGLEV,
    "mgb2": MGB2,
    "gumbel": Gumbel,
    "gaussian": Gaussian,
    "student_t": StudentT,
    "independence": Independence,
    "clayton": Clayton,
    "frank": Frank,
    "joe": Joe,
    "bb1": BB1,
    "bb6": BB6,
    "bb7": BB7,
    "bb8": BB8,
    "tawn": Tawn,
    "asymmetric_mgl_ev": AsymmetricMGLEV,
}
# These are the names that the R package rMGLReg uses.
_R_NAMES = {"normal": "gaussian", "t": "student_t", "mglev": "mgl_ev"}
_RESERVED = frozenset((*REGISTRY, *_R_NAMES, "auto", "vine"))
_NAME = re.compile(r"(?P<survival>survival_)?(?P<base>.+?)(?P<full>_full)?(?:_?(?P<rotation>90|180|270))?")


@dataclass(frozen=True)
class Family:
    """This is a registered class, perhaps rotated or with a full correlation matrix, as a fit's ``family`` names it."""

    base: str
    kind: type[Copula]
    rotation: int = 0
    full: bool = False

    @property
    def name(self) -> str:
        """Return the name by which a user asks for it, such as "gumbel_180"."""
        return self.base + ("_full" if self.full else "") + (f"_{self.rotation}" if self.rotation else "")

    def check_dim(self, dim: int) -> None:
        """Refuse a dimension that the family, or its rotation, does not have."""
        check_rotation(self.rotation, self.kind._check_dim(dim))

    def takes_intervals(self, dim: int) -> bool:
        """Return whether the family has a likelihood for intervals in this dimension."""
        return dim == 2 or self.kind._boxes_in_any_dim

    def needs_beta(self, dim: int, intervals: int) -> bool:
        """Return whether the likelihood of rows with so many intervals needs the general incomplete beta function."""
        return self.kind._needs_beta(dim, intervals)

    def guide(self) -> "tuple[Family, Callable[[np.ndarray], np.ndarray]] | None":
        """Return a cheaper family of nearly the same shape, if any, and the map from its estimates to a start."""
        if self.kind._guide is None or "_guide" not in vars(self.kind):
            return None
        name, to_start = self.kind._guide
        return Family(name, REGISTRY[name], self.rotation), to_start

    def upright(self) -> "Family":
        """Return the family in its kernels' orientation, in which its rotations and its twin share their programs."""
        twin = twin_of(self.kind)
        if twin is not None and self.kind._home:
            return Family(_name_of(twin), twin, 0, self.full)
        return Family(self.base, self.kind, -self.kind._home % 360, self.full)

    def links(self, dim: int) -> dict[str, Link]:
        """Return each free parameter's link. With a full matrix, each pair's partial correlation comes first."""
        links = self.kind.links(dim)
        if not self.full:
            return links
        pairs = {f"rho[{i + 1},{j + 1}]": rho_link(2) for i, j in itertools.combinations(range(dim), 2)}
        return pairs | {name: link for name, link in links.items() if name != "rho"}

    def regressed(self, dim: int) -> int:
        """Return the position, among the links, of the parameter that takes covariates."""
        return self.kind.regressed % len(self.links(dim))

    def signs(self, dim: int) -> np.ndarray:
        """Return -1 for each coordinate that is reflected from the kernels' orientation, and 1 for the others."""
        return np.where(reflected_by((self.kind._home + self.rotation) % 360, dim), -1.0, 1.0)

    def start(self, tau: Array, dim: int) -> Array:
        """Return starting values on the link scale, from Kendall's tau in the kernels' orientation."""
        values = list(self.kind.start(tau, dim))
        if self.full:
            # Under a common correlation r, the partial correlation given i other columns is r / (1 + i r).
            values[:1] = [values[0] / (1.0 + i * values[0]) for i, _ in itertools.combinations(range(dim), 2)]
        links = self.links(dim).values()
        return jnp.stack([link.linear(value + 0.0 * tau) for link, value in zip(links, values, strict=True)])

    def _assemble(self, dim: int, attributes: dict[str, PyTree]) -> Copula:
        """Return the rotated copula that has these leaves, which are not checked."""
        return self.kind._assemble(dim=dim, _turn=(self.kind._home + self.rotation) % 360, **attributes)

    def build(self, free: Sequence[Array], dim: int) -> Copula:
        """Return the copula, in row form, from one array on the link scale of shape (rows or 1,) for each link."""
        links = list(self.links(dim).values())
        pairs = dim * (dim - 1) // 2 if self.full else 0
        values = [link.value(eta) for link, eta in zip(links[pairs:], free[pairs:], strict=True)]
        if not self.full:
            return self._assemble(dim, self.kind._attributes(values, dim))
        corr = from_partial_correlations(links[0].value(jnp.stack(free[:pairs])), dim)
        return self._assemble(dim, self._with_matrix(corr, values, dim))

    def _with_matrix(self, corr: PyTree, further: Sequence[PyTree], dim: int) -> dict[str, PyTree]:
        """Return the leaves of an elliptical copula with this correlation matrix and these further parameters."""
        return self.kind._attributes([corr, *further], dim) | {"rho": None, "corr": corr, "exchangeable": False}

    def from_partial(self, values: Array, dim: int) -> Array:
        """Return the parameters as they are reported, with plain correlations in place of the fitted partial ones."""
        pairs = dim * (dim - 1) // 2
        return jnp.concatenate(
            [from_partial_correlations(values[:pairs], dim)[np.triu_indices(dim, 1)], values[pairs:]]
        )

    def copula(self, values: Sequence[PyTree], dim: int) -> Copula:
        """Return the copula that a user holds, from reported parameters. Each may be a vector with one value a row."""
        if self.full:
            pairs = dim * (dim - 1) // 2
            correlations = np.stack(np.broadcast_arrays(*values[:pairs]), axis=-1)
            corr = np.tile(np.eye(dim), (*correlations.shape[:-1], 1, 1))
            first, second = np.triu_indices(dim, 1)
            corr[..., first, second] = corr[..., second, first] = correlations
            attributes = self._with_matrix(corr, values[pairs:], dim)
        else:
            attributes = self.kind._attributes(values, dim)
        copula = self.kind._assemble(dim=dim, **attributes)
        if not self.full:  # A vector of parameters has its rows last in the kernels, and first in public.
            copula = map_parameters(copula, lambda value, event_ndim: value.T if event_ndim == 1 else value)
        return copula.rotate(self.rotation)


def _name_of(kind: type[Copula]) -> str:
    """Return the name under which a class is registered."""
    return next(name for name, registered in REGISTRY.items() if registered is kind)


def register_family(name: str, cls: type[Copula]) -> None:
    """Make a subclass of ``Copula`` known by name to ``fit``, ``compare``, ``study``, ``load`` and the rest.

    Args:
        name: Lower-case letters, digits and underscores. Registering a name again replaces its class.
        cls: The family's class.

    Raises:
        TypeError: If the class is no copula, or lacks a member that a fit needs.
        ValueError: If the name is one of the package's own, or could be taken for a rotation or another variant.
    """
    if not (isinstance(cls, type) and issubclass(cls, Copula)):
        raise TypeError(f"A family is a subclass of mgljax.Copula, but this is {cls!r}.")
    unwritten = [
        member for member in ("links", "start") if getattr(cls, member).__func__ is getattr(Copula, member).__func__
    ]
    if missing := sorted(cls.__abstractmethods__) + unwritten:
        raise TypeError(f"To be a family, {cls.__name__} must give {', '.join(missing)}.")
    match = _NAME.fullmatch(name) if isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_]*", name) else None
    if match is None or match["base"] != name:
        raise ValueError(
            "A family's name has lower-case letters, digits and underscores, and does not start with survival_ or end "
            f"in _full, 90, 180 or 270, which mark its variants; but it is {name!r}."
        )
    if name in _RESERVED:
        raise ValueError(f"The name {name!r} belongs to mgljax. Choose another.")
    REGISTRY[name] = cls


def families() -> tuple[str, ...]:
    """List the registered copula families.

    Returns:
        Their names, as ``fit`` takes them.
    """
    return tuple(REGISTRY)


def resolve_family(name: str) -> Family:
    """Read a name such as "gumbel", "survival_gumbel", "mgl_90", "student_t_full" or R's "MGL-EV180"."""
    if not isinstance(name, str):
        raise TypeError(f"family must be a name such as 'survival_mgl', but it is {name!r}.")
    match = _NAME.fullmatch(re.sub(r"[-. ]", "_", name.strip().lower()))
    base = _R_NAMES.get(match["base"], match["base"]) if match else ""
    if base == "vine":
        raise ValueError("A vine has a family for each edge, so it is fitted by fit_vine, one data set at a time.")
    if match is None or base not in REGISTRY:
        close = get_close_matches(name.lower(), REGISTRY, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise UnknownName(
            f"There is no copula family {name!r}.{hint} The families are {', '.join(REGISTRY)}. "
            "One of your own needs mgljax.register_family first."
        )
    rotation = (int(match["rotation"] or 0) + (180 if match["survival"] else 0)) % 360
    elliptical = issubclass(REGISTRY[base], Elliptical)
    if match["full"] and not elliptical:
        raise ValueError(f"Only gaussian and student_t have a full correlation matrix, so {name!r} is no family.")
    if match["survival"] and f"survival_{base}" in REGISTRY:
        base = f"survival_{base}"
        rotation = (rotation + 180) % 360
    if rotation == 180 and (twin := twin_of(REGISTRY[base])) is not None:
        base = _name_of(twin)
        rotation = 0
    if elliptical:
        rotation %= 180  # A half turn leaves an elliptical copula as it is.
    return Family(base, REGISTRY[base], rotation, bool(match["full"]))
