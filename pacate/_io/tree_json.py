"""Read boosted trees from a stored rule, checking that each can be evaluated."""

from __future__ import annotations

import math

import numpy as np

from pacate._io.checked import expect, finite_array, whole_number
from pacate._outcomes.encoding import LinearEncoding
from pacate._policy.trees import AdditiveModel, Split, Tree, TreeEffects
from pacate._typing import Json

_MAX_ENCODED, _MAX_DERIVED, _MAX_SPLITS = 60_000, 200, 255


def read_trees(stored: Json, width: int, arms: int) -> TreeEffects:
    numbers, indicators = (
        finite_array(
            stored[name] or np.empty((0, size)), (len(stored[name]), size), name
        )
        for name, size in [("numbers", 4), ("indicators", 2)]
    )
    encoding = LinearEncoding(numbers, indicators)
    whole_number(len(numbers) + len(indicators), 0, _MAX_ENCODED, "number of columns")
    whole_number(len(stored["derived"]), 0, _MAX_DERIVED, "number of derived inputs")
    sources = np.concatenate([numbers[:, 0], indicators[:, 0]])
    expect(bool(((sources >= 0) & (sources < width)).all()), "input")
    expect(len(stored["arms"]) == arms, "number of arms")
    columns = len(encoding.inputs)
    count = len(stored["derived"])
    derived = [
        _model(m, width + i, columns + i) for i, m in enumerate(stored["derived"])
    ]
    by_arm = [_model(m, width + count, columns + count) for m in stored["arms"]]
    return TreeEffects(encoding, derived, by_arm)


def _model(stored: Json, inputs: int, columns: int) -> AdditiveModel:
    slopes = finite_array(stored["slopes"], (len(stored["slopes"]),), "slopes")
    expect(len(slopes) <= columns, "slopes")
    constant = float(finite_array(stored["constant"], (), "constant"))
    return AdditiveModel(
        constant, slopes, [_tree(tree, inputs) for tree in stored["trees"]]
    )


def _tree(stored: Json, inputs: int) -> Tree:
    whole_number(len(stored["splits"]), 0, _MAX_SPLITS, "number of splits")
    splits = [Split(*fields) for fields in stored["splits"]]
    leaves = finite_array(stored["leaves"], (len(splits) + 1,), "leaves")
    for i, split in enumerate(splits):
        codes = split.left_if if isinstance(split.left_if, list) else []
        whole = [split.input, split.left, split.right, *codes]
        expect(all(type(n) is int and abs(n) < 2**31 for n in whole), "split")
        expect(0 <= split.input < inputs, "input")
        expect(isinstance(split.left_if, list) or math.isfinite(split.left_if), "split")
        expect(
            all(child < 0 or child > i for child in (split.left, split.right)), "child"
        )
    # Every leaf, and every split but the root, is a child exactly once.
    children = sorted(child for split in splits for child in (split.left, split.right))
    expect(
        not splits or children == [*range(-len(leaves), 0), *range(1, len(splits))],
        "child",
    )
    return Tree([tuple(split) for split in splits], leaves.tolist())
