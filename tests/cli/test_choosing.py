"""The commands and flags that choose among models."""

import json

import numpy as np
import pandas as pd
import pytest

import mgljax as mj

COLUMNS = ("--columns", "a,b,c")


@pytest.fixture
def frame(tmp_path):
    x = np.linspace(0, 1, 400)
    vine = mj.Vine([[(0, 1), (1, 2)]], [[mj.Gumbel(2.0), mj.Gaussian(0.2 + 0.7 * x)]])
    table = pd.DataFrame(-np.log(1 - np.asarray(vine.sample(0, len(x)))), columns=list("abc")).assign(x=x)
    table.to_csv(tmp_path / "losses.csv", index=False)
    return table


def test_a_vine_is_fitted_saved_and_used(run, frame, tmp_path):
    flags = "--family", "vine", "--families", "gumbel,gaussian", "--max-trees", "1", "--formula", "b,c ~ x"
    report = json.loads(run("fit", "losses.csv", *COLUMNS, *flags, "--json", "--save", "v.json", "--plot", "v.png"))
    fit = mj.fit_vine(
        mj.pseudo_obs(frame[list("abc")]), ["gumbel", "gaussian"], formula={"b,c": "x"}, data=frame, max_trees=1
    )
    assert [report["aic"], *report["se"]] == pytest.approx([fit.aic, *fit.se])
    assert [edge["family"] for edge in report["edges"]] == list(fit.edges["family"])
    assert (tmp_path / "v.png").stat().st_size > 10_000
    assert f"{fit.predict(frame[-1:])['b,c'].iloc[0]:.4f}"[:-1] in run("predict", "v.json", "losses.csv")
    assert len(run("simulate", "v.json", "losses.csv").splitlines()) == 401


def test_auto_takes_the_winner_of_compare(run, frame):
    flags = "losses.csv", "--columns", "a,b", "--families", "gumbel,gaussian", "--json"
    report = json.loads(run("fit", *flags, "--family", "auto"))
    assert report["family"] == "gumbel"
    assert "chosen by AIC with a weak prior" in " ".join(report["notes"])
    assert "adjusted_aic" in json.loads(run("compare", *flags))
    assert "adjusted_aic" not in json.loads(run("compare", *flags, "--criterion", "aic"))
    assert "gumbel_180" in run("compare", *flags, "--rotations")


def test_cross_validate(run, frame):
    flags = "--columns", "b,c", "--families", "gaussian", "--formula", "1", "--formula", "x", "--output", "table.csv"
    run("cross-validate", "losses.csv", *flags)
    expected = mj.cross_validate(["b", "c"], "gaussian", [None, "x"], data=frame)
    assert list(pd.read_csv("table.csv")["loglik"]) == pytest.approx(list(expected["loglik"]))


@pytest.mark.parametrize("flag", ["--max-trees=2", "--families=gumbel"])
def test_flags_of_another_family_are_refused(run, frame, flag):
    with pytest.raises(RuntimeError, match="--family"):
        run("fit", "losses.csv", *COLUMNS, flag)
