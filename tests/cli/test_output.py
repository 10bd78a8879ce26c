"""What the commands write: identifiers, narrow encodings and closed pipes."""

import csv
import io
import json
import os
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose

import mgljax as mj

NAME = "Szkoda_łączna"
IDS = ["007", "7", "", "123456789012345678901", "NA", "-12", "1E2", " a ", "1.50"]
FIT = ("fit", "claims.csv", "--columns", f"{NAME},b", "--family", "gaussian", "--cov", "hessian")
REGRESSION = Path(__file__).parents[1] / "fixtures" / "copula-v1.json"


@pytest.fixture
def claims(tmp_path):
    first, noise = np.random.default_rng(0).standard_normal((2, 90))
    frame = pd.DataFrame({NAME: first, "b": first + noise, "zone": ["01", "1", "A"] * 30, "x": [1, None, 2] * 30})
    frame.to_csv(tmp_path / "claims.csv", index=False)
    return frame


@pytest.fixture
def plain_model(claims, tmp_path):
    mj.fit("gaussian", mj.pseudo_obs(claims[[NAME, "b"]])).save(tmp_path / "model.json")
    return "model.json"


def cells(text, name, **options):
    return [row[name] for row in csv.DictReader(io.StringIO(text), **options)]


@pytest.mark.parametrize("has_covariates", [False, True])
@pytest.mark.parametrize(("command", "copies"), [(("predict",), 1), (("simulate", "--n", 2), 2)])
def test_identifiers_are_carried_through_as_written(command, copies, has_covariates, run, plain_model):
    Path("new.csv").write_text("id,year,region\n" + "".join(f'"{own}",1985.0,south\n' for own in IDS))
    arguments = (*command, REGRESSION if has_covariates else plain_model, "new.csv", "--keep", "id,year")
    expected = [own for own in IDS for _ in range(copies)]
    text = run(*arguments)
    assert (cells(text, "id"), set(cells(text, "year"))) == (expected, {"1985.0"})
    expected = [own or None for own in expected]
    assert json.loads(run(*arguments, "--json", "-o", "out.parquet"))["id"] == expected
    assert pyarrow.parquet.read_table("out.parquet")["id"].to_pylist() == expected
    run(*arguments, "-o", "out.xlsx")
    assert [cell.value for cell in openpyxl.load_workbook("out.xlsx").active["A"][1:]] == expected


def test_typed_identifiers_keep_their_type(run, plain_model):
    table = pa.table(
        {
            "id": pa.array([2**64 - 1, None], pa.uint64()),
            "code": pa.array(["01", None]).dictionary_encode(),
            "estimate": [Decimal("1.50"), None],
            "when": pa.array([0, None], pa.timestamp("us", "Asia/Tokyo")),
        }
    )
    pyarrow.parquet.write_table(table, "new.parquet")
    arguments = ("predict", plain_model, "new.parquet", "--keep", "id,code,estimate,when")
    text = run(*arguments)
    assert (cells(text, "id"), cells(text, "estimate_kept")) == ([str(2**64 - 1), ""], ["1.50", ""])
    assert json.loads(run(*arguments, "--json", "-o", "out.parquet"))["id"] == [2**64 - 1, None]
    assert pyarrow.parquet.read_table("out.parquet").columns[:4] == table.columns
    assert pd.read_parquet("out.parquet")["code"][0] == "01"
    run(*arguments, "-o", "out.xlsx")
    written = [cell.value for cell in openpyxl.load_workbook("out.xlsx").active[2]]
    assert written[:4] == [str(2**64 - 1), "01", 1.5, "1970-01-01T09:00:00+09:00"]


def test_a_workbooks_identifiers_are_kept_as_it_shows_them(run, plain_model):
    book = openpyxl.Workbook()
    for row in (["id", "n"], [17, 1], ["=1+1", None], [None, 3]):
        book.active.append(row)
    book.active["A2"].number_format, book.active["A3"].data_type = "00000", "s"
    book.save("new.xlsx")
    text = run("predict", plain_model, "new.xlsx", "--keep", "id,n")
    assert (cells(text, "id"), cells(text, "n")) == (["00017", "'=1+1", ""], ["1", "", "3"])


def test_a_category_is_read_as_the_model_holds_it(run, claims):
    run(*FIT, "--formula", "zone", "--text", "zone", "--save", "model.json")
    model = mj.load("model.json")
    expected = model.predict({"zone": ["01", "1", "A"]})
    for rows in ([0], [1], [1, 0], [0, 1, 2]):
        claims.iloc[rows][["zone"]].to_csv("new.csv", index=False)
        assert_allclose(json.loads(run("predict", "model.json", "new.csv", "--json"))["estimate"], expected[rows])


def test_a_filter_may_keep_rows_in_which_its_column_is_missing(run, claims):
    assert json.loads(run(*FIT, "--where", "x.isna() or x > 1", "--json"))["n"] == 60


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_narrow_encoding_loses_nothing(encoding, run, claims, monkeypatch):
    def narrow(*arguments):
        with monkeypatch.context() as patch:
            for name in ("stdout", "stderr"):
                patch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding))
            run(*arguments)
            return sys.stdout.buffer.getvalue(), sys.stderr.buffer.getvalue()

    assert rb"Szkoda_\u0142\u0105czna" in narrow(*FIT, "--save", "model.json")[0]
    assert mj.load("model.json").columns == (NAME, "b")
    output, messages = narrow("simulate", "model.json", "--n", 3)
    assert output.decode() == run("simulate", "model.json", "--n", 3)
    assert b"UTF-8" in messages
    assert b"Wrote 3 rows" in narrow("simulate", "model.json", "--n", 3, "-o", "ł.csv")[1]


@pytest.mark.parametrize("name", ["stdout", "stderr"])
def test_a_closed_pipe_loses_nothing(name, run, claims, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1, encoding="utf-8") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, name, pipe)
        run(*FIT, "--where", "b > -1", "--save", "model.json")
    assert mj.load("model.json").converged


def test_a_full_disk_is_reported_and_the_model_is_saved(run, claims, monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="Standard output: No space"):
        patch.setattr(sys, "stdout", Full())
        run(*FIT, "--save", "model.json")
    assert mj.load("model.json").converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("simulate", REGRESSION, "--seed", 2**64), "^2$"),
        (("simulate", REGRESSION, "--n", 10**30), "^2$"),
        (("simulate", REGRESSION, "new.csv", "--n", 2**31 - 1), "smaller --n"),
        (("study", "--family", "gaussian", "--beta", 0.5, "--n", 10**30), "--n must be at most"),
        (("predict", REGRESSION, "new.csv", "--skip-footer", 10**30), "no rows"),
        (("predict", REGRESSION, "new.csv", "--keep", "policy"), "no column 'policy'"),
        ((*FIT, "--margins", f"gpd(loc={10**400})"), "^Error: "),
    ],
)
def test_a_value_out_of_range_gives_one_message(arguments, message, run, claims):
    Path("new.csv").write_text("year,region\n1985,south\n1986,south\n")
    with pytest.raises(RuntimeError, match=message):
        run(*arguments)
