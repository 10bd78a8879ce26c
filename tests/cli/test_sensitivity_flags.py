"""Sensitivities on the command line."""

from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose

import mgljax as mj


def test_sensitivities_reach_the_table_the_file_and_the_plot(run):
    model = mj.Joint(mj.Gaussian(0.5), {"a": mj.margins.Normal(1.0, 1.0), "b": mj.margins.Normal(2.0, 3.0)})
    model.save("model.json")
    assert "derivatives of total at 99%" in run("risk", "model.json", "--draws", 4096, "--sensitivities")
    run("risk", "model.json", "--draws", 4096, "--plot-sensitivities", "bars.png", "--output", "risk.csv")
    assert Path("bars.png").exists()
    written = pd.read_csv("risk.csv").dropna(subset="parameter")
    assert_allclose(written["estimate"], model.risk(draws=4096, sensitivities=True).sensitivities["estimate"])
