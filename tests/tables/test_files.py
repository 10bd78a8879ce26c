import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mgljax as mj
from mgljax.tables import _export

CLEAN = "Date,Building,Contents\n1980-01-03,1234.5,0.25\n1985-11-23,17,-3.5\n"
EXPECTED = pd.DataFrame(
    {
        "Date": np.array(["1980-01-03", "1985-11-23"], "datetime64[us]"),
        "Building": [1234.5, 17],
        "Contents": [0.25, -3.5],
    }
)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, columns=tuple(EXPECTED), **options):
        (tmp_path / "claims.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return mj.read_table(tmp_path / "claims.csv", columns, **options)

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        ("Brandskäden 1980,,\n\n" + CLEAN.replace("\n", "\n,,\n")).encode("cp1252"),
        ' DATE , building ,"Contents" \n 3 Jan 1980 , "1,234.50" ,.25\n23-Nov-1985,17,(3.5)\n',
        "Date;Building;Contents\n03.01.1980;1.234,50 €;0,25\n23.11.1985;17 €;\u22123,5\n",
        "Date\tBuilding\tContents\n1/3/1980 12:00 AM\t1\xa0234.5\t25%\n11/23/1985 00:00\t1.7E+01\t-350%\n",
        'Date,Building,Contents,\n"January 3rd, 1980",1\'234.5,0.25,\n"Saturday, November 23, 1985",17,-3.5,\n',
    ],
)
def test_files_as_people_save_them(content, read):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            "x;y\n1.234;1\n2.500;2\n",
            "line 2, column 'x': '1.234' may mean 1.234 or 1234.*--decimal",
            {"decimal": ","},
            [1234, 2500],
        ),
        ('x,y\n"1,234",1\n5,2\n', "may mean 1234 or 1.234", {"decimal": "."}, [1234, 5]),
        (
            "x,y\n01/02/2024,1\n",
            "day or the month first.*--date-format",
            {"date_format": "%d/%m/%Y"},
            [datetime.datetime(2024, 2, 1)],
        ),
        (
            "x,y\n13/02/24,1\n",
            "full year.*--date-format",
            {"date_format": "%d/%m/%y"},
            [datetime.datetime(2024, 2, 13)],
        ),
        ("x,y\nÅrhus,1\n".encode("cp1252"), "line 2.*--encoding", {"encoding": "cp1252"}, ["Århus"]),
        ("y,x\na,1\nb,2\nTotal,3\n", "line 4.*totals.*--skip-footer", {"skip_footer": 1}, [1, 2]),
        ("x,y\n1,1\n2,1\n3,1\n4,1\n5,1\n6,1\n21,\n", "line 8.*totals", {"skip_footer": 0}, [1, 2, 3, 4, 5, 6, 21]),
        ("x,y\n1,1\n2,1\nSource: ours\n", "line 4: there are 1 fields", {"skip_footer": 1}, [1, 2]),
        ("x,y\n1,1\n2,1\n?,1\n", r"line 4, column 'x': '\?' is not a number.*--text", {"text": "x"}, ["1", "2", "?"]),
        ("x,y\nNorth,1\nnorth,1\n", "letter case", {"text": "x"}, ["North", "north"]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, message, options, expected, read):
    with pytest.raises(ValueError, match=message):
        read(content, ["x"])
    assert read(content, ["x"], **options)["x"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows"),
        ("x,x\n1,2\n", "2 columns named"),
        ("x,y\n1,5,2\n", "3 fields"),
        ('x,y\n1,"2\n3,4\n', "line 2.*quotation mark"),
        ("x,y\n$1,2\n€1,2\n", "one unit"),
        ("x;y\n1,5;2\n2,5;2\n1.5;2\n", "line 4.*decimal mark"),
        ("1,2\n3,4\n", "no header"),
        (b"PK\x03\x04junk", "xlsx"),
        (b"PAR1junk", "Parquet"),
    ],
)
def test_a_broken_file_is_refused(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, ["x"])


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2 << 30)
    with pytest.raises(ValueError, match="limit of 1 GiB"):
        mj.read_table(tmp_path / "huge.csv")


def test_workbooks_with_titles_and_several_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Claims")
    for row in (
        ["Fire claims"],
        [],
        list(EXPECTED),
        [datetime.date(1980, 1, 3), "1,234.5", 0.25],
        [datetime.date(1985, 11, 23), 17, -3.5],
    ):
        sheet.append([None, *row])
    book.save(tmp_path / "claims.xlsx")
    pd.testing.assert_frame_equal(mj.read_table(tmp_path / "claims.xlsx"), EXPECTED)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "claims.xlsx")
    with pytest.raises(ValueError, match="--sheet"):
        mj.read_table(tmp_path / "claims.xlsx")
    pd.testing.assert_frame_equal(mj.read_table(tmp_path / "claims.xlsx", sheet="claims"), EXPECTED)


@pytest.mark.parametrize("ending", _export.WRITTEN_FORMATS)
def test_written_text_stays_text(ending, tmp_path):
    frame, path = (
        pd.DataFrame({"=name": ["=1+1", "@home", "plain"], "value": [-1.5, 2.0, 3.25]}),
        tmp_path / f"out{ending}",
    )
    _export.write_table(frame, path)
    pd.testing.assert_frame_equal(mj.read_table(path), frame)
    if ending == ".xlsx":
        assert [cell.data_type for cell in openpyxl.load_workbook(path).active["A"]] == ["s"] * 4
    elif ending != ".parquet":
        assert not any(line.startswith(("=", "@")) for line in path.read_text().splitlines())
