"""The flags --fixed and --profile give what the library does."""

import json

import pytest
from numpy.testing import assert_allclose

import mgljax as mj

LOSSES = ["Building", "Contents"]
PAIR = ("fires.csv", "--columns", "Building,Contents")


@pytest.fixture
def fires(run, danish):
    danish[::5].to_csv("fires.csv", index=False)
    return danish[::5]


def test_a_joint_model_is_held_profiled_and_saved(run, fires, tmp_path):
    flags = ("fit", *PAIR, "--family", "gaussian", "--margins", "lognormal", "--fixed", "rho=0.2, Building.sigma=1")
    files = ("--save", "model.json", "--plot-profile", "curves.svg")
    report = json.loads(run(*flags, "--fixed", "Contents.mu=-0.5", "--profile", "all", "--json", *files))
    fixed = {"rho": 0.2, "Building.sigma": 1, "Contents.mu": -0.5}
    curve = mj.fit_joint("gaussian", fires[LOSSES], "lognormal", fixed=fixed).profile("Contents.sigma")
    assert report["fixed"] == mj.load("model.json").fixed == fixed
    assert list(report["profiles"]) == ["Building.mu", "Contents.sigma"]
    assert_allclose(report["profiles"]["Contents.sigma"]["loglik"], curve.loglik)
    assert "Contents.sigma" in (tmp_path / "curves.svg").read_text()
    assert "Profile-likelihood intervals" in run(*flags, "--profile", "Building.mu")


def test_an_edges_name_keeps_its_comma(run, fires):
    flags = ("--family", "vine", "--families", "student_t", "--fixed", "df=4,Building,Contents.rho=0.2", "--json")
    assert json.loads(run("fit", *PAIR, *flags))["params"] == [0.2, 4]


def test_the_rankings_hold_values(run, fires):
    held = ("--families", "gaussian", "--fixed", "rho=0", "--json")
    assert json.loads(run("compare", *PAIR, *held))["aic"] == pytest.approx([0])
    assert json.loads(run("cross-validate", *PAIR, *held))["loglik"] == pytest.approx([0])
    laws = run("margins", "fires.csv", "--column", "Contents", "--margins", "lognormal", "--fixed", "sigma=2", "--json")
    assert json.loads(laws)["estimates"][0]["sigma"] == 2


def test_a_study_holds_values(run):
    design = ("--family", "gaussian", "--params", "rho=0.5", "--censored-at", 0.9, "--n", 20, "--reps", 2)
    assert json.loads(run("study", *design, "--fixed", "rho=0.4", "--json"))["bias"] == pytest.approx([-0.1])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--fixed", "rho"), "NAME=VALUE"),
        (("--fixed", "rho=high"), "takes numbers"),
        (("--fixed", "rho=0,rho=0.1"), "gives rho twice"),
        (("--fixed", "df=4"), "no parameter of the gaussian copula"),
        (("--profile", "df"), "--profile must be one of"),
        (("--plot-profile", "curves.png"), "draws the curves of --profile"),
    ],
)
def test_mistakes_are_named(run, fires, flags, message):
    with pytest.raises(RuntimeError, match=message):
        run("fit", *PAIR, "--family", "gaussian", *flags)
