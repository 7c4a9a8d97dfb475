"""Summaries in statsmodels' style, as text, HTML, LaTeX and CSV.

The layout is ours because statsmodels neither bounds the width of its text nor
escapes all that a level's name can hold.
"""

from __future__ import annotations

import csv
import html
import io
import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from pacate._pickling.state import public

WIDTH = 78
_PREVIEW_ROWS = 60
_HALF = (WIDTH - 4) // 2
_LATEX = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # after a line break, LaTeX would read a length
        "]": "{]}",
    }
)

SummaryItem = tuple[str, str]


def sigma_labels(table: pd.DataFrame) -> list[str]:
    """Label a table of candidates by sigma, with a star on the one selected."""
    return [f"{r.sigma:.4g}{' *' if r.selected else ''}" for r in table.itertuples()]


def number(value: float) -> str:
    """Format to four decimals, or with an exponent where those would hide it."""
    if not math.isfinite(value):
        return str(value)
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e4 else f"{value:.2e}"


def pvalue_text(pvalue: float) -> str:
    """Format to three digits, and never as 0, which no p-value is."""
    return "<1e-300" if pvalue < 1e-300 else f"{pvalue:.3g}"


def pvalue_clause(pvalue: float) -> str:
    return f"p = {pvalue_text(pvalue)}".replace("= <", "< ")


def for_notebook(markup: str) -> str:
    """Keep MathJax from reading what lies between two labels' dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{markup}\n</div>'


def preview(title: str, table: pd.DataFrame, corner: str, notes: Sequence[str]) -> str:
    """Return the HTML that stands for a fit in a notebook."""
    shown = table.iloc[:_PREVIEW_ROWS]
    rest = "the full report"
    if shown.index.nlevels > 1:
        shown = shown.set_axis([f"{arm}:{term}" for arm, term in shown.index])
    if len(shown) < len(table):
        rest += f", with all {len(table):,} rows of this table"
    report = Summary(title, [FigureTable(shown, corner)], [])
    report.add_extra_txt([*notes, f"summary() gives {rest}."])
    return report._repr_html_()


def amount(value: float) -> str:
    """Format a sum of money, to whole units if it is large."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _wrap(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)


