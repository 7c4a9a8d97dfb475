"""Each treated arm's effect in SQL, from a design and the effects' stored form."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from pacate._formula.design import Design, Piece
from pacate._sql import nodes as sql
from pacate._sql.nodes import Node, float_case, number, op
from pacate._sql.steps import Steps
from pacate._typing import Array, Json

Columns = Mapping[str, list[Node]]


def linear_effects(
    steps: Steps, design: Design, columns: Columns, stored: Json
) -> list[Node]:
    return [
        steps.total(
            [
                term
                for piece, span in design.spans()
                for term in _linear_terms(design, columns, piece, params[span])
            ]
        )
        for params in np.array(stored["params"])
    ]


def _linear_terms(
    design: Design, columns: Columns, piece: Piece, params: Array
) -> list[Node]:
    """Return a piece's terms, its contrasts folded into one coefficient per level."""
    weights = params.reshape(design.widths(piece), order="F")
    for axis, name in enumerate(piece.factors):
        if name in piece.contrasts:
            by_level = np.tensordot(piece.contrasts[name], weights, (1, axis))
            weights = np.moveaxis(by_level, 0, axis)
    codes = [columns[name][0] for name in piece.factors if name in piece.contrasts]
    numeric = [name for name in piece.factors if name not in piece.contrasts][::-1]
    terms = []
    for places in itertools.product(*(range(len(columns[n])) for n in numeric)):
        chosen = dict(zip(numeric, places, strict=True))
        table = weights[tuple(chosen.get(n, slice(None)) for n in piece.factors)]
        parts = [columns[name][place] for name, place in chosen.items()][::-1]
        weight = _by_level(codes, table)
        if parts:
            terms.append(op(weight, "*", sql.chain("*", parts)))
        else:
            terms.append(weight if codes else sql.double(weight))
    return terms


def _by_level(codes: Sequence[Node], table: Array) -> Node:
    if not codes:
        return number(float(table))
    rows = ((sql.integer(i), _by_level(codes[1:], row)) for i, row in enumerate(table))
    return float_case(rows, of=codes[0])


def coded_inputs(steps: Steps, design: Design, columns: Columns) -> list[Node]:
    """Return the columns of a design that keeps gaps and codes its categories."""
    inputs = []
    for piece in design.pieces:
        # As in the design, the leftmost factor varies fastest.
        for parts in itertools.product(*(columns[n] for n in piece.factors[::-1])):
            inputs.append(steps.let(sql.chain("*", parts[::-1] or [number(1)])))
    return inputs


def tree_effects(
    steps: Steps, design: Design, columns: Columns, stored: Json
) -> list[Node]:
    inputs = coded_inputs(steps, design, columns)
    encoded = []
    for j, *ends in stored["numbers"]:
        x = inputs[int(j)]
        low, high, median = map(number, ends)
        ways = [(sql.is_null(x), median), (op(x, "<", low), low)]
        encoded.append(float_case([*ways, (op(x, ">", high), high)], x))
    for j, code in stored["indicators"]:
        x = inputs[int(j)]
        holds = sql.is_null(x) if code < 0 else op(x, "=", int(code))
        encoded.append(sql.indicator(holds))

    def additive(model: Json) -> Node:
        slopes = zip(model["slopes"], encoded, strict=False)
        line = [op(number(slope), "*", x) for slope, x in slopes if slope]
        trees = [_tree(steps, inputs, tree) for tree in model["trees"]]
        return steps.total([sql.double(number(model["constant"])), *line, *trees])

    for model in stored["derived"]:
        inputs.append(additive(model))
        encoded.append(inputs[-1])
    return [additive(model) for model in stored["arms"]]


def _tree(steps: Steps, inputs: Sequence[Node], tree: Json) -> Node:
    """Write a tree as a CASE in which only the smaller child of a split is nested.

    However deep the tree, 256 leaves then nest at most 8 deep. SQLite's parser has
    room for fewer than 20.
    """
    splits = tree["splits"]
    leaves = tree["leaves"]
    size = {~i: 1 for i in range(len(leaves))}
    for i in reversed(range(len(splits))):
        size[i] = size[splits[i][3]] + size[splits[i][4]]

    def subtree(place: int) -> Node:
        branches = []
        while place >= 0:
            j, left_if, gaps_left, left, right = splits[place]
            to_left = size[left] <= size[right]
            x = inputs[j]
            if isinstance(left_if, list):
                goes = sql.is_in(x, [*map(sql.integer, left_if)])
                gaps_left = False
                goes = goes if to_left else sql.negation(goes)
            else:
                goes = op(x, "<=" if to_left else ">", steps.constant(left_if))
            if bool(gaps_left) == to_left:
                goes = op(goes, "OR", sql.is_null(x))
            nested, place = (left, right) if to_left else (right, left)
            branches.append((goes, subtree(nested)))
        return float_case(branches, number(leaves[~place]))

    return subtree(0 if splits else ~0)
