"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

LARGEST_COUNT = 2**31 - 1  # rows and replicates are numbered in 32 bits


def _reading(help: str) -> Any:
    return typer.Option(help=help, rich_help_panel="Reading the file", show_default=False)


DataFile = Annotated[Path, typer.Argument(help="A CSV, TSV, xlsx or Parquet file.", metavar="FILE")]
ModelFile = Annotated[Path, typer.Argument(help="A model written by fit --save.", metavar="MODEL")]
Columns = Annotated[str, typer.Option(help="The columns of losses, separated by commas.")]
Formula = Annotated[str | None, typer.Option(help='Covariates of the dependence, such as "ns(year, df=3) + region".')]
Bandwidth = Annotated[float, typer.Option(help="For --margins kernel, in the losses' units.")]
Ties = Annotated[
    str,
    typer.Option(help="Read tied ranks as points or intervals. auto: intervals where one value fills over a tenth."),
]
Weights = Annotated[str | None, typer.Option(help="A column that says how many times each row counts.")]
Where = Annotated[
    list[str] | None,
    typer.Option("--where", "--filter", help='Keep the rows that meet a condition, such as "year >= 1985".'),
]
Positive = Annotated[bool, typer.Option("--positive", help="Keep the rows in which every loss is above 0.")]
DropMissing = Annotated[
    bool, typer.Option("--drop-missing", help="Leave out rows with missing values, and count them.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="Write the table to a .csv, .tsv, .xlsx or .parquet file.")
]
Seed = Annotated[int, typer.Option(min=0, max=2**64 - 1, metavar="INTEGER", help="The random seed.")]
Keep = Annotated[
    str | None, typer.Option(help="Columns of FILE to copy to the output as they are written, such as identifiers.")
]

Sheet = Annotated[str | None, _reading("The workbook's sheet.")]
Encoding = Annotated[str | None, _reading("Such as cp1252. UTF-8 and UTF-16 are recognised.")]
Delimiter = Annotated[str | None, _reading("The field separator: one character, or tab.")]
Decimal = Annotated[str | None, _reading("The decimal mark: . or ,")]
Date = Annotated[str | None, _reading("The column of dates that gives the variable year.")]
DateFormat = Annotated[str | None, _reading("Such as %d/%m/%Y, or excel for day numbers.")]
HeaderLine = Annotated[int | None, _reading("The line that holds the column names.")]
SkipFooter = Annotated[int | None, _reading("How many closing rows to leave out.")]
Text = Annotated[str | None, _reading("Columns to read as text, separated by commas.")]
Numbers = Annotated[str | None, _reading("Columns to read as numbers, although they look like codes.")]
