"""Small tables that read well in a terminal and in a notebook."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple, Self


def show_number(value: Any) -> str:
    if isinstance(value, str):
        return value
    magnitude = abs(value)
    return f"{value:.4f}" if magnitude == 0 or 0.01 <= magnitude < 1e6 else f"{value:.3g}"


def show_p_value(value: float) -> str:
    return (
        "" if math.isnan(value) else "<1e-16" if value < 1e-16 else f"{value:.4f}" if value >= 1e-3 else f"{value:.1e}"
    )


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def _cells(self) -> list[list[str]]:
        return [list(self.header), *([show_number(value) for value in row] for row in self.rows)]

    def text(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
        return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return f"<tr><th>{escape(row[0])}</th>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row[1:])}</tr>"

        header, *rows = self._cells()
        body = "".join(line(row, "td") for row in rows)
        return f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"


class Summary(str):
    """Text tables, which a notebook shows as HTML."""

    _html: str

    @classmethod
    def of(cls, title: str, header: Sequence[str], rows: Sequence[Sequence[Any]], notes: Sequence[str] = ()) -> Self:
        return cls.of_tables(title, [Table(header, rows)], notes)

    @classmethod
    def of_tables(cls, title: str, tables: Sequence[Table], notes: Sequence[str] = ()) -> Self:
        """With several tables, or none."""
        body = "\n\n".join(table.text() for table in tables) + "\n" * (len(tables) > 1)
        summary, markup = cls("\n".join([title, *filter(None, [body]), *notes])), "".join(map(Table.html, tables))
        # Notebooks would read the text between two dollar signs as mathematics.
        summary._html = (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p>{markup}'
            f"<p>{'<br>'.join(map(escape, notes))}</p></div>"
        )
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self._html


class Summarised:
    """A result that shows itself as its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
