"""A column keeps its kind and its values, whatever the format."""

import datetime
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import mgljax as mj


def wide(text):
    return "".join(chr(ord(character) + 0xFEE0) for character in text)


def values(column):
    return [None if pd.isna(cell) else cell for cell in column.tolist()]


def workbook(path, rows, replacements=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).replace(b"<v />", b"<v></v>") for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            for old, new in replacements:
                content = content.replace(old, new)
            archive.writestr(name, content)
    return path


@pytest.fixture
def read(tmp_path):
    def write_and_read(cells, ending="parquet", **options):
        path = tmp_path / f"table.{ending}"
        if ending == "parquet":
            pyarrow.parquet.write_table(pa.table({"x": cells}), path)
        elif ending == "xlsx":
            workbook(path, [["x", "y"], *([cell, 1] for cell in cells)])
        else:
            path.write_text("x,y\n" + "".join(f'"{cell}",1\n' for cell in cells), encoding="utf-8")
        return mj.read_table(path, ["x"], **options)["x"]

    return write_and_read


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())])
@pytest.mark.parametrize(
    "cells",
    [["01", "1", "1E2", "100"], ["01", None, "02"], ["1", "2", "A"], ["1.1", "1.10"], ["12E3"], ["9007199254740993"]],
)
def test_parquet_codes_stay_text(cells, kind, read):
    assert values(read(pa.array(cells, kind))) == cells


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.50", "1234.5", None, "NA"], [1234.5, 1234.5, None, None]),
        (["1200", "0", "350"], [1200, 0, 350]),
        (["0.5", "1e-05"], [0.5, 1e-5]),
        (["13/02/2024", "01/02/2024"], [datetime.datetime(2024, 2, 13), datetime.datetime(2024, 2, 1)]),
        (pa.array([Decimal("1.234"), None, Decimal("-0.007")], pa.decimal128(9, 3)), [1.234, None, -0.007]),
        (pa.array([Decimal("1234567.1")], pa.decimal256(50, 18)), [1234567.1]),
        (pa.array([Decimal(2**53 + 1), None], pa.decimal128(38, 0)), [2**53 + 1, None]),
        (pa.array([Decimal(10**30 + 1)], pa.decimal128(38, 0)), [str(10**30 + 1)]),
        (pa.array([2**64 - 1, None, 2**64 - 2], pa.uint64()), [2**64 - 1, None, 2**64 - 2]),
        (pa.array([2**64 - 1], pa.uint64()), [2**64 - 1]),
        ([datetime.date(9999, 12, 31)], [datetime.datetime(9999, 12, 31)]),
        ([None, None], [None, None]),
    ],
)
def test_parquet_values(cells, expected, read):
    assert values(read(cells)) == expected


def test_parquet_booleans_and_time_zones(read):
    flags = read([True, None, False])
    assert (flags.dtype.kind, values(flags)) == ("b", [True, None, False])
    moment = pd.Timestamp("2024-01-01 00:30", tz="Asia/Tokyo")
    for options in ({}, {"dates": "x"}):
        (own,) = read(pa.array([moment], pa.timestamp("us", "Asia/Tokyo")), **options)
        assert (own, own.year) == (moment, 2024)


