"""The dot of a formula, which stands for every column that has no other role."""

from __future__ import annotations

import keyword
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import patsy

from pacate._formula.design import refuse_too_wide
from pacate._formula.names import parse_expression
from pacate._frames.table import Table, is_attached
from pacate._typing import Scope
from pacate._util import listing
from pacate.exceptions import DataError

_TOKEN = re.compile(r"""(?s)"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[\w.]+|\S""")
_EVERYTHING = "_every_other_column_"


class Expanded(NamedTuple):
    """A formula with its dot written out, and the columns that only the dot brought."""

    text: str
    dotted: tuple[str, ...] = ()


def has_dot(text: object) -> bool:
    return isinstance(text, str) and any(t.group() == "." for t in _operators(text))


def _operators(text: str) -> Iterator[re.Match[str]]:
    """Yield the formula's own signs: those outside any quotes and any call."""
    in_call: list[bool] = []
    before = "+"
    for token in _TOKEN.finditer(text):
        word = token.group()
        starts_term = before in "+-*/:~("
        if word in "([{":
            in_call.append(word != "(" or not starts_term)
        elif word in ")]}":
            in_call = in_call[:-1]
        elif not any(in_call) and (word in "+-*/:~" or (word == "." and starts_term)):
            yield token
        before = word


def left_side(text: str) -> str:
    return next((text[: t.start()] for t in _operators(text) if t.group() == "~"), "")


def signs_on_the_left(text: str) -> list[str]:
    signs = (token.group() for token in _operators(left_side(text)))
    return [sign for sign in signs if sign != "."]


def _replaced(text: str, sign: str, new: str) -> str:
    for token in reversed([*_operators(text)]):
        if token.group() == sign:
            text = text[: token.start()] + new + text[token.end() :]
    return text


def expand_dot(
    text: str, table: Table, scope: Scope, taken: Collection[str]
) -> Expanded:
    """Write out the dot, as every column but the outcome's and those ``taken``."""
    marked = _replaced(text, ".", _EVERYTHING)
    try:
        description = patsy.ModelDesc.from_formula(marked)
        # With terms added rather than subtracted, so that a misspelt one is seen.
        every = patsy.ModelDesc.from_formula(_replaced(marked, "-", "+"))
    except patsy.PatsyError:
        return Expanded(text)  # for the parser to explain
    outcome = _codes(description.lhs_termlist)
    kept = _codes(description.rhs_termlist)
    named = _codes(every.rhs_termlist)
    if _EVERYTHING in outcome:
        raise DataError('The dot cannot be the outcome. Write "outcome ~ .".')
    terms = {c: parse_expression(c, table, scope) for c in named if c != _EVERYTHING}
    taken = {*taken, *_columns(outcome, table, scope)}
    names = [name for name in table.names if name not in taken]
    if odd := [name for name in names if not isinstance(name, str)]:
        raise DataError(
            f"The dot needs columns that are named by text, not {listing(odd, 3)}. "
            "Rename them with data.rename(columns=str)."
        )
    columns = [str(name) for name in names if not is_attached(str(name))]
    refuse_too_wide(len(columns), f"the dot stands for {len(columns):,}")
    # The caller's own spelling of a name, or patsy would not subtract it.
    spelling = {
        term.bare: code
        for code, term in terms.items()
        if code.isidentifier() or code.startswith("Q(")
    }
    codes = [spelling.get(name) or as_term(name) for name in columns]
    explicit = {terms[code].bare for code in kept if code != _EVERYTHING}
    dotted = tuple(name for name in columns if name not in explicit)
    return Expanded(_replaced(text, ".", _sum(codes)), dotted)


def _codes(terms: Sequence[patsy.Term]) -> list[str]:
    return [factor.code for term in terms for factor in term.factors]


def _columns(codes: Sequence[str], table: Table, scope: Scope) -> list[str]:
    return [c for code in codes for c in parse_expression(code, table, scope).columns]


def as_term(name: str) -> str:
    """Write a column's name as a formula needs it."""
    plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if plain else f"Q({name!r})"


def _sum(codes: Sequence[str]) -> str:
    """Add terms in a balanced tree, since patsy recurses once for each plus."""
    if len(codes) <= 8:
        return f"({' + '.join(codes) or '1'})"
    middle = len(codes) // 2
    return f"({_sum(codes[:middle])} + {_sum(codes[middle:])})"
