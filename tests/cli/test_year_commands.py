"""Years of events and treaties on the command line."""

import io
import json

import pandas as pd
import pytest

import mgljax as mj
from mgljax.margins import Lognormal, Poisson

EVENT = mj.Joint(None, {"loss": Lognormal(0.0, 1.5)})
YEAR = mj.Compound(Poisson(20.0), Lognormal(0.0, 1.5))


@pytest.fixture
def models(run):
    EVENT.save("event.json")
    YEAR.save("year.json")


@pytest.mark.usefixtures("models")
def test_a_count_and_a_saved_year_give_the_same_figures(run, tmp_path):
    options = ["--level", 0.995, "--draws", 1024, "--return-periods", "10,200", "--json"]
    flags = ["--treaty", "20 xs 10", "--reinstatements", 2, "--plot-return-periods", "periods.png"]
    by_flags = run("risk", "event.json", "--count", "poisson(20)", *flags, *options)
    assert by_flags == run("risk", "year.json", "--treaty", "20 xs 10, reinstatements=2", *options)
    table = pd.DataFrame(json.loads(by_flags))
    assert table.query("measure == 'mean' and line == 'ceded'")["estimate"].item() == pytest.approx(10.8063, abs=1e-4)
    in_200_years = table.query("measure == 'aggregate' and line == 'gross' and return_period == 200")
    assert in_200_years["estimate"].item() == pytest.approx(256.66, abs=0.005)
    assert (tmp_path / "periods.png").exists()


@pytest.mark.usefixtures("models")
def test_years_and_their_events_are_simulated(run):
    command = ["simulate", "event.json", "--count", "hurdle(poisson(3), zero=0.4)", "--n", 9]
    years = pd.read_csv(io.StringIO(run(*command, "--treaty", "2 xs 1, deductible=1, share=0.5")))
    events = pd.read_csv(io.StringIO(run(*command, "--events")))
    assert len(events) == years["events"].sum()
    assert events["loss"].sum() == pytest.approx(years["ceded"].sum() + years["net"].sum())


@pytest.mark.usefixtures("models")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["event.json", "--count", "poisson"], "a law with its parameters"),
        (["event.json", "--count", "poisson(1, 2)"], "wrong parameters"),
        (["event.json", "--return-periods", "200"], "Give its count"),
        (["year.json", "--count", "3"], "already holds a year"),
        (["year.json", "--treaty", "20 xs 10, limit=3"], "has no term"),
        (["year.json", "--treaty", "1,000 xs 500"], "thousands separators"),
    ],
)
def test_bad_flags_name_their_remedy(run, capsys, arguments, message):
    with pytest.raises(RuntimeError) as error:
        run("risk", *arguments)
    assert message in f"{error.value} {capsys.readouterr().err}"
