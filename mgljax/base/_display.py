"""Small tables that read well in a terminal and in a notebook."""

from collections.abc import Sequence
from html import escape
from typing import Any, Self


def show_number(value: Any) -> str:
    if isinstance(value, str):
        return value
    magnitude = abs(value)
    return f"{value:.4f}" if magnitude == 0 or 0.01 <= magnitude < 1e6 else f"{value:.3g}"


class Summary(str):
    """A text table, which a notebook shows as HTML."""

    _html: str

    @classmethod
    def of(cls, title: str, header: Sequence[str], rows: Sequence[Sequence[Any]], notes: Sequence[str] = ()) -> Self:
        cells = [list(header), *([show_number(value) for value in row] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
        summary = cls("\n".join([title, lines[0], "-" * len(lines[0]), *lines[1:], *notes]))

        def html_row(row: list[str], tag: str) -> str:
            return f"<tr><th>{escape(row[0])}</th>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row[1:])}</tr>"

        body = "".join(html_row(row, "td") for row in cells[1:])
        table = f"<table><thead>{html_row(cells[0], 'th')}</thead><tbody>{body}</tbody></table>"
        summary._html = f"<div><p><b>{escape(title)}</b></p>{table}<p>{'<br>'.join(map(escape, notes))}</p></div>"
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