def test_parquet_columns_can_be_declared(read):
    assert values(read(["01", "1", "12"], numbers="x")) == [1, 1, 12]
    assert values(read([1, None], text="x")) == ["1", None]
    assert values(read([1.0, 2.0, 3.0], skip_footer=1)) == [1, 2]
    with pytest.raises(ValueError, match="is not a number"):
        read(["1.5", "2.5", "?"])


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_codes_that_would_merge_or_round_stay_text(ending, read):
    for cells in (["01", "1", "2"], ["1E2", "100"], ["123456789012345678901", "5"]):
        with pytest.warns(UserWarning, match="read as text.*--numbers"):
            assert values(read(cells, ending)) == cells
        assert values(read(cells, ending, text="x")) == cells
    assert values(read(["01", "1", "2"], ending, numbers="x")) == [1, 1, 2]
    assert values(read(["01", "02", "12"], ending)) == [1, 2, 12]
    assert values(read(["1.5", "1.50", "2"], ending)) == [1.5, 1.5, 2]
    assert values(read([str(2**53), str(2**53 + 1)], ending)) == [2**53, 2**53 + 1]


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_full_width_digits(ending, read):
    assert values(read([wide("1,234.5"), wide("-7") + "\u3000", wide("50%")], ending)) == [1234.5, -7, 0.5]
    assert values(read([wide("2024/02/13")], ending)) == [datetime.datetime(2024, 2, 13)]
    with pytest.raises(ValueError, match="may mean"):
        read([wide("1,234")], ending)
    with pytest.raises(ValueError, match="not a number"):
        read(["1.5", "2", "10²"], ending)


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", "dictionary"])
@pytest.mark.parametrize("twin", [wide("North") + " Sea", "North Sea.", "North Sea\u3002", "North\xa0Sea"])
def test_levels_that_nearly_agree_are_named(twin, ending, read):
    levels = ["North Sea", "South", twin]
    arguments = (pa.array(levels).dictionary_encode(),) if ending == "dictionary" else (levels, ending)
    with pytest.warns(UserWarning, match="differs from 'North Sea'.*--text"):
        assert values(read(*arguments)) == levels
    assert values(read(*arguments, text="x")) == levels


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        ([[1, 2], ["=A2+1", "=B2+1"], [5, 6]], "line 3, column 'x'"),
        ([[1, 2], ["=A2+1", "=B2+1"]], "line 3, column 'x'"),
        ([[1, 2], [3, "=B2+1"]], "line 3, column 'y'"),
        ([["=1", "=2"]], "line 2, column 'x'"),
    ],
)
@pytest.mark.parametrize("stored", [b"<v></v>", b"", b"<v>0</v>"])
def test_formulas_without_values_are_reported(rows, place, stored, tmp_path):
    path = workbook(tmp_path / "book.xlsx", [["x", "y"], *rows], [(b"<v></v>", stored)])
    with pytest.raises(ValueError, match=f"{place}: .*formula without a stored value"):
        mj.read_table(path)


def test_formulas_that_have_values_or_are_not_used_are_no_obstacle(tmp_path):
    path = tmp_path / "book.xlsx"
    workbook(path, [["x", "y"], [1, "=A2"], [2, "=A3"], [None, "=A4"]])
    assert values(mj.read_table(path, ["x"])["x"]) == [1, 2]
    workbook(path, [["x", "y"], [1, 2], [3, 4], ["=SUM(A2:A3)", "=SUM(B2:B3)"]])
    assert values(mj.read_table(path, skip_footer=1)["x"]) == [1, 3]
    for replacements, expected in (
        ([(b"<v></v>", b"<v>7</v>")], 7),
        ([(b"<v></v>", b"<v>0</v>"), (b'fullCalcOnLoad="1"', b"")], 0),
        ([(b'<c r="B3">', b'<c r="B3" t="str">')], None),
    ):
        workbook(path, [["x", "y"], [1, 2], [3, "=B2"]], replacements)
        assert values(mj.read_table(path)["y"]) == [2, expected]


def test_day_numbers_count_from_the_workbooks_epoch(tmp_path, read):
    day = datetime.datetime(2024, 2, 13)
    for epoch, number in ((None, 45335), (CALENDAR_MAC_1904, 43873)):
        path = workbook(tmp_path / "book.xlsx", [["x"], [number], [day]], epoch=epoch)
        assert values(mj.read_table(path, dates="x", date_format="excel")["x"]) == [day, day]
    assert values(read([43873], "csv", dates="x", date_format="excel1904")) == [day]


def test_a_footer_longer_than_the_table_leaves_no_rows(read):
    with pytest.raises(ValueError, match="no rows"):
        read(np.arange(5), "csv", skip_footer=7)
