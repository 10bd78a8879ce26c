"""A study holds ``fixed`` in every fit, by the compiled step and on the host alike."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mgljax as mj

SMALL = {"n": 100, "reps": 3, "progress": False}


def test_the_compiled_step_agrees_with_the_host(tmp_path):
    options = {"fixed": {"beta1": 0.1}, "cov": "sandwich", **SMALL}
    held = mj.study("gaussian", [0.5, 0.2], checkpoint=tmp_path, **options)
    # A limit that no value reaches sends the same data sets to the host's fits.
    on_host = mj.study("gaussian", [0.5, 0.2], censored_at=1 - 1e-12, **options)
    assert_allclose(held.estimates, on_host.estimates, rtol=1e-6)
    assert_allclose(held.se, on_host.se, rtol=1e-4)
    assert_allclose([held.fits.aic, on_host.fits.aic], [2 - 2 * held.fits.loglik] * 2)
    assert_allclose(held.to_frame().loc["beta1", ["bias", "coverage"]], [-0.1, np.nan])
    assert "not counted in AIC and BIC: beta1 = 0.1" in held.summary()
    assert len(mj.plots.study_qq(held).collections) == 1
    with pytest.raises(ValueError, match="different design: fixed"):
        mj.study("gaussian", [0.5, 0.2], checkpoint=tmp_path, **options | {"fixed": {"beta1": 0.2}})


def test_each_candidate_and_each_edge_holds_what_it_has():
    laws = mj.study(mj.margins.Gamma(2.0, 1.0), fit_family=["gamma", "lognormal"], fixed={"shape": 2}, **SMALL)
    assert [study.fits.fixed for study in laws.candidates.values()] == [{"shape": 2}, {}]
    vine = mj.Vine([[(0, 1), (1, 2)]], [[mj.Gaussian(0.5), mj.Gaussian(0.3)]])
    assert_array_equal(mj.study(vine, fixed={"rho": 0.4}, **SMALL).estimates, 0.4)
    with pytest.raises(ValueError, match="'df', which is no parameter of any fitted model"):
        mj.study(vine, fixed={"df": 4}, **SMALL)
