"""This module holds the vine copula: a pair copula on each edge of a structure, with the methods of any ``Copula``."""

import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..base._checks import CLOSED_UNIT, Real, array_library, checked, common_dtype, is_traced, working_dtype
from ..base._links import Link
from ..base._parametric import Parameter, batch_shape, valid_rows
from ..base._types import KeyLike, Numbers, PairKey, PyTree, Sampling, SupportsArray
from ..copulas import Independence
from ..copulas._copula import Copula, check_rotation, checked_lower_limits
from ..copulas._operations import on_points
from ..copulas._pairs import PairForm, Pose, take_apart
from ..runtime._draws import as_key
from ..runtime._placement import follows_arrays
from ..runtime._rows import as_rows, from_rows, goes_to_accelerator, map_rows, stays_in_jax, to_rows, under_trace
from ..special._random import host_normal_logits
from ..special._sobol import sobol_logits, wants_sobol
from . import _operations as operations
from ._concordance import kendall_taus
from ._operations import VineRows
from ._pairing import placed_pairs
from ._passes import PairGroup, PairPlace
from ._plans import transform_plan
from ._structure import MAX_DIM, Variable, VineStructure, position_of
from ._trees import peeled_order

# Tau and rho beyond the first tree come from so many Sobol points.
_MEASURE_POINTS = 1 << 15
# NumPy takes about a second for so many steps of draws. Compiled pairs are four times as quick, and are cached.
_MOST_INTERPRETED_STEPS = 10 << 16
# A row of intervals costs about so many rows of points.
_INTERVAL_COST = 16


def _on_vine_rows(vine: "Vine", u: Array, operation: Callable[..., Array], *options: object) -> Array:
    """Run one of a vine's operations in the form in which ``on_points`` calls it."""
    return operation(vine_rows(vine), u, *options)


def _from_noise(known: int, order: tuple[int, ...], vine: "Vine", z: Real) -> Real:
    """Keep the logits of the first ``known`` variables of the order, and turn the others' noise into draws."""
    return vine_rows(vine).transform(z, known, False, order)


