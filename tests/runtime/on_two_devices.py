"""What every family must do on a mesh. ``test_devices.py`` runs this in a process with two virtual devices."""

import sys

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import mgljax as mj
from mgljax.copulas._registry import resolve_family
from mgljax.runtime._rows import one_off

mesh, rows = jax.make_mesh((2,), ("rows",)), P("rows")


def split(array):
    return jax.device_put(array, NamedSharding(mesh, rows))


def per_device(function):
    return jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows)


def member(name):
    if name == "vine":
        return mj.Vine(mj.VineStructure.d_vine(3), [[mj.Clayton(2.0), mj.Frank(1.0)], [mj.Clayton(0.5)]])
    family = resolve_family(name)
    return family.copula(np.array(family.kind.start(np.float64(0.35), 2), float), 2)


def check_types(name):
    """Both faults of a mesh show while tracing, so nothing need be compiled."""
    copula = member(name)
    u, given = split(np.full((100_000, copula.dim), 0.4)), list(range(copula.dim - 1))
    for operation in (copula.logpdf, copula.cdf, lambda own: copula.hinv(own, given)):
        assert jax.eval_shape(per_device(operation), u).shape == u.shape[:1]
    assert jax.jit(copula.logpdf).trace(u).out_info.sharding.spec == rows
    if name not in ("independence", "vine"):
        batch = split(np.full((4, 300, 2), 0.4))
        assert len(jax.eval_shape(per_device(lambda own: mj.fit_batch(name, own).params), batch)) == 4


def check_values():
    copula = member("joe")
    with one_off():
        u = np.asarray(copula.sample(0, 100_000))
        logpdf, cdf, inverse = copula.logpdf(u), copula.cdf(u), copula.hinv(u[:64])
    batch = u[:1200].reshape(4, 300, 2)
    expected = [mj.fit("joe", own).params for own in batch]

    def fitted(own):
        return mj.fit_batch("joe", own).params

    slope = jax.jit(jax.grad(lambda theta, own: mj.Joe(theta).logpdf(own).sum()))
    assert_allclose(slope(2.0, split(u)), slope(2.0, u), rtol=1e-10)
    assert_allclose(jax.jit(copula.logpdf)(split(u)), logpdf, atol=1e-12)
    assert_allclose(jax.jit(per_device(copula.cdf))(split(u)), cdf, atol=1e-12)
    assert_allclose(jax.jit(per_device(copula.hinv))(split(u[:64])), inverse, atol=1e-12)
    assert_allclose(jax.jit(per_device(fitted))(split(batch)), expected, rtol=1e-6)
    with jax.set_mesh(mesh):
        assert_allclose(jax.jit(fitted)(split(batch)), expected, rtol=1e-6)
        assert_allclose(copula.logpdf(split(u)), logpdf, atol=1e-12)
        inside = mj.study("gumbel", params={"theta": 2.0}, n=100, reps=6).estimates
        assert mj.fit("frank", u[:200]).converged
        assert mj.fit("joe", u[:200]).simulate(0, 5).shape == (5, 2)
    assert_allclose(inside, mj.study("gumbel", params={"theta": 2.0}, n=100, reps=6).estimates)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        check_values() if name == "values" else check_types(name)
