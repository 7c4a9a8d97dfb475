"""The parts of a report, and their forms as text and as a page."""

from __future__ import annotations

import base64
import html
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pacate._pickling.state import pickled
from pacate._report.tables import WIDTH

_EXPONENT = re.compile(r"(?<![\w.])\d(\.\d+)?e[+-]\d\d+\b")
_STYLE = """
.pacate{font:16px/1.5 system-ui,sans-serif;color:#1c1c1c;background:#fff;
max-width:46rem;margin:0 auto;padding:1rem;overflow-wrap:anywhere;text-align:left}
.pacate h1{font-size:1.4rem;line-height:1.25;margin:.5rem 0}
.pacate h2{font-size:1.1rem;margin:1.8rem 0 .4rem;break-after:avoid}
.pacate p{margin:.5rem 0}
.pacate .lead{font-size:1.15rem;font-weight:600;padding:.7rem 1rem;background:#eef5fa;
border-left:5px solid #0072b2}
.pacate .alarm{padding:.7rem 1rem;background:#fdf0e7;border-left:5px solid #d55e00}
.pacate .small{font-size:.875rem;color:#555}
.pacate table{width:100%;border-collapse:collapse;font-size:.9rem;margin:.6rem 0}
.pacate th,.pacate td{padding:.35rem .4rem;border-bottom:1px solid #ddd;
text-align:right;vertical-align:top;overflow-wrap:break-word}
.pacate tbody th{font-weight:400}
.pacate .words{text-align:left;overflow-wrap:anywhere}
.pacate .chosen>*{font-weight:700;background:#eef5fa}
.pacate tr,.pacate img,.pacate pre{break-inside:avoid}
.pacate img{display:block;max-width:100%;height:auto;margin:.8rem auto}
.pacate pre{white-space:pre-wrap;font-size:.8rem;background:#f5f5f5;padding:.7rem}
@media screen and (max-width:34rem){
.pacate thead{display:none}
.pacate tr{display:block;padding:.4rem 0;border-bottom:1px solid #ddd}
.pacate tbody th,.pacate td{display:block;border:0;padding:0 .4rem;text-align:left}
.pacate tbody th{font-weight:700}
.pacate td::before{content:attr(data-name) ": ";color:#555}}
@media print{.pacate{font-size:10.5pt;max-width:none}.pacate img{max-height:8cm}}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def rounded(value: float, unit: float | None = None) -> str:
    """Write a number to three digits, or to the second digit of its uncertainty."""
    if not math.isfinite(value):
        return "unknown"
    places = 2 - math.floor(math.log10(abs(value))) if value else 0
    if unit and math.isfinite(unit):
        places = min(1 - math.floor(math.log10(unit)), places + 2)
    text = f"{round(value, places) + 0.0:,.{max(places, 0)}f}"
    return text.rstrip("0").rstrip(".") if unit is None and "." in text else text


def with_range(value: float, lower: float, upper: float) -> str:
    if lower == upper or math.isnan(lower):
        return rounded(value)
    unit = (upper - lower) / 2
    return f"{rounded(value, unit)} ({rounded(lower, unit)} to {rounded(upper, unit)})"


def percent(share: float) -> str:
    """Write a share, but never round it to none or all if it is not that."""
    if 0 < share < 0.1:
        return f"{rounded(100 * share, 100 * share)}%"
    return "over 99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def without_exponents(text: str) -> str:
    return _EXPONENT.sub(
        lambda m: np.format_float_positional(float(m[0]), trim="-"), text
    )


@pickled
@dataclass(frozen=True)
class Paragraph:
    """Words. Those whose ``style`` is ``"small"`` are left out of the short text."""

    text: str
    style: str = ""

    def as_lines(self) -> list[str]:
        return [] if self.style == "small" else textwrap.wrap(self.text, WIDTH)

    def as_html(self) -> str:
        return f'<p class="{self.style}">{html.escape(self.text)}</p>'


@pickled
@dataclass(frozen=True)
class Grid:
    """A table of text. The first ``words`` columns hold words, and the rest figures."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    chosen: int | None = None
    words: int = 1
    brief: bool = True  # whether the short text has it

    def as_lines(self) -> list[str]:
        if not self.brief:
            return []
        rows = [
            [" ".join(cell.split()) for cell in row]
            for row in (self.header, *self.rows)
        ]
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)][1:]
        room = max(min(WIDTH - sum(widths), max(len(row[0]) for row in rows)), 6)
        lines = []
        for name, *cells in rows:
            if len(name) > room:  # it gets a line of its own
                lines += textwrap.wrap(name, WIDTH, subsequent_indent="  ")
                name = ""
            lines.append(name.ljust(room) + "".join(map(str.rjust, cells, widths)))
        return lines

    def as_html(self) -> str:
        def cell(tag: str, j: int, text: str) -> str:
            kind = ' class="words"' * (j < self.words)
            name = f' data-name="{html.escape(self.header[j])}"' * (tag == "td")
            return f"<{tag}{kind}{name}>{html.escape(text)}</{tag}>"

        head = "".join(cell("th", j, name) for j, name in enumerate(self.header))
        body = [
            ('<tr class="chosen">' if i == self.chosen else "<tr>")
            + "".join(cell("td" if j else "th", j, text) for j, text in enumerate(row))
            + "</tr>"
            for i, row in enumerate(self.rows)
        ]
        rows = "".join(body)
        return f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"


@pickled
@dataclass(frozen=True)
class Picture:
    """A plot, as a PNG file."""

    png: bytes
    description: str

    def as_lines(self) -> list[str]:
        return []

    def as_html(self) -> str:
        source = f"data:image/png;base64,{base64.b64encode(self.png).decode()}"
        return f'<img alt="{html.escape(self.description)}" src="{source}">'


@pickled
@dataclass(frozen=True)
class Code:
    """A call to copy."""

    text: str

    def as_lines(self) -> list[str]:
        return self.text.splitlines()

    def as_html(self) -> str:
        return f"<pre>{html.escape(self.text)}</pre>"


Part = Paragraph | Grid | Picture | Code


@pickled
@dataclass(frozen=True)
class Section:
    """A heading and what stands under it."""

    title: str
    parts: Sequence[Part]


def as_text(sections: Sequence[Section]) -> str:
    blocks = []
    for section in sections:
        lines = [line for part in section.parts for line in part.as_lines()]
        blocks.append("\n".join([section.title, "-" * len(section.title), *lines]))
    return "\n\n".join(blocks)


def as_fragment(title: str, sections: Sequence[Section]) -> str:
    """Return the body. The last two classes keep a notebook from reading $ as maths."""
    parts = [
        f"<style>{_STYLE}</style>",
        '<div class="pacate tex2jax_ignore mathjax_ignore">',
    ]
    parts.append(f"<h1>{html.escape(title)}</h1>")
    for section in sections:
        parts += [
            f"<h2>{section.title}</h2>",
            *(part.as_html() for part in section.parts),
        ]
    return "\n".join([*parts, "</div>"])


def as_page(title: str, sections: Sequence[Section]) -> str:
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{html.escape(title)}</title>\n</head>\n<body>",
            as_fragment(title, sections),
            "</body>\n</html>\n",
        ]
    )
