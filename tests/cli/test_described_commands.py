"""The commands take a model that a TOML file describes."""

import math
from pathlib import Path

import pandas as pd
import pytest

MODEL = """
[lines]
a = { law = "lognormal", mean = 10, cv = 1 }
b = { scipy = "expon", scale = 5 }
c = { file = "losses.csv" }

[copula]
family = "gaussian"
kind = "kendall"
matrix = [[1], [0.9, 1], [0.1, 0.8, 1]]
repair = true
"""


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models/model.toml").write_text(MODEL)
    (tmp_path / "models/losses.csv").write_text("c\n0\n2\n7\n")


def test_the_report_has_the_notes(run):
    report = " ".join(run("risk", "models/model.toml", "--level", "0.9", "--draws", "2000").split())
    assert "largest change in Kendall's tau is" in report
    assert "no tail beyond: c at 7" in report


def test_levels_and_layers_may_be_written_as_reports_print_them(run):
    Path("year.toml").write_text('count = 1\nseverity = { law = "gamma", shape = 1, scale = 1e6 }')
    layer = "2,000,000 xs 500,000"
    flags = ["--level", "99.5%", "--treaty", f"{layer}, share=0.5", "--layer", layer, "--output", "risk.csv"]
    run("risk", "year.toml", *flags)
    table = pd.read_csv("risk.csv").set_index(["measure", "line"]).sort_index()
    assert table.loc[("VaR", "gross"), "level"] == 0.995
    expected = 1e6 * (math.exp(-0.5) - math.exp(-2.5))
    assert table.loc[("layer loss", "gross"), "estimate"] == pytest.approx(expected, rel=1e-4)
    assert table.loc[("mean", "ceded"), "estimate"] == pytest.approx(expected / 2, rel=1e-4)


def test_a_year_is_measured_under_its_treaties(run):
    treaty = "[[treaties]]\nattachment = 1\nlimit = inf"
    Path("year.toml").write_text(f'count = 3\nseverity = {{ scipy = "expon" }}\n{treaty}')
    run("risk", "year.toml", "--level", "0.9", "--draws", "2000", "--output", "risk.csv")
    means = pd.read_csv("risk.csv").query("measure == 'mean'").set_index("line")["estimate"]
    assert means["ceded"] == pytest.approx(3 / math.e, rel=1e-4)


def test_draws_come_from_the_lines_and_spare_their_files(run):
    run("simulate", "models/model.toml", "--n", "50", "--output", "draws.csv")
    assert set(pd.read_csv("draws.csv")["c"]) == {0, 2, 7}
    with pytest.raises(RuntimeError, match="would overwrite"):
        run("simulate", "models/model.toml", "--output", "models/losses.csv")
    assert Path("models/losses.csv").read_text() == "c\n0\n2\n7\n"
