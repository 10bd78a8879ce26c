"""A family and a law that are defined here, outside the package, get all that the built-in ones have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import stats

import mgljax as mj
from mgljax.copulas import _registry as families


class Clayton(mj.Copula):
    max_dim = 2

    @classmethod
    def links(cls, dim):
        return {"theta": mj.Link(0.0, reach=(-12.0, 5.0), flat_below=True)}

    @classmethod
    def start(cls, tau, dim):
        return [2 * jnp.maximum(tau, 0.02) / (1 - tau)]

    def log_density(self, z):
        log_u = jax.nn.log_sigmoid(z)
        total = jnp.log1p(jnp.expm1(-self.theta[None] * log_u).sum(axis=0))
        return jnp.log1p(self.theta) - (1 + self.theta) * log_u.sum(axis=0) - (2 + 1 / self.theta) * total

    def conditional_logit(self, z, index):
        first, second = -self.theta[None] * jax.nn.log_sigmoid(z)
        log_h = -(1 + 1 / self.theta) * jax.nn.softplus(second + jnp.log(-jnp.expm1(-second)) - first)
        return log_h - jnp.log(-jnp.expm1(log_h))

    def tail_indices(self):
        return 2 ** (-1 / self.theta), 0.0


class Exponential(mj.margins.Margin):
    links = {"scale": mj.Link(0.0)}  # noqa: RUF012

    def log_density(self, y):
        return -y / self.scale - jnp.log(self.scale)

    def logit_cdf(self, y):
        return y / self.scale + jnp.log(-jnp.expm1(-y / self.scale))

    def quantile_at_logit(self, z):
        return self.scale * jax.nn.softplus(z)

    def start(self, means):
        return [means[0]]


@pytest.fixture
def registered():
    mj.register_family("own", Clayton)
    mj.register_margin("own", Exponential)


@pytest.fixture(scope="module")
def u():
    return np.asarray(Clayton(2.0).sample(0, 1000))


def test_the_generic_routes_match_a_peer(u):
    copula, peer = Clayton(theta=2.0), pv.Bicop(family=pv.BicopFamily.clayton, parameters=np.array([[2.0]]))
    points = np.asfortranarray(u[:16])
    assert_allclose(copula.pdf(points), peer.pdf(points), rtol=1e-10)
    assert_allclose(copula.cdf(points), peer.cdf(points), rtol=1e-10)
    assert_allclose(copula.hinv(points, 1), peer.hinv2(points), rtol=1e-9)
    assert copula.kendall_tau() == pytest.approx(0.5, abs=1e-8)
    with pytest.raises(ValueError, match="theta must be positive"):
        Clayton(-1.0)


def test_it_is_fitted_compared_studied_plotted_saved_and_loaded(u, registered, tmp_path):
    fit, peer = mj.fit("own", u, cov="rank"), pv.Bicop(family=pv.BicopFamily.clayton)
    peer.fit(np.asfortranarray(u))
    assert fit.params[0] == pytest.approx(peer.parameters[0, 0], rel=1e-4)
    assert mj.fit("own_180", 1 - u).params == pytest.approx(fit.params)
    table = mj.compare(u, families=["gaussian", "own"])
    assert (table.index[0], table["lower_tail"].iloc[0]) == ("own", pytest.approx(2 ** (-1 / fit.params[0])))
    study = mj.study("own", [0.7, 0.2], 300, reps=40).to_frame()
    assert (np.abs(study["bias"]) < 4 * study["bias_mcse"]).all()
    trend = mj.fit("own", u, formula="x", data={"x": np.linspace(0, 1, 1000)})
    assert "own copula regression" in trend.plot().get_suptitle()
    trend.save(tmp_path / "model.json")
    assert_allclose(mj.load(tmp_path / "model.json").predict({"x": 0.3}, 0.9), trend.predict({"x": 0.3}, 0.9))
    del families.REGISTRY["own"]
    with pytest.raises(ValueError, match=r"not registered.*no copula family 'own'.*register_family"):
        mj.load(tmp_path / "model.json")


def test_a_law_is_fitted_alone_censored_and_jointly(u, registered, tmp_path):
    y = stats.expon.ppf(u, scale=[3.0, 50.0])
    assert_allclose(Exponential(3.0).cdf([-1.0, 0.0, 2.0]), stats.expon.cdf([-1, 0, 2], scale=3))
    assert_allclose(Exponential(3.0).pdf([-1.0, 2.0]), stats.expon.pdf([-1, 2], scale=3))
    capped = mj.fit_margin(Exponential, np.minimum(y[:, 0], 5), censored=y[:, 0] > 5)
    assert capped.params[0] == pytest.approx(np.minimum(y[:, 0], 5).sum() / np.sum(y[:, 0] <= 5))
    model = mj.fit_joint("own", y, "own")
    assert_allclose(model.params[1:], y.mean(axis=0))
    model.save(tmp_path / "model.json")
    assert_allclose(mj.load(tmp_path / "model.json").simulate(0, 5000).mean(axis=0), y.mean(axis=0), rtol=0.06)
    with pytest.raises(ValueError, match="must exceed 0"):
        mj.fit_margin("own", y[:, 0] - 1)
    with pytest.raises(NotImplementedError, match="upper_moment"):
        model.total_risk()


def test_a_subclass_keeps_its_own_code_when_it_is_rotated(u, registered):
    class Shifted(mj.MGL):
        def log_density(self, z):
            return super().log_density(z) + 1.0

    mj.register_family("own", Shifted)
    assert mj.fit("own_180", 1 - u).loglik == pytest.approx(mj.fit("mgl", u).loglik + 1000)
    assert type(Shifted(1.0).rotate()) is Shifted


def test_registration_names_what_is_wrong():
    class Unfinished(mj.Copula):
        def log_density(self, z):
            return 0 * z[0]

    with pytest.raises(TypeError, match="must give conditional_logit, tail_indices, links, start"):
        mj.register_family("unfinished", Unfinished)
    for name in ("gumbel", "t", "own_90", "survival_own", "Own"):
        with pytest.raises(ValueError, match="name"):
            mj.register_family(name, Clayton)
    with pytest.raises(ValueError, match="taken"):
        mj.register_margin("log_normal", Exponential)
