"""This package turns files into data frames, and data frames into the matrices that are fitted.

It reads files as people save them, with titles, totals, decimal commas and words for missing values. What has two
readings is never guessed: the error names the option that settles it.

The way from a file to a frame, which ``read_table`` in ``_files`` leads:

1. ``_archives`` reads the bytes, and unpacks them if they are compressed or archived.
2. The first bytes tell the format. ``_text`` decodes and splits a text file, and ``_workbooks`` reads an xlsx
   workbook. Both give a ``Grid`` (``_grids``): numbered rows of cells, with no header yet.
3. ``_layout`` finds the table within the grid: its header, its rows and its footer.
4. ``_sheet`` decides, for each column that is asked for, whether it holds dates, numbers or text. ``_dates`` and
   ``_amounts`` read the cells, ``_codes`` tells identifiers from numbers, and ``_missing`` judges words such as NA.
5. ``Table`` in ``_files`` finds the columns by name, and puts them in a pandas frame.

Two kinds of file take a shorter way. The middle of a long text file is parsed by Arrow (``_body``, ``_long_sheet``),
wherever that surely gives the same result. A Parquet file declares its types, so only its text goes through step 4
(``_parquet``, ``_wide_integers``). All steps share the user's options (``_options``), the helpers for cells
(``_cells``) and the names of types (``_aliases``).

The way from a frame to a matrix, which every fit takes: ``_frames`` accepts pandas, Polars, dicts and arrays,
``_labels`` matches their rows and columns by label, and ``_bounds`` reads truncation bounds.

``_export`` goes the other way, and writes a frame to a file.
"""

from typing import TYPE_CHECKING

from ..base._lazy import load_on_first_use

if TYPE_CHECKING:
    from ..formulas._splines import ns
    from ._files import read_table
else:
    __getattr__, __dir__ = load_on_first_use(
        __name__,
        {
            "..formulas._splines": ["ns"],
            "._files": ["read_table"],
        },
    )

__all__ = ["ns", "read_table"]
