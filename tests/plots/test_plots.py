import numpy as np
import pytest
from scipy import stats

import mgljax as mj


@pytest.fixture(scope="module")
def counts():
    return stats.poisson.ppf(np.asarray(mj.Gaussian(0.7).sample(0, 3000)), 0.2)


def share_inside_the_band(fit):
    ax = mj.plots.tail_dependence(fit)
    data, model = (line.get_ydata() for line in ax.lines)
    band = ax.collections[0].get_paths()[0].vertices
    top = np.array([band[band[:, 0] == level, 1].max() for level in ax.lines[0].get_xdata()])
    return np.mean(np.abs(data - model) <= top - model)


def test_counts_of_the_true_model_lie_in_its_band(counts):
    u = mj.pseudo_obs(counts)
    distinct, repeats = np.unique(u, axis=0, return_counts=True)
    for fit in (
        mj.fit_joint("gaussian", counts, "poisson"),
        mj.fit("gaussian", u),
        mj.fit("gaussian", distinct, weights=repeats),
    ):
        assert share_inside_the_band(fit) > 0.9


def test_a_wrong_model_lies_outside():
    assert share_inside_the_band(mj.fit("gaussian", mj.SurvivalMGL(3.0).sample(0, 3000))) < 0.5


def test_a_joint_page_is_titled_with_the_whole_model(counts):
    with pytest.warns(mj.FitWarning):
        model = mj.fit_joint("gaussian", np.minimum(counts, 1), ["poisson", "negative_binomial"])
    for figure in (model.plot(), mj.plots.diagnostic_page(model)):
        assert figure.get_suptitle().endswith(f"loglik {model.loglik:.2f}, AIC {model.aic:.2f}, boundary")
    assert (model.copula_fit.aic, model.copula_fit.bic) == (model.aic, model.bic)
