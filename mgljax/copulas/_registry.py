"""The families that can be named, and how each maps to a vector of free parameters."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base._links import Link
from ._copula import Copula, check_rotation
from ._correlation import from_partial_correlations
from ._elliptical import Elliptical, rho_link
from ._gaussian import Gaussian
from ._gumbel import Gumbel
from ._mgb2 import MGB2
from ._mgl import MGL, SurvivalMGL
from ._mgl_ev import MGLEV, SurvivalMGLEV
from ._student_t import StudentT

REGISTRY: dict[str, type[Copula]] = {
    "mgl": MGL,
    "survival_mgl": SurvivalMGL,
    "mgl_ev": MGLEV,
    "survival_mgl_ev": SurvivalMGLEV,
    "mgb2": MGB2,
    "gumbel": Gumbel,
    "gaussian": Gaussian,
    "student_t": StudentT,
}
_R_NAMES = {"normal": "gaussian", "t": "student_t", "mglev": "mgl_ev"}
_NAME = re.compile(r"(?P<survival>survival_)?(?P<base>.+?)(?P<full>_full)?(?:_?(?P<rotation>90|180|270))?")


@dataclass(frozen=True)
class Family:
    """A registered class, perhaps rotated, or with a full correlation matrix."""

    base: str
    rotation: int = 0
    full: bool = False

    @property
    def name(self) -> str:
        return self.base + ("_full" if self.full else "") + (f"_{self.rotation}" if self.rotation else "")

    @property
    def kind(self) -> type[Copula]:
        return REGISTRY[self.base]

    def check_dim(self, dim: int) -> None:
        check_rotation(self.rotation, self.kind._check_dim(dim))

    def links(self, dim: int) -> dict[str, Link]:
        links = self.kind._links(dim)
        if not self.full:
            return links
        pairs = {f"rho[{i + 1},{j + 1}]": rho_link(2) for i, j in itertools.combinations(range(dim), 2)}
        return pairs | {name: link for name, link in links.items() if name != "rho"}

    def regressed(self, dim: int) -> int:
        """The position, among the links, of the parameter that takes covariates."""
        return self.kind._regressed % len(self.links(dim))

    def signs(self, dim: int) -> np.ndarray:
        """-1 for each coordinate that is reflected from the kernels' orientation."""
        return np.where(self._assemble(dim, {})._reflected, -1.0, 1.0)

    def start(self, tau: Array, dim: int) -> Array:
        """Link-scale starting values, from Kendall's tau in the kernels' orientation."""
        values = list(self.kind._start(tau, dim))
        if self.full:
            values[:1] = [values[0] / (1.0 + i * values[0]) for i, _ in itertools.combinations(range(dim), 2)]
        links = self.links(dim).values()
        return jnp.stack([link.linear(value + 0.0 * tau) for link, value in zip(links, values, strict=True)])

    def _assemble(self, dim: int, attributes: dict[str, Any]) -> Copula:
        return self.kind._assemble(dim=dim, _turn=(self.kind._home + self.rotation) % 360, **attributes)

    def build(self, free: Sequence[Array], dim: int) -> Copula:
        """The copula, in row form, from one link-scale array of shape (rows or 1,) per link."""
        values = [link.value(eta) for link, eta in zip(self.links(dim).values(), free, strict=True)]
        if not self.full:
            return self._assemble(dim, self.kind._attributes(values, dim))
        pairs = dim * (dim - 1) // 2
        attributes = self.kind._attributes(values[pairs - 1 :], dim)
        matrix = {"rho": None, "corr": from_partial_correlations(values[:pairs], dim), "_exchangeable": False}
        return self._assemble(dim, attributes | matrix)

    def from_partial(self, values: Array, dim: int) -> Array:
        """A full matrix is fitted through partial correlations; this gives the plain ones that are reported."""
        pairs = dim * (dim - 1) // 2
        plain = from_partial_correlations(list(values[:pairs]), dim)[np.triu_indices(dim, 1)]
        return jnp.concatenate([plain, values[pairs:]])

    def copula(self, values: Sequence[Any], dim: int) -> Copula:
        """A public copula from reported parameters; the regressed one may be an array."""
        if self.full:
            pairs = dim * (dim - 1) // 2
            corr = np.eye(dim)
            corr[np.triu_indices(dim, 1)] = corr.T[np.triu_indices(dim, 1)] = values[:pairs]
            attributes = self.kind._attributes(values[pairs - 1 :], dim) | {
                "rho": None,
                "corr": corr,
                "_exchangeable": False,
            }
        else:
            attributes = self.kind._attributes(values, dim)
        return self.kind._assemble(dim=dim, **attributes).rotate(self.rotation)


def families() -> tuple[str, ...]:
    """The names of the registered copula families."""
    return tuple(REGISTRY)


def resolve_family(name: str) -> Family:
    """Read a name such as "gumbel", "survival_gumbel", "mgl_90", "student_t_full" or R's "MGL-EV180"."""
    if not isinstance(name, str):
        raise TypeError(f"family must be a name such as 'survival_mgl', but it is {name!r}.")
    match = _NAME.fullmatch(re.sub(r"[-. ]", "_", name.strip().lower()))
    base = _R_NAMES.get(match["base"], match["base"]) if match else ""
    if match is None or base not in REGISTRY:
        close = get_close_matches(name.lower(), REGISTRY, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"There is no copula family {name!r}.{hint} The families are {', '.join(REGISTRY)}.")
    rotation = (int(match["rotation"] or 0) + (180 if match["survival"] else 0)) % 360
    elliptical = issubclass(REGISTRY[base], Elliptical)
    if match["full"] and not elliptical:
        raise ValueError(f"Only gaussian and student_t have a full correlation matrix, so {name!r} is no family.")
    if match["survival"] and f"survival_{base}" in REGISTRY:
        base, rotation = f"survival_{base}", (rotation + 180) % 360
    if rotation == 180 and (twin := REGISTRY[base]._twin()) is not None:
        base, rotation = next(key for key, kind in REGISTRY.items() if kind is twin), 0
    return Family(base, rotation % 180 if elliptical else rotation, bool(match["full"]))