class Vine(Copula):
    """This is a regular vine copula of at most 100 variables, whose density is the product of its pairs' densities.

    Each parameter of a family is one leaf, whose last axis runs over that family's edges. Rosenblatt transforms
    condition each variable on those before it in ``structure.order``. The methods are those of ``Copula``, but that
    variables may be named, and with these differences:

    - ``cdf`` integrates on 4,096 Sobol points, to about three digits.
    - ``log_likelihood`` joins the variables' cdfs given the others' values or intervals, as in a discrete vine.
    - ``rosenblatt(u, u_lower, key)`` also takes intervals. It gives the cdf at the upper limit, or with a key a random
      point between the cdfs at both limits, which makes the results independent uniforms under the model.
    - ``hfunc`` and ``hinv`` need all variables but one, on which no edge may be conditioned.
    - ``sample_conditional`` takes any one variable, or several that make a vine of their own, as those of an edge do.
    - ``kendall_tau`` and ``spearman_rho`` are exact in the first tree, and otherwise come from 32,768 Sobol points.
      ``tail_dependence`` has no formula.

    Args:
        structure: A ``VineStructure``, its list of trees or its matrix.
        pairs: A bivariate copula for each edge: a list for each tree, or a dict by ``(first, second)`` in which edges
            that are left out are independent.

    Raises:
        ValueError: If the structure is no regular vine, or the pairs do not match its edges.
        TypeError: If a pair is no copula.

    Examples:
        >>> import mgljax as mj
        >>> path = mj.VineStructure.d_vine(["a", "b", "c"])
        >>> vine = mj.Vine(path, {("a", "b"): mj.Gumbel(2.0), ("b", "c"): mj.Clayton(1.0)})
        >>> vine.sample_conditional(0, 5, "b", 0.99).shape
        (5, 3)
    """

    structure: VineStructure
    exchangeable = False
    max_dim = MAX_DIM
    _forms: tuple[PairForm, ...]
    _seats: tuple[PairPlace, ...]  # This holds the place of each edge's parameters.
    _poses: tuple[Pose, ...]

    def __init__(
        self,
        structure: VineStructure | Sequence[Sequence[object]] | SupportsArray,
        pairs: Sequence[Sequence[Copula]] | Mapping[PairKey, Copula],
    ) -> None:
        """Stack the parameters of all pairs that share a form and a shape into one leaf for each parameter."""
        structure, listed = placed_pairs(structure, pairs)
        groups: dict[tuple[PairForm, tuple[int, ...]], list[dict[str, Real]]] = {}
        pair_places = []
        poses = []
        for pair in listed:
            form, pose, values = take_apart(pair)
            members = groups.setdefault((form, batch_shape(pair)), [])
            pair_places.append(PairPlace(list(groups).index((form, batch_shape(pair))), len(members), pose.signs))
            members.append(values)
            poses.append(pose)
        leaves = {}
        dtype = common_dtype(*jax.tree.leaves(listed))
        for number, ((form, batch), members) in enumerate(groups.items()):
            for name, event in form.events:
                library = array_library([member[name] for member in members])
                parts = [
                    library.broadcast_to(library.asarray(member[name], dtype), batch + event) for member in members
                ]
                leaves[f"{name}_{number}"] = library.stack(parts, axis=-1)
        forms = tuple(form for form, _ in groups)
        self._initialise(
            structure.dim, structure=structure, _forms=forms, _seats=tuple(pair_places), _poses=tuple(poses), **leaves
        )

    def _parameters(self) -> dict[str, Parameter]:
        """Return the range of each leaf, whose name is the parameter's and the number of its group."""
        return {
            f"{name}_{number}": Parameter(domain, event_ndim + 1, constraint)
            for number, form in enumerate(self._forms)
            for name, (domain, event_ndim, constraint) in form.parameters().items()
        }

    def _free_links(self) -> dict[str, Link]:
        """Return the link of each leaf."""
        return {
            f"{name}_{number}": link
            for number, form in enumerate(self._forms)
            for name, link in form.with_values({})._free_links().items()
        }

    def _edge_labels(self, group: int) -> list[str]:
        """Return the labels of the edges whose parameters are stacked in one group's leaves, in their order there."""
        edges_and_places = zip(self.structure.edges, self._seats, strict=True)
        return [edge.label(self.structure.names) for edge, place in edges_and_places if place.group == group]

    def _pair_at(self, index: int) -> Copula:
        """Return the pair copula of one edge."""
        group, row, _ = self._seats[index]
        form = self._forms[group]
        values = {name: getattr(self, f"{name}_{group}")[..., row][()] for name, _ in form.events}
        return self._poses[index].restore(form, values)

    @property
    def pairs(self) -> tuple[tuple[Copula, ...], ...]:
        """Return each tree's pair copulas, in the order of its edges."""
        indices = iter(range(len(self._seats)))
        return tuple(tuple(self._pair_at(next(indices)) for _ in tree) for tree in self.structure.trees)

    def __repr__(self) -> str:
        """List each edge with its pair copula."""
        edges = enumerate(self.structure.edges)
        lines = (f"  {edge.label(self.structure.names)}: {self._pair_at(index)}" for index, edge in edges)
        return "\n".join([f"Vine on {self.dim} variables", *lines])

    def log_density(self, z: Array) -> Array:
        """Return the log-density at logits of shape (dim, rows)."""
        return vine_rows(self).log_density(z)

    def rosenblatt_logits(self, z: Array) -> Array:
        """Return the logits of the Rosenblatt transform, in the structure's order."""
        return vine_rows(self).levels(z)

    def conditional_logit(self, z: Array, index: Array | int) -> Array:
        """Return the logit of one variable's cdf, given those before it in the structure's order."""
        return self.rosenblatt_logits(z)[index]

    def inverse_rosenblatt_logits(self, w: Array) -> Array:
        """Invert ``rosenblatt_logits``."""
        return vine_rows(self).transform(w, 0, False)

    def tail_indices(self) -> tuple[Array, Array]:
        """Raise an error, as a vine has no formula for them."""
        raise NotImplementedError(
            "A vine's tail dependence has no formula beyond its first tree. Ask each copula of vine.pairs[0]."
        )

    def _points(self, u: Numbers, name: str = "u") -> Real:
        """Return checked points. A frame that has the vine's names has its columns put in their order."""
        names = self.structure.names
        columns = getattr(u, "columns", None)
        if names is not None and columns is not None and sorted(map(str, columns)) == sorted(names):
            u = np.asarray(u)[:, [list(map(str, columns)).index(variable) for variable in names]]
        return super()._points(u, name)

    def _runs_on_host(self, *arguments: PyTree) -> bool:
        """Return whether NumPy may run the passes. Leaves that were replaced by bad ones need the traced checks."""
        if stays_in_jax((self, arguments)):
            return False
        return bool(valid_rows(as_rows(self, self._batch_shape(), working_dtype())).all())

    @follows_arrays
    def _map(self, operation: Callable[..., Array], u: Real, *options: object, cost: int = 1) -> Array:
        """Apply one of a vine's operations to checked points: step by step on the host, or as one program."""
        batch = self._batch_shape(**{"rows of u": u.shape[:-1]})
        dtype = common_dtype(u)
        if goes_to_accelerator(math.prod(batch) * cost * self.dim) or not self._runs_on_host(u):
            arguments = as_rows(self, batch, dtype), to_rows(u, batch, dtype, 1)
            return from_rows(
                map_rows(on_points, (_on_vine_rows, (operation, *options)), arguments, cost * self.dim), batch
            )
        in_rows = vine_rows(as_rows(self, batch, working_dtype()))
        points = to_rows(u, batch, working_dtype(), 1)
        return from_rows(operation(in_rows, np.ascontiguousarray(points), *options).astype(dtype, copy=False), batch)

    def logpdf(self, u: Numbers) -> Array:
        """Evaluate the log-density.

        Args:
            u: Points of shape (..., dim), in [0, 1]. A frame with the vine's names is matched by them.

        Returns:
            One value for each point. On a face of the cube it is -inf.
        """
        return self._map(operations.logpdf, self._points(u))

    def pdf(self, u: Numbers) -> Array:
        """Evaluate the density.

        Args:
            u: Points of shape (..., dim), in [0, 1]. A frame with the vine's names is matched by them.

        Returns:
            One value for each point.
        """
        return self._map(operations.pdf, self._points(u))

    def cdf(self, u: Numbers) -> Array:
        """Evaluate the distribution function, by integration on 4,096 Sobol points.

        Args:
            u: Points of shape (..., dim), in [0, 1]. A frame with the vine's names is matched by them.

        Returns:
            P(U <= u) for each point, to about three digits.
        """
        return self._map(operations.cdf, self._points(u))

    def _limits(self, u: Numbers, u_lower: Numbers) -> list[Real]:
        """Return the checked lower and upper limits."""
        upper = self._points(u)
        lower = self._points(u_lower, "u_lower")
        return [checked_lower_limits(lower, upper), upper]

    def log_likelihood(self, u: Numbers, u_lower: Numbers | None = None) -> Array:
        """Evaluate the log-likelihood of rows whose variables are exact, or lie in ``(u_lower, u]``.

        Args:
            u: Points of shape (..., dim), in [0, 1]. A frame with the vine's names is matched by them.
            u_lower: Lower limits of the same shape, which equal ``u`` where a variable is exact. By default all are.

        Returns:
            One value for each row. Each pair copula joins its variables' cdfs given the others' values or intervals.
        """
        if u_lower is None:
            return self.logpdf(u)
        limits = self._limits(u, u_lower)
        return self._map(
            operations.log_likelihood, array_library(limits).concatenate(limits, axis=-1), cost=_INTERVAL_COST
        )

    def rosenblatt(self, u: Numbers, u_lower: Numbers | None = None, key: KeyLike | None = None) -> Array:
        """Evaluate each variable's cdf, given those before it in ``structure.order``.

        Args:
            u: Points of shape (..., dim), in [0, 1]. A frame with the vine's names is matched by them.
            u_lower: Lower limits of the same shape, which equal ``u`` where a variable is exact. By default all are.
            key: A JAX random key or a seed. With it, an interval gives a random point between the cdfs at both its
                limits, and without it the cdf at its upper limit.

        Returns:
            An array of the same shape, with each result in its variable's own column.
        """
        if u_lower is None:
            return self._map(operations.rosenblatt, self._points(u), self.structure.order, self.dim, True)
        limits = self._limits(u, u_lower)
        shape = limits[0].shape
        dtype = common_dtype(*limits)
        limits.append(np.ones(shape, dtype) if key is None else self._uniforms(key, shape[:-1], dtype))
        return self._map(
            operations.interval_rosenblatt, array_library(limits).concatenate(limits, axis=-1), cost=_INTERVAL_COST
        )

    def inverse_rosenblatt(self, w: Numbers) -> Array:
        """Invert ``rosenblatt``.

        Args:
            w: Conditional probabilities of shape (..., dim).

        Returns:
            The points whose Rosenblatt transform is ``w``.
        """
        return self._map(operations.rosenblatt, self._points(w, "w"), self.structure.order, 0, False)

    def _given(self, given: Variable | Sequence[Variable]) -> tuple[int, ...]:
        """Return the positions of the given variables, which may also be named."""
        listed = given if isinstance(given, list | tuple) else np.atleast_1d(given).tolist()
        names = self.structure.names
        return super()._given([position_of(j, names, self.dim, "given") if isinstance(j, str) else j for j in listed])

    def _last_conditional(self, u: Numbers, given: Variable | Sequence[Variable], is_inverse: bool) -> Array:
        """Return the cdf of the one variable that is not given, or its inverse."""
        indices = self._given(given)
        if len(indices) < self.dim - 1:
            raise NotImplementedError(f"A vine's hfunc and hinv need all variables but one, but given is {given}.")
        order = order_after(self.structure, indices)
        return self._map(operations.last, self._points(u), order, is_inverse)

    def hfunc(self, u: Numbers, given: Variable | Sequence[Variable] = 0) -> Array:
        """Evaluate the cdf of one variable given all the others, for a variable that no edge is conditioned on.

        Args:
            u: Points of shape (..., dim), in [0, 1]. A frame with the vine's names is matched by them.
            given: All the other variables, by position or name.

        Returns:
            The conditional cdf at each point.
        """
        return self._last_conditional(u, given, False)

    def hinv(self, u: Numbers, given: Variable | Sequence[Variable] = 0) -> Array:
        """Invert ``hfunc`` in the variable that is not given.

        Args:
            u: Points of shape (..., dim), whose variable that is not given holds the conditional probability.
            given: All the other variables, by position or name.

        Returns:
            That variable's value for each point.
        """
        return self._last_conditional(u, given, True)

    def _uniforms(self, key: KeyLike, batch: tuple[int, ...], dtype: DTypeLike) -> Real:
        """Draw independent uniform variables with shape (*batch, dim), strictly inside the cube."""
        z = operations.noise_logits(as_key(key), self.dim, int(np.prod(batch)), dtype)
        return operations.inside(operations.to_probabilities(z), dtype).T.reshape(*batch, self.dim)

    @follows_arrays
    def sample(self, key: KeyLike, n: int, *, sampling: Sampling = "plain") -> Array:
        """Draw points, by the inverse Rosenblatt transform.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of draws.
            sampling: "plain" for independent draws, or "sobol" for scrambled Sobol points, which are spread
                more evenly, most of all if n is a power of 2.

        Returns:
            An array of shape (n, dim), strictly inside the cube.
        """
        batch = self._draw_shape(n)
        dtype = common_dtype(*jax.tree.leaves(self))
        if wants_sobol(sampling):
            noise = sobol_logits(as_key(key), self.dim, n, dtype).T
            uniforms = operations.inside(operations.to_probabilities(noise), dtype)
            return self._map(operations.complete, uniforms, self.structure.order, 0, dtype)
        if not self._runs_on_host(key):
            return self._map(operations.complete, self._uniforms(key, batch, dtype), self.structure.order, 0, dtype)
        z = as_rows(self, batch, working_dtype())._draw_logits(as_key(key), n, working_dtype(), {})
        return from_rows(operations.inside(operations.to_probabilities(z).astype(dtype, copy=False), dtype), batch)

    def _draw_logits(self, key: Array, count: int, dtype: DTypeLike, given: Mapping[int, np.ndarray]) -> np.ndarray:
        """Draw logits of shape (dim, count) from a vine in row form, given some variables' logits."""
        order = order_after(self.structure, list(given))
        z = operations.noise_logits(key, self.dim, count, working_dtype())
        if given:
            z = np.array(z)
            z[list(given)] = list(given.values())
        return np.asarray(self._host_from_noise(z, order, len(given)), dtype)

    def _host_from_noise(self, z: Real, order: tuple[int, ...], known: int) -> np.ndarray:
        """Run ``_from_noise`` for a vine in row form: step by step on the host, or on an accelerator."""
        if goes_to_accelerator(z.size):
            return np.asarray(map_rows(_from_noise, (known, order), (self, z), self.dim))
        return np.asarray(_from_noise(known, order, self, np.asarray(z)))

    def _repays_compiling(self, draws: int) -> bool:
        plan = transform_plan(self.structure, vine_rows(self).dependent, self.structure.order, 0, False)
        return draws * len(plan.steps) > _MOST_INTERPRETED_STEPS

    def _host_logits_from_scores(self, scores: np.ndarray) -> np.ndarray:
        return self._host_from_noise(host_normal_logits(scores), self.structure.order, 0)

    def _drawing_order(self, preferred: Sequence[int]) -> tuple[int, ...]:
        return order_after(self.structure, preferred[:1])

    def _host_rosenblatt(self, z: np.ndarray, order: tuple[int, ...], is_inverse: bool) -> np.ndarray:
        return self._host_from_noise(z, order, 0) if is_inverse else np.asarray(vine_rows(self).levels(z, order))

    @follows_arrays
    def sample_conditional(self, key: KeyLike, n: int, given: Variable | Sequence[Variable], values: Numbers) -> Array:
        """Draw points some of whose variables are known.

        Args:
            key: A JAX random key, or a whole number as its seed.
            n: The number of draws.
            given: Any one variable, or several that make a vine of their own, by position or name.
            values: For one variable, a number or one for each draw. For several, its last axis runs over them.

        Returns:
            Whole points of shape (n, dim), whose ``given`` variables equal ``values``.

        Raises:
            ValueError: If ``values`` are no probabilities, or their shape does not match ``given`` and ``n``.
            NotImplementedError: If the given variables make no vine of their own.
        """
        indices = self._given(given)
        fixed = checked("values", values, CLOSED_UNIT)
        order = order_after(self.structure, indices)
        dtype = common_dtype(fixed, *jax.tree.leaves(self))
        fixed = array_library(fixed).asarray(fixed, dtype)
        fixed = fixed[..., None] if np.ndim(given) == 0 else fixed
        if fixed.shape[-1:] != (len(indices),):
            raise ValueError(f"values must have a last axis of {len(indices)}, like given, not shape {fixed.shape}.")
        noise = self._uniforms(key, self._draw_shape(n, values=fixed.shape[:-1]), dtype)
        places = np.array([indices.index(j) if j in indices else 0 for j in range(self.dim)])
        is_given = np.isin(np.arange(self.dim), indices)[None]
        known = fixed[..., places].reshape(-1, self.dim)
        points = array_library(noise, fixed).where(is_given, known, noise)
        return self._map(operations.complete, points, order, len(indices), dtype)

    def rotate(self, degrees: int = 180) -> "Vine":
        """Reflect the variables, which turns every pair.

        Args:
            degrees: 180 gives the copula of 1 - U. In two dimensions it may also be 90 or 270.

        Returns:
            The rotated vine.
        """
        check_rotation(degrees, self.dim)
        turn = degrees if not self._seats or self.structure.edges[0].first == 0 else -degrees % 360
        return Vine(self.structure, [[pair.rotate(turn) for pair in tree] for tree in self.pairs])

    def _association(self, measure: str, cost: int) -> PyTree:
        """Return the matrix of a measure: exact for the first tree's pairs, and from Sobol points for the others."""
        if self.dim == 2:
            return getattr(self._pair_at(0) if self._seats else Independence(2), measure)()
        if measure == "tail_dependence":
            self.tail_indices()  # This raises the error.
        if under_trace(self) or self._batch_shape() not in ((), (1,)):
            raise NotImplementedError(f"A vine's {measure} needs single, concrete parameters. Ask each of vine.pairs.")
        u = np.asarray(self.inverse_rosenblatt(operations.sobol_points(self.dim, _MEASURE_POINTS).T)).T
        if np.isnan(u).any():
            return jnp.full((self.dim, self.dim), np.nan, common_dtype(*jax.tree.leaves(self)))
        upper = np.triu_indices(self.dim, 1)
        matrix = np.corrcoef(u)  # The correlation of uniform variables is Spearman's rho.
        if measure == "kendall_tau":
            matrix[upper] = matrix.T[upper] = kendall_taus(u, np.column_stack(upper), np.ones(_MEASURE_POINTS))
        for index, edge in enumerate(self.structure.edges[: self.dim - 1]):
            matrix[edge[:2]] = matrix[edge[1::-1]] = np.asarray(getattr(self._pair_at(index), measure)()).item()
        np.fill_diagonal(matrix, 1.0)
        return jnp.asarray(matrix, common_dtype(*jax.tree.leaves(self)))


