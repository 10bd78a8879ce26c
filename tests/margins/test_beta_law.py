"""The beta law and its fits, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import mgljax as mj
from mgljax.runtime._rows import one_off


def test_the_law_matches_scipy():
    law, peer, levels = mj.margins.Beta(0.6, 3.0), stats.beta(0.6, 3.0), np.array([1e-60, 0.01, 0.5, 0.999])
    with one_off():
        y = np.asarray(law.quantile(levels))
        assert_allclose(y, peer.ppf(levels), rtol=1e-11)
        assert_allclose(law.logpdf(y), peer.logpdf(y), rtol=1e-12)
        assert_allclose(law.sf(1 - 2.0**-40), peer.sf(1 - 2.0**-40), rtol=1e-11)
        assert_array_equal(law.cdf([-1.0, 0.0, 1.0, 2.0]), [0, 0, 1, 1])
        assert_allclose([law.mean(), law.variance()], [peer.mean(), peer.var()], rtol=1e-12)
        assert law.tail_value_at_risk(0.5) == pytest.approx(peer.expect(lb=y[2], conditional=True), rel=1e-8)


def test_a_fit_matches_scipy_and_is_saved(tmp_path):
    y = np.random.default_rng(0).beta(0.7, 4.0, 500)
    fit = mj.fit_margin("beta", y)
    assert_allclose(fit.params, stats.beta.fit(y, floc=0, fscale=1)[:2], rtol=1e-6)
    fit.save(tmp_path / "shares.json")
    assert_allclose(mj.load(tmp_path / "shares.json").margin().b, fit.params[1])


def test_a_formula_moves_the_logit_of_the_mean():
    generator = np.random.default_rng(1)
    data = pd.DataFrame({"x": generator.normal(size=2000)})
    data["share"] = generator.beta(np.exp(0.5 + 0.4 * data.x), 3.0)
    fit = mj.fit_margin("beta", "share", "x", data=data)
    band = fit.predict(pd.DataFrame({"x": [0.0, 1.0, 30.0]}), level=0.95)
    assert special.logit(band.estimate[1]) - special.logit(band.estimate[0]) == pytest.approx(0.4, abs=0.05)
    assert np.all(band.upper < 1)


@pytest.mark.parametrize(("value", "remedy"), [(0.0, r"hurdle\(beta\)"), (1.0, "1 less the"), (35.0, "divide")])
def test_values_that_are_no_inner_shares_are_refused(value, remedy):
    with pytest.raises(ValueError, match=remedy):
        mj.fit_margin("beta", [0.2, 0.3, 0.6, value])
