"""Sums of features in SQL, written so that a rule of many columns stays short."""

from __future__ import annotations

from collections import defaultdict

from pacate._formula.design import Design
from pacate._outcomes.features import ABOVE, EQUAL, RAMP, Piece
from pacate._sql import nodes as sql
from pacate._sql.effects import Columns, coded_inputs
from pacate._sql.nodes import Node, float_case, number, op
from pacate._sql.steps import Steps
from pacate._typing import Json


def feature_effects(
    steps: Steps, design: Design, columns: Columns, stored: Json
) -> list[Node]:
    writer = _Writer(steps, coded_inputs(steps, design, columns))
    margin = number(stored["margin"])
    if stored["margin_input"] is not None:
        margin = writer.inputs[stored["margin_input"]]
    writer.inputs += [writer.total(part) for part in stored["derived"]]
    return [steps.let(op(writer.total(arm), "*", margin)) for arm in stored["arms"]]


class _Writer:
    def __init__(self, steps: Steps, inputs: list[Node]) -> None:
        self._steps = steps
        self.inputs = inputs
        self._filled: dict[tuple[int, float], Node] = {}

    def total(self, stored: Json) -> Node:
        pieces = [Piece(*fields) for fields in stored["pieces"]]
        constant = stored["constant"]
        terms = []
        by_level: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        for term, weight in zip(stored["terms"], stored["coefficients"], strict=True):
            piece, *others = (pieces[i] for i in term)
            if others:
                factors = [self._piece(p) for p in (piece, *others)]
                terms.append(sql.chain("*", [number(weight), *factors]))
                continue
            constant += weight * piece.shift
            weight *= piece.scale
            if piece.shape == EQUAL:  # all the levels of an input share one CASE
                by_level[piece.input][int(piece.low)] += weight
            elif piece.shape == RAMP:
                slope = weight / (piece.high - piece.low)
                constant -= slope * piece.low
                terms.append(op(number(slope), "*", self._clipped(piece)))
            else:
                terms.append(
                    sql.case([(self._holds(piece), number(weight))], number(0))
                )
        for j, weights in by_level.items():
            ways = [(sql.integer(code), number(w)) for code, w in weights.items()]
            terms.append(sql.case(ways, number(0), of=self.inputs[j]))
        return self._steps.total([sql.double(number(constant)), *terms])

    def _value(self, piece: Piece) -> Node:
        if (key := (piece.input, piece.fill)) not in self._filled:
            filled = sql.call("COALESCE", self.inputs[piece.input], number(piece.fill))
            self._filled[key] = self._steps.let(filled)
        return self._filled[key]

    def _clipped(self, piece: Piece) -> Node:
        sqlite = self._steps.dialect == "sqlite"
        least, greatest = ("MIN", "MAX") if sqlite else ("LEAST", "GREATEST")
        above = sql.call(greatest, self._value(piece), number(piece.low))
        return sql.call(least, above, number(piece.high))

    def _holds(self, piece: Piece) -> Node:
        if piece.shape == ABOVE:
            return op(self._value(piece), ">", number(piece.low))
        x = self.inputs[piece.input]
        return op(x, "=", int(piece.low)) if piece.shape == EQUAL else sql.is_null(x)

    def _piece(self, piece: Piece) -> Node:
        if piece.shape != RAMP:
            holds = number(piece.shift + piece.scale)
            fails = number(piece.shift)
            return float_case([(self._holds(piece), holds)], fails)
        slope = piece.scale / (piece.high - piece.low)
        line = op(number(slope), "*", self._clipped(piece))
        return op(line, "+", number(piece.shift - slope * piece.low))