class _Grid(SimpleTable):
    """Rows of text. The first column names them."""

    def __init__(self, rows: Iterable[Sequence[str]], header: bool) -> None:
        self._rows = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
        self._header = header
        super().__init__(self._rows)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return for_notebook(self.as_html())

    def lines(self) -> list[str]:
        """Return the table as lines of text."""
        names, *columns = zip(*self._rows, strict=True)
        widths = [max(map(len, column)) + 1 for column in columns]
        spare = (WIDTH - max(map(len, names)) - sum(widths)) // len(widths)
        widths = [width + min(max(spare, 1), 8) for width in widths]
        room = WIDTH - sum(widths)
        lines = []
        for i, (name, *cells) in enumerate(self._rows):
            figures = "".join(c.rjust(w) for c, w in zip(cells, widths, strict=True))
            if len(name) > room:
                lines += _wrap(name)
                name = ""
            lines.append(name.ljust(room) + figures)
            if i == 0:
                lines.append("-" * WIDTH)
        return lines

    def as_text(self) -> str:
        return "\n".join(["=" * WIDTH, *self.lines(), "=" * WIDTH])

    def as_html(self) -> str:
        lines = ['<table class="simpletable">']
        for i, row in enumerate(self._rows):
            tags = ["th" if self._is_label(i, j) else "td" for j in range(len(row))]
            cells = zip(tags, map(html.escape, row), strict=True)
            lines.append(f"<tr>{''.join(f'<{t}>{c}</{t}>' for t, c in cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        aligns = ["l" if self._is_label(1, j) else "r" for j in range(len(self[0]))]
        rows = [
            " & ".join(c.translate(_LATEX) for c in row) + r" \\" for row in self._rows
        ]
        if self._header:
            rows.insert(1, r"\hline")
        lines = [rf"\begin{{tabular}}{{{''.join(aligns)}}}", r"\hline", *rows]
        lines += [r"\hline", r"\end{tabular}"]
        return "\n".join(
            [r"\begin{center}", *lines, r"\end{center}"] if center else lines
        )

    def as_csv(self) -> str:
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(self._rows)
        return out.getvalue().rstrip("\n")

    def _is_label(self, row: int, column: int) -> bool:
        return column == 0 or (row == 0 if self._header else column == 2)


class FigureTable(_Grid):
    """A summary's table of numbers, which ``frame`` holds unrounded."""

    __module__ = "pacate.results"

    def __init__(self, frame: pd.DataFrame, corner: str = "") -> None:
        self.frame = frame
        columns = [
            [str(name), *(_cell(str(name), value) for value in column.tolist())]
            for name, column in frame.items()
        ]
        super().__init__(
            zip([corner, *map(str, frame.index)], *columns, strict=True), True
        )


def _cell(column: str, value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if column == "df":
        return f"{value:.1f}"
    statistic = column in ("z", "t", "pvalue") or column.startswith("P>")
    return f"{value:.3f}" if statistic and not abs(value) > 1e5 else number(value)


class ItemTable(_Grid):
    """A summary's labels and values, in two columns."""

    __module__ = "pacate.results"

    def __init__(self, items: Sequence[SummaryItem]) -> None:
        items = [(f"{label}:", value) for label, value in items]
        short = [item for item in items if len(" ".join(item)) <= _HALF]
        middle = (len(short) + 1) // 2
        pairs = itertools.zip_longest(
            short[:middle], short[middle:], fillvalue=("", "")
        )
        rows = [(*left, *right) for left, right in pairs]
        rows += [(*item, "", "") for item in items if item not in short]
        super().__init__(rows, False)

    @property
    def frame(self) -> pd.DataFrame:
        """The items as a DataFrame."""
        return pd.DataFrame(self._rows)

    def lines(self) -> list[str]:
        """Return the table as lines of text."""
        lines = []
        for a, b, c, d in self._rows:
            if len(f"{a} {b}") > _HALF:
                lines += _wrap(f"{a} {b}", "    ")
            else:
                line = f"{a}{b.rjust(_HALF - len(a))}    {c}{d.rjust(_HALF - len(c))}"
                lines.append(line.rstrip())
        return lines


@public("pacate.results")
class Summary(summary.Summary):
    """A title, tables and numbered notes: a statsmodels ``Summary``."""

    def __init__(
        self,
        title: str,
        tables: Sequence[ItemTable | FigureTable],
        notes: Sequence[str],
    ) -> None:
        super().__init__()
        self.title = title
        self.tables = list(tables)
        if notes:
            numbered = [f"[{i}] {note}" for i, note in enumerate(notes, 1)]
            self.add_extra_txt(["Notes:", *numbered])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return for_notebook(self.as_html())

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        lines = [
            *(line.center(WIDTH).rstrip() for line in _wrap(self.title)),
            "=" * WIDTH,
        ]
        for table in self.tables:
            lines += [*table.lines(), "=" * WIDTH]
        notes = [line for note in self._notes for line in _wrap(note, "    ")]
        return "\n".join([*lines, "", *notes] if notes else lines)

    def as_html(self) -> str:
        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        parts += [table.as_html() for table in self.tables]
        return "\n".join([*parts, *(f"<p>{html.escape(n)}</p>" for n in self._notes)])

    def as_latex(self) -> str:
        parts = [
            rf"\begin{{center}}\textbf{{{self.title.translate(_LATEX)}}}\end{{center}}"
        ]
        parts += [table.as_latex_tabular() for table in self.tables]
        return "\n\n".join([*parts, *(note.translate(_LATEX) for note in self._notes)])

    def as_csv(self) -> str:
        notes = [_Grid([[n] for n in self._notes], False)] if self._notes else []
        return "\n".join(table.as_csv() for table in [*self.tables, *notes])


@public("pacate.results")
class Summary2(summary2.Summary):
    """A report whose tables are frames, as ``summary2`` promises."""

    def __init__(self, report: Summary, float_format: str) -> None:
        super().__init__()
        self.add_title(report.title)
        for table in report.tables:
            named = isinstance(table, FigureTable)
            self.add_df(table.frame, named, named, float_format, "r" if named else "l")
        for note in report._notes:
            self.add_text(note)
        tables = [
            FigureTable(
                t.frame.apply(lambda c: c.map(float_format.__mod__)), t[0][0].data
            )
            if isinstance(t, FigureTable)
            else t
            for t in report.tables
        ]
        self._report = Summary(report.title, tables, [])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return for_notebook(self.as_html())

    def _current(self) -> Summary:
        self._report.title = self.title
        self._report.add_extra_txt(self.extra_txt)
        return self._report

    def as_text(self) -> str:
        return self._current().as_text()

    def as_html(self) -> str:
        return self._current().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._current().as_latex() + (f"\n\\label{{{label}}}" if label else "")
