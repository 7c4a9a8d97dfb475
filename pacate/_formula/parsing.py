"""Parse a formula, and learn its levels, transforms and contrasts from the rows.

Patsy parses the text and chooses the contrasts, and Python evaluates each term on the
caller's columns. The matrix is assembled here, because patsy reads text row by row
and its designs cannot be stored or spread over partitions.
"""

from __future__ import annotations

import ast
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from pacate._formula.design import (
    MAX_CODED_LEVELS,
    MAX_COLUMNS,
    Design,
    Factor,
    Piece,
    refuse_too_wide,
)
from pacate._formula.dot import left_side, signs_on_the_left
from pacate._formula.expression import Expression, column_name
from pacate._formula.names import parse_expression
from pacate._formula.transforms import constant_option, freeze, with_data_first
from pacate._frames import columns as col
from pacate._frames.source import Chunk, Source
from pacate._frames.table import Table
from pacate._pickling.state import pickled
from pacate._typing import Array, Label, Scope
from pacate._util import listing, warn
from pacate.exceptions import DataError, DataWarning


@pickled
@dataclass(frozen=True)
class Formula:
    """A right-hand side whose names are resolved, but which has seen no rows."""

    terms: tuple[tuple[str, ...], ...]
    expressions: Mapping[str, Expression]

    listed: bool = False  # given as columns, and not as text

    @classmethod
    def of_columns(cls, columns: Mapping[str, str]) -> Formula:
        """Return an intercept and a term for each column, under the given names."""
        terms = {
            name: replace(Expression.of_column(c), text=name)
            for name, c in columns.items()
        }
        return cls(((), *((name,) for name in terms)), terms, listed=True)

    @property
    def columns(self) -> list[str]:
        return list(
            dict.fromkeys(c for e in self.expressions.values() for c in e.columns)
        )


def parse_formula(
    text: str, table: Table, scope: Scope, argument: str = "formula"
) -> tuple[Expression | None, Formula]:
    """Return the left side, if there is one, and the right."""
    if not isinstance(text, str):
        raise TypeError(f'{argument} must be text, such as "y ~ x", not {text!r}.')
    try:
        description = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise DataError(
            f"{argument} cannot be parsed: {error}\nCheck its brackets, and write a "
            'name that has unusual characters as Q("its name").'
        ) from error
    left = [factor.code for term in description.lhs_termlist for factor in term.factors]
    if len(left) > 1:
        raise DataError(
            f"{argument} has several outcomes, {listing(left)}. Give one; wrap "
            "arithmetic in I(), as in I(a + b) ~ x."
        )
    _refuse_arithmetic_on_the_left(text, argument)
    terms = tuple(tuple(f.code for f in t.factors) for t in description.rhs_termlist)
    if not terms:
        raise DataError(f'{argument} has no terms. For a constant effect, write "~ 1".')
    refuse_too_wide(len(terms), f"{argument} has {len(terms):,} terms")
    outcome = parse_expression(left[0], table, scope) if left else None
    codes = dict.fromkeys(code for term in terms for code in term)
    expressions = {code: parse_expression(code, table, scope) for code in codes}
    for expression in filter(None, [outcome, *expressions.values()]):
        _check_dialect(expression, table)
    return outcome, Formula(terms, expressions)


def _refuse_arithmetic_on_the_left(text: str, argument: str) -> None:
    """There, patsy would read ``a - b`` as the term a without the term b."""
    if signs := signs_on_the_left(text):
        side = left_side(text).strip()
        raise DataError(
            f"{argument} has {signs[0]!r} on its left, where it does no arithmetic. "
            f'Write "I({side}) ~ ...".'
        )


def _check_dialect(expression: Expression, table: Table) -> None:
    """Catch what R and fixest write, and Python would read as bitwise arithmetic."""

    def is_condition(node: ast.expr) -> bool:
        if isinstance(node, ast.BinOp):
            return is_condition(node.left) and is_condition(node.right)
        if (name := column_name(node)) is not None and name in table.names:
            return table.frame[name].dtype.kind == "b"
        return not isinstance(node, ast.Constant)

    tree = expression.tree
    if (
        isinstance(tree, ast.BinOp)
        and isinstance(tree.op, ast.BitOr)
        and not is_condition(tree)
    ):
        raise DataError(
            f"The formula's term {expression.text} has a bar. Pass fixed effects or "
            "blocks as strata=, clusters as groups=, and a take-up as takeup=. For a "
            "bitwise or, wrap the term in I()."
        )
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(_, ast.BitXor(), ast.Constant(int(power))) if power > 1:
                warn(
                    f"In the formula's term {expression.text}, ^ is a bitwise "
                    f"exclusive or. For a power, write **{power}, as in I(x**{power}).",
                    DataWarning,
                )


class _Declared(NamedTuple):
    """A factor with any ``C(...)`` around it taken apart."""

    expression: Expression
    categorical: bool = False
    contrast: object = None
    levels: Any = None