def vine_rows(vine: Vine) -> VineRows:
    """Return a vine in row form as its passes need it."""
    groups = []
    for number, form in enumerate(vine._forms):
        count = sum(place.group == number for place in vine._seats)
        values = [getattr(vine, f"{name}_{number}") for name, _ in form.events]
        library = jnp if is_traced(values) else np
        rows = values[0].shape[-1] if values else 1
        lines = [leaf.reshape(leaf.size // max(count * rows, 1), count, rows) for leaf in values if rows]
        groups.append(PairGroup(form, library.concatenate(lines) if lines else np.empty((0, count, rows))))
    dependent = tuple(vine._forms[place.group].kind is not Independence for place in vine._seats)
    return VineRows(vine.structure, groups, vine._seats, dependent)


def order_after(structure: VineStructure, given: Sequence[int]) -> tuple[int, ...]:
    """Return an order for drawing that starts with these variables, or raise an error if there is none."""
    if order := peeled_order(structure.trees, structure.order, given):
        return tuple(order)
    listing = [structure.names[j] if structure.names else j for j in given]
    raise NotImplementedError(
        f"This vine has no formula for its law given {listing}, as those variables make no vine of their own, as all "
        f"those of one edge do. fit_vine(..., conditioning={listing}) selects trees in which they do."
    )
