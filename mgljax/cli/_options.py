"""This module declares the flags that several commands share, each as a type that carries its help."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

# Rows and replicates are numbered in 32 bits.
LARGEST_COUNT = 2**31 - 1
_LARGEST_SEED = 2**64 - 1


def _reading(help: str) -> typer.models.OptionInfo:
    """Return an option that the help lists among those for reading the file."""
    return typer.Option(help=help, rich_help_panel="Reading the file", show_default=False)


DataFile = Annotated[Path, typer.Argument(help="A CSV, TSV, xlsx or Parquet file, packed or not.", metavar="FILE")]
ModelFile = Annotated[
    Path, typer.Argument(help="A model written by fit --save, or described in a .toml file.", metavar="MODEL")
]
Columns = Annotated[str, typer.Option(help="The columns of losses, separated by commas.")]
Formula = Annotated[
    list[str] | None,
    typer.Option(
        help='Covariates of the dependence, such as "s(year) + region". Repeat it for named parameters, such as '
        '"df ~ region" or "Building.mu ~ year".'
    ),
]
Censored = Annotated[
    str | None, typer.Option(help="With laws as margins: LOSS=FLAG pairs of columns, for policy limits.")
]
Truncated = Annotated[
    str | None,
    typer.Option(help="With laws as margins: LOSS=BOUND pairs, for deductibles. A bound is a column or a number."),
]
Fixed = Annotated[
    list[str] | None,
    typer.Option(help="Hold parameters at values, such as df=4 or Building.sigma=1. Repeat it, or use commas."),
]
Cluster = Annotated[str | None, typer.Option(help="A column that labels dependent rows, such as the policyholder.")]
Criterion = Annotated[
    str, typer.Option(help="aic or bic. If it is left out, copulas are ranked by AIC with a weak prior.")
]
Ranks = Annotated[str, typer.Option(help="ranks, kernel, or uniform (the columns are probabilities).")]
Bandwidth = Annotated[float, typer.Option(help="For --margins kernel, in the losses' units.")]
Ties = Annotated[
    str,
    typer.Option(help="Read tied ranks as points or intervals. auto: intervals where one value fills over a tenth."),
]
Weights = Annotated[
    str | None,
    typer.Option(help="A column that says how many times each row counts."),
]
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
Seed = Annotated[int, typer.Option(min=0, max=_LARGEST_SEED, metavar="INTEGER", help="The random seed.")]
Keep = Annotated[
    str | None, typer.Option(help="Columns of FILE to copy to the output as they are written, such as identifiers.")
]

# This is the value of any one of the flags below.
ReadingValue = str | int | None
READING_FLAGS = {
    "sheet": Annotated[str | None, _reading("The workbook's sheet, or the archive's file.")],
    "encoding": Annotated[str | None, _reading("Such as cp1252. UTF-8 and UTF-16 are recognised.")],
    "delimiter": Annotated[str | None, _reading("The field separator: one character, tab or space.")],
    "decimal": Annotated[str | None, _reading("The decimal mark: . or ,")],
    "date": Annotated[str | None, _reading("The column of dates that gives the variable year.")],
    "date_format": Annotated[str | None, _reading("Such as %d/%m/%Y, or excel for day numbers.")],
    "header_line": Annotated[int | None, _reading("The line that holds the column names.")],
    "skip_footer": Annotated[int | None, _reading("How many closing rows to leave out.")],
    "text": Annotated[str | None, _reading("Columns to read as text, separated by commas.")],
    "numbers": Annotated[str | None, _reading("Columns to read as numbers, although they look like codes.")],
    "missing_values": Annotated[str | None, _reading("Cells that are missing, such as NA,-999 or region=unknown.")],
    "not_missing": Annotated[
        str | None, _reading("Words that are levels, such as country=NA; or - if a dash is zero.")
    ],
}


def reads_a_file(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the options for reading a file, in place of the command's ``**reading``."""
    parameters = list(inspect.signature(command).parameters.values())
    parameters.pop()  # The last one is **reading.
    for name, annotation in READING_FLAGS.items():
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ |= READING_FLAGS
    return command


_YEAR_PANEL = "A year of events, and treaties"
Count = Annotated[
    str | None,
    typer.Option(
        help='Make a year of the model\'s events: "poisson(197)", a whole number, or a saved law of counts.',
        rich_help_panel=_YEAR_PANEL,
    ),
]
Treaties = Annotated[
    list[str] | None,
    typer.Option(
        help='A treaty on each event, such as "20 xs 10" or "50 xs 30, reinstatements=1, deductible=5, share=0.5"; '
        "once for each layer of a tower.",
        rich_help_panel=_YEAR_PANEL,
    ),
]
Reinstatements = Annotated[
    int | None,
    typer.Option(min=0, help="Of each treaty that does not say. By default unlimited.", rich_help_panel=_YEAR_PANEL),
]
AggregateDeductible = Annotated[
    float, typer.Option(help="Of each treaty that does not say, for 100% of its layer.", rich_help_panel=_YEAR_PANEL)
]
Share = Annotated[float, typer.Option(help="Of each treaty that does not say.", rich_help_panel=_YEAR_PANEL)]
Total = Annotated[
    str | None,
    typer.Option(help='The lines that make the total, separated by commas; "sum" for all, or "none".'),
]