class _ChunkSummary(NamedTuple):
    """A factor's width, labels and their order in one chunk of rows."""

    width: int
    labels: list[Label] | None
    order: list[Label] | None
    rowwise: bool
    single_rows: Sequence[Label] = ()


def learn_design(formula: Formula, source: Source, coded: bool = False) -> Design:
    """Learn a design over all the rows, without building it."""
    declared = {
        name: declare(expression, source)
        for name, expression in formula.expressions.items()
    }
    # Without the contrasts, which could not be sent to a worker.
    plain = [d._replace(contrast=None) for d in declared.values()]
    chunks = source.map(lambda chunk: [_summarize_chunk(d, chunk) for d in plain])
    contrasts = dict(
        zip(declared, map(_by_label, declared.values(), chunks[0]), strict=True)
    )
    factors = {
        name: _merge_chunks(
            declared[name], [chunk[i] for chunk in chunks], source, coded
        )
        for i, name in enumerate(declared)
    }
    if coded and factors:
        return coded_design(factors)
    for term in formula.terms:
        least = math.prod(_least_width(factors[name]) for name in term)
        refuse_too_wide(least, f"{':'.join(term)} alone needs {least:,} or more")
    least = sum(math.prod(_least_width(factors[n]) for n in t) for t in formula.terms)
    refuse_too_wide(least, f"it needs {least:,} or more")
    stubs = {name: _Stub(factors[name], contrasts[name]) for name in factors}
    terms = [patsy.Term([stubs[name] for name in term]) for term in formula.terms]
    try:
        (info,) = patsy.design_matrix_builders([terms], lambda: iter([{}]), 0)
    except patsy.PatsyError as error:
        raise DataError(f"The formula's contrasts cannot be set up: {error}") from error
    refuse_too_wide(len(info.column_names), f"it has {len(info.column_names):,}")
    pieces = tuple(
        Piece(
            term.name(),
            tuple(factor.name() for factor in subterm.factors),
            {f.name(): c.matrix for f, c in subterm.contrast_matrices.items()},
        )
        for term, subterms in info.term_codings.items()
        for subterm in subterms
    )
    return Design(tuple(info.column_names), factors, pieces)


def coded_design(factors: Mapping[str, Factor]) -> Design:
    """Give each variable its own columns. Trees find interactions themselves."""
    if not factors:
        return Design(("Intercept",), {}, (Piece("Intercept", (), {}),), coded=True)
    names = [
        name if factor.width == 1 else f"{name}[{j}]"
        for name, factor in factors.items()
        for j in range(factor.width)
    ]
    refuse_too_wide(len(names), f"it has {len(names):,}")
    pieces = tuple(Piece(name, (name,), {}) for name in factors)
    return Design(tuple(names), factors, pieces, coded=True)


def _least_width(factor: Factor) -> int:
    return factor.width if factor.levels is None else len(factor.levels) - 1


def declare(expression: Expression, source: Source) -> _Declared:
    """Take any ``C(...)`` around a term apart, and learn the state of the rest."""
    options: dict[str, Any] = {}
    categorical = False
    node = expression.tree
    while isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        match node.func.id, with_data_first(node):
            case "I", ast.Call(_, [ast.Call(ast.Name("C" | "I")) as inner]):
                node = inner
            case "C", ast.Call(_, [inner, *rest], keywords):
                given = dict(zip(["contrast", "levels"], rest, strict=False))
                given.update({str(keyword.arg): keyword.value for keyword in keywords})
                if not set(given) <= {"contrast", "levels"}:
                    raise DataError(
                        f"In {expression.text}, C takes contrast= and levels=."
                    )
                for name, option in given.items():
                    options.setdefault(
                        name, constant_option(expression.part(option), source)
                    )
                categorical = True
                node = inner
            case _:
                break
    return _Declared(freeze(expression.part(node), source), categorical, **options)


def _by_label(declared: _Declared, seen: _ChunkSummary) -> object:
    """Read a contrast's numbered level as patsy does, counting unused categories."""
    contrast = declared.contrast
    order = seen.order
    for kind, name in [(patsy.Treatment, "reference"), (patsy.Sum, "omit")]:
        if (
            not isinstance(contrast, kind)
            or order is None
            or declared.levels is not None
        ):
            continue
        place = getattr(contrast, name)
        if (
            isinstance(place, int)
            and place not in order
            and -len(order) <= place < len(order)
        ):
            return kind(order[place])
    return contrast


def _summarize_chunk(declared: _Declared, chunk: Chunk) -> _ChunkSummary:
    expression = declared.expression
    value = expression(chunk)
    rowwise = is_rowwise(expression, chunk, value)
    if not isinstance(value, pd.Series):
        return _ChunkSummary(value.shape[1], None, None, rowwise)
    if not declared.categorical:
        if col.is_number(value):
            return _ChunkSummary(1, None, None, rowwise)
        if col.is_time(value) or value.dtype.kind == "c":
            raise DataError(
                f"{expression.text} holds dates, durations or complex numbers. Convert "
                "it to a real number, or wrap it in C() to make each value a level."
            )
    labels, counts = col.count_distinct(value, MAX_CODED_LEVELS + 1)
    single = [label for label, count in zip(labels, counts, strict=True) if count == 1]
    return _ChunkSummary(1, labels, col.declared_order(value), rowwise, single)


