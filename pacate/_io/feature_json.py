"""Read sums of features from a stored rule, checking that each can be evaluated."""

from __future__ import annotations

from pacate._io.checked import expect, finite_array, whole_number
from pacate._outcomes.features import RAMP, SHAPES, FeatureModel, FeatureSum, Piece
from pacate._typing import Json

_MAX_FEATURES, _MAX_DERIVED = 5000, 200


def read_features(stored: Json, width: int, arms: int) -> FeatureModel:
    count = whole_number(len(stored["derived"]), 0, _MAX_DERIVED, "derived inputs")
    expect(len(stored["arms"]) == arms, "number of arms")
    if (margin_input := stored["margin_input"]) is not None:
        whole_number(margin_input, 0, width - 1, "margin")
    return FeatureModel(
        derived=[_sum(part, width) for part in stored["derived"]],
        arms=[_sum(part, width + count) for part in stored["arms"]],
        margin=float(finite_array(stored["margin"], (), "margin")),
        margin_input=margin_input,
    )


def _sum(stored: Json, inputs: int) -> FeatureSum:
    whole_number(len(stored["pieces"]), 0, 2 * _MAX_FEATURES, "number of pieces")
    count = whole_number(len(stored["terms"]), 0, _MAX_FEATURES, "number of terms")
    pieces = [tuple(_piece(fields, inputs)) for fields in stored["pieces"]]
    for term in stored["terms"]:
        whole_number(len(term), 1, 2, "length of a term")
        for place in term:
            whole_number(place, 0, len(pieces) - 1, "piece of a term")
    constant = float(finite_array(stored["constant"], (), "constant"))
    coefficients = finite_array(stored["coefficients"], (count,), "coefficients")
    return FeatureSum(constant, pieces, stored["terms"], coefficients)


def _piece(fields: list, inputs: int) -> Piece:
    j, shape, *numbers = fields
    whole_number(j, 0, inputs - 1, "input")
    piece = Piece(j, shape, *finite_array(numbers, (5,), "piece").tolist())
    expect(shape in SHAPES and (shape != RAMP or piece.low < piece.high), "piece")
    return piece