def is_rowwise(expression: Expression, chunk: Chunk, value: pd.Series | Array) -> bool:
    """Check that a few rows get the same values alone as among the others."""
    if expression.bare is not None:
        return True
    probes = [np.linspace(0, len(chunk) - 1, 9).astype(int)[1:]]
    extremes = [col.is_missing(chunk[name]).argmax() for name in expression.columns]
    if isinstance(value, pd.Series):
        # A comparison with a quantile splits evenly spread rows much as it splits all
        # rows. Copies of one extreme row reveal it.
        key = value.to_numpy() if value.dtype.kind in "bif" else pd.factorize(value)[0]
        extremes += [pick(np.nan_to_num(key)) for pick in (np.argmin, np.argmax)]
    for rows in [*probes, *(np.full(2, row) for row in set(extremes))]:
        try:
            alone = expression(chunk.take(rows))
        except (DataError, Warning):
            return False
        if not _alike(np.asarray(alone), np.asarray(value.take(rows, axis=0))):
            return False
    return True


def _alike(a: Array, b: Array) -> bool:
    gaps = pd.isna(a)
    if a.shape != b.shape or (gaps != pd.isna(b)).any():
        return False
    a = a[~gaps]
    b = b[~gaps]
    if a.dtype.kind in "bif" and b.dtype.kind in "bif":
        return np.allclose(a, b, 1e-9, 0)
    return a.tolist() == b.tolist()


def _merge_chunks(
    declared: _Declared, seen: list[_ChunkSummary], source: Source, coded: bool
) -> Factor:
    expression = declared.expression
    name = declared.expression.text
    rowwise = all(s.rowwise for s in seen)
    if not rowwise:
        source.need_memory(f"The term {name}, whose value depends on other rows,")
    parts = [(s.labels, s.order) for s in seen if s.labels is not None]
    if not parts:
        return Factor(expression, None, seen[0].width, rowwise)
    levels = col.merge_labels(parts)
    what = f"Column {name!r}" if expression.bare == name else name
    # A few categories that look like numbers are meant as labels; many are not.
    meant_as_labels = parts[0][1] is not None and len(levels) <= col.FEW_LEVELS
    if not declared.categorical and not meant_as_labels:
        col.refuse_numbers_as_text(
            levels, what, f" If they are labels, write C({name})."
        )
        if (
            not coded
            and len(levels) > col.FEW_LEVELS
            and all(type(v) in (int, float) for v in levels)
        ):
            warn(
                f"{what} is a category of {len(levels)} numbers, as Stata's are if any "
                "value has a label, so each gets its own coefficient. Convert it with "
                f"pd.to_numeric, or write C({name}) if that is meant.",
                DataWarning,
            )
    if not coded:
        refuse_too_wide(len(levels), f"{name} has over {MAX_COLUMNS:,} distinct values")
    elif len(levels) > MAX_CODED_LEVELS:
        raise DataError(
            f"{what} has over {MAX_CODED_LEVELS:,} levels. Leave identifiers out."
        )
    if declared.levels is not None:
        stated = pd.Series(list(declared.levels)).tolist()
        if unknown := [level for level in levels if level not in stated]:
            raise DataError(f"{name} has {listing(unknown)}. Add them to levels=.")
        levels = stated
    if duplicates := col.near_duplicates(levels):
        warn(
            f"{what} has levels that {col.describe_duplicates(duplicates)}, or each "
            "gets its own coefficient.",
            DataWarning,
        )
    if blank := [v for v in levels if isinstance(v, str) and not v.strip()]:
        warn(
            f"{what} has the blank level {blank[0]!r}, which gets its own coefficient. "
            "If it marks missing values, set them to NaN.",
            DataWarning,
        )
    if len(levels) == 1 and not coded:
        raise DataError(
            f"{what} has the one level {levels[0]!r} in the rows used, so the effect "
            "cannot vary with it. Remove it from the formula."
        )
    chunks_with = Counter(label for labels, _ in parts for label in labels)
    single = [v for s in seen for v in s.single_rows if chunks_with[v] == 1]
    return Factor(expression, tuple(levels), 1, rowwise, tuple(single[:20]))


class _Stub:
    """Shows patsy a factor's shape, under its factor protocol, but none of its rows."""

    origin = None

    def __init__(self, factor: Factor, contrast: object) -> None:
        self._factor = factor
        self._contrast = contrast

    def name(self) -> str:
        return self._factor.name

    def memorize_passes_needed(self, state: object, eval_env: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        if self._factor.levels is None:
            return np.zeros((1, self._factor.width))
        return patsy.builtins.C([], self._contrast, self._factor.levels)
