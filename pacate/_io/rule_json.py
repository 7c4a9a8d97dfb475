"""The stored form of a rule: versioned JSON. The manual describes the format."""

from __future__ import annotations

import contextlib
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict
from datetime import timezone, tzinfo
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from pacate._data.arms import MAX_ARMS, costs_for
from pacate._formula.design import MAX_CODED_LEVELS, MAX_COLUMNS, Design, Factor, Piece
from pacate._formula.expression import Expression
from pacate._formula.raw_values import KINDS as RAW_KINDS
from pacate._formula.raw_values import LABEL
from pacate._formula.stored_terms import ForbiddenError, checked_width
from pacate._formula.transforms import data_arguments
from pacate._frames.column_types import DTYPES, ColumnType
from pacate._frames.source import Chunk
from pacate._frames.table import NotCarriedOver, Table
from pacate._inference.first_stage import ExpectedTakeup
from pacate._inference.unmoved import Level
from pacate._io.checked import expect, finite_array, whole_number
from pacate._io.feature_json import read_features
from pacate._io.files import check_size, read_json, replace_file
from pacate._policy.effects import Effects, LinearEffects, Rule
from pacate._policy.kinds import KINDS
from pacate._typing import Array, FilePath, Json, Label
from pacate._util import listing
from pacate.exceptions import FormatError

FORMAT = "pacate rule"
VERSION = 3
MAX_CODE = 300_000  # characters, in all the terms together
MAX_CONTRAST_CELLS = 4_000_000  # in all the pieces together

# Builds the effects from their stored form, the design's width and the treated arms.
EffectsReader = Callable[[Json, int, int], Effects]


def write_rule(rule: Rule, path: FilePath) -> None:
    content = {
        "format": FORMAT,
        "version": VERSION,
        "arms": _labels(rule.arms, "treatment"),
        "several": rule.multi_arm,
        "cost": [
            None if isinstance(ref, NotCarriedOver) else ref
            for ref in costs_for(rule.cost, rule.arms)
        ],
        "sigma": rule.sigma if math.isfinite(rule.sigma) else None,
        "calibration": rule.calibration if math.isfinite(rule.calibration) else None,
        "weights": rule.weights,
        "counts": rule.counts,
        **stored_design(rule.design),
        "effects": rule.effects.stored(),
    }
    if rule.ranges is not None:
        content["ranges"] = [
            None if np.isnan(ends).any() else ends.tolist() for ends in rule.ranges.T
        ]
    if rule.takeup is not None:
        content["takeup"] = {
            "params": rule.takeup.params.tolist(),
            "floor": rule.takeup.floor,
            "unmoved": [asdict(level) for level in rule.takeup.unmoved],
        }
        if rule.takeup.model is not None:
            content["takeup"]["model"] = rule.takeup.model.stored()
    lines = [
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in content.items()
    ]
    raw = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    # Better to fail here than where the rule is deployed.
    check_size(raw, "The rule cannot be stored:")
    with _as_format_error("The rule cannot be stored", "Compute its terms as columns"):
        try_terms(read_design(json.loads(raw)))
    replace_file(Path(path), raw)


def stored_design(design: Design) -> Json:
    return {
        "names": design.names,
        "matched_by": design.matched_by,
        "coded": design.coded,
        "factors": [_factor(factor) for factor in design.factors.values()],
        "pieces": [
            {
                "term": piece.term,
                "factors": piece.factors,
                "contrasts": {f: _sparse(m) for f, m in piece.contrasts.items()},
            }
            for piece in design.pieces
        ],
    }


def _labels(labels: Iterable[Label], what: str) -> list[Label]:
    plain = [v.item() if isinstance(v, np.generic) else v for v in labels]
    odd = [
        v
        for v in plain
        if not isinstance(v, str | int | float) or v in (math.inf, -math.inf)
    ]
    if odd:
        raise FormatError(
            f"{what} has labels that cannot be stored, such as {listing(odd[:2])}. "
            "Make them text with .astype(str), and fit again."
        )
    return plain


def _factor(factor: Factor) -> Json:
    expression = factor.expression
    types = factor.expression.types
    forbidden = listing(expression.own_names)
    try:
        checked_width(expression.code, _text_columns(types))
    except ForbiddenError as error:
        forbidden = forbidden or str(error)
    if forbidden or not factor.rowwise:
        cause = f"uses {forbidden}, which a stored rule may not call"
        raise FormatError(
            f"The term {factor.name} "
            f"{cause if forbidden else 'depends on the other rows'}. Compute it as a "
            "column of the data, and fit again."
        )
    entry: Json = {
        "name": factor.name,
        "code": expression.code,
        "levels": None
        if factor.levels is None
        else _labels(factor.levels, factor.name),
        "width": factor.width,
    }
    if factor.raw is not None:
        entry["raw"] = factor.raw
    if types is not None and expression.bare is None:
        entry["types"] = {
            name: {
                "dtype": kind.dtype,
                "categories": _labels(kind.categories, name),
                "ordered": kind.ordered,
                "zone": None if kind.zone is None else _zone_name(kind.zone),
            }
            for name, kind in types.items()
        }
    return entry


def _zone_name(zone: tzinfo) -> str:
    """Name a time zone. dateutil's print as the call that made them, with a path."""
    if not type(zone).__module__.startswith("dateutil"):
        return str(zone)
    if named := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", repr(zone)):
        return named[1]
    offset = zone.utcoffset(None)
    return str(zone if offset is None else timezone(offset))


def _text_columns(types: Mapping[str, ColumnType] | None) -> set[str]:
    return {
        name
        for name, kind in (types or {}).items()
        if kind.kind == "text" or any(isinstance(v, str) for v in kind.categories)
    }


def _sparse(matrix: Array) -> Json:
    """List the entries that are not zero: most contrasts have few."""
    entries = [[int(i), int(j), float(matrix[i, j])] for i, j in np.argwhere(matrix)]
    return {"columns": matrix.shape[1], "entries": entries}


def read_rule(path: FilePath, read_effects: EffectsReader) -> Rule:
    content = read_json(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise FormatError(
            f"{path} is not a pacate rule. Load a file that export wrote."
        )
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise FormatError(
            f"{path} has format version {str(version)[:20]}, but this release of "
            f"pacate reads up to version {VERSION}. Upgrade to a newer pacate."
        )
    with _as_format_error(f"{path} is damaged", "Export the rule again"):
        expect(version in (1, 2, 3), "version")
        rule = _rule(content, read_effects)
        try_terms(rule.design)  # last, since it is the slowest check
        return rule


@contextlib.contextmanager
def _as_format_error(problem: str, cure: str) -> Iterator[None]:
    try:
        yield
    except FormatError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        MemoryError,
        OSError,  # from looking up a time zone
        RecursionError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        raise FormatError(
            f"{problem} ({type(error).__name__}: {str(error)[:200]}). {cure}."
        ) from error


def _list(value: object, most: int, field: str) -> list:
    expect(isinstance(value, list), field)
    whole_number(len(cast(list, value)), 0, most, f"number of {field}")
    return cast(list, value)


def _texts(value: object, most: int, field: str) -> tuple[str, ...]:
    expect(all(isinstance(item, str) for item in _list(value, most, field)), field)
    return tuple(cast(list, value))


def _distinct_labels(value: object, most: int, field: str) -> tuple[Label, ...]:
    labels = tuple(_labels(_list(value, most, field), field))
    expect(len(set(labels)) == len(labels) and all(v == v for v in labels), field)
    return labels


def _rule(content: Json, read_effects: EffectsReader) -> Rule:
    design = read_design(content)
    multi_arm = content["several"]
    arms = _distinct_labels(content["arms"], MAX_ARMS, "arms")
    expect(len(arms) == 2 or (multi_arm and len(arms) > 2), "arms")
    costs = [
        NotCarriedOver()
        if ref is None
        else ref
        if isinstance(ref, str)
        else float(finite_array(ref, (), "cost"))
        for ref in _list(content["cost"], MAX_ARMS, "costs")
    ]
    by_arm = dict(zip(arms[1:], costs, strict=True))
    sigma, slope = (
        None if content[name] is None else float(finite_array(content[name], (), name))
        for name in ("sigma", "calibration")
    )
    expect(sigma is None or sigma > 0, "sigma")
    kind = KINDS.get(content["effects"]["kind"])
    expect(kind is not None and kind.coded == design.coded, "kind of effects")
    takeup = None
    if (stored := content.get("takeup")) is not None:
        expect(len(arms) == 2 and design.coded == ("model" in stored), "takeup")
        takeup = _read_takeup(stored, len(design.names))
    weights, counts = (
        content[name] if content["version"] > 2 else None
        for name in ("weights", "counts")
    )
    expect(all(isinstance(name, str | None) for name in (weights, counts)), "weights")
    return Rule(
        takeup=takeup,
        ranges=_read_ranges(content.get("ranges"), len(design.names)),
        weights=weights,
        counts=counts,
        design=design,
        arms=arms,
        multi_arm=bool(multi_arm),
        cost=by_arm if multi_arm else costs[0],
        sigma=math.inf if sigma is None else sigma,
        calibration=math.nan if slope is None else slope,
        effects=read_effects(content["effects"], len(design.names), len(arms) - 1),
    )


def _read_ranges(stored: list | None, width: int) -> Array | None:
    if stored is None:
        return None
    expect(len(stored) == width, "ranges")
    ends = [
        [np.nan] * 2 if e is None else finite_array(e, (2,), "ranges") for e in stored
    ]
    ranges = np.array(ends).T
    expect(not (ranges[0] >= ranges[1]).any(), "ranges")
    return ranges


def _read_takeup(stored: Json, width: int) -> ExpectedTakeup:
    floor = float(finite_array(stored["floor"], (), "takeup"))
    expect(floor > 0, "takeup")
    levels = []
    for entry in _list(stored.get("unmoved", []), 2 * MAX_COLUMNS, "unmoved levels"):
        places = _list(entry["columns"], width, "columns of a level")
        columns = [whole_number(j, 0, width - 1, "column of a level") for j in places]
        values = finite_array(entry["values"], (len(columns),), "level")
        levels.append(Level(str(entry["name"]), columns, values.tolist()))
    model = read_features(stored["model"], width, 1) if "model" in stored else None
    params = finite_array(stored["params"], (1, 1 if model else width), "takeup")
    return ExpectedTakeup(params, floor, levels, model)


def read_linear(stored: Json, width: int, arms: int) -> LinearEffects:
    return LinearEffects(finite_array(stored["params"], (arms, width), "params"))


def read_design(content: Json) -> Design:
    coded = content["version"] > 1 and bool(content["coded"])
    names = _texts(content["names"], MAX_COLUMNS, "names")
    matched_by = content["matched_by"]
    expect(matched_by in (None, "name", "position"), "matched_by")
    entries = _list(content["factors"], 2 * MAX_COLUMNS, "factors")
    whole_number(
        sum(len(entry["code"]) for entry in entries), 0, MAX_CODE, "length of code"
    )
    # Format 1 stores no types, but a column with text as its levels holds text.
    text = {
        e["name"] for e in entries if e["levels"] and isinstance(e["levels"][0], str)
    }
    factors = {entry["name"]: _read_factor(entry, coded, text) for entry in entries}
    entries = _list(content["pieces"], MAX_COLUMNS, "pieces")
    shapes = [_contrast_shapes(entry, factors, coded) for entry in entries]
    cells = sum(math.prod(shape) for piece in shapes for shape in piece.values())
    whole_number(cells, 0, MAX_CONTRAST_CELLS, "size of contrasts")
    pieces = tuple(map(_read_piece, entries, shapes))
    design = Design(names, factors, pieces, matched_by, coded)
    expect(design.spans()[-1][1].stop == len(names) > 0, "names")
    expect(not coded or all(len(piece.factors) <= 1 for piece in pieces), "pieces")
    return design


def _read_factor(entry: Json, coded: bool, text: set[str]) -> Factor:
    name, code = _texts([entry["name"], entry["code"]], 2, "factor")
    types = None
    if "types" in entry:
        types = {column: _read_type(kind) for column, kind in entry["types"].items()}
    try:
        width = checked_width(code, text if types is None else _text_columns(types))
    except ForbiddenError as error:
        raise FormatError(
            f"The stored term {name[:80]} uses {error}, which a rule may not hold. The "
            "file was changed after export, and nothing in it was run. Export it again."
        ) from None
    expect(whole_number(entry["width"], 1, MAX_COLUMNS, "width") == width, "width")
    expression = Expression(name, code, types=types)
    levels = entry["levels"]
    if levels is not None:
        levels = _distinct_labels(
            levels, MAX_CODED_LEVELS if coded else MAX_COLUMNS, "levels"
        )
        expect(width == 1, "width")
    if (raw := entry.get("raw")) is not None:
        expect(raw in RAW_KINDS and coded and expression.bare is not None, "raw")
        expect(bool(levels) if raw == LABEL else levels is None, "levels")
    return Factor(expression, levels, width, raw=raw)


def _read_type(entry: Json) -> ColumnType:
    expect(entry["dtype"] in DTYPES, "dtype")
    categories = _distinct_labels(entry["categories"], MAX_CODED_LEVELS, "categories")
    zone = entry["zone"]
    # Only a zone's name or offset: pandas would also take the path of a file.
    expect(
        zone is None or bool(re.fullmatch(r"(?!dateutil)[\w+:-]+(/[\w+-]+)*", zone)),
        "zone",
    )
    return ColumnType(
        entry["dtype"],
        categories,
        bool(entry["ordered"]),
        zone and pd.Timestamp(0, tz=zone).tz,
    )


def try_terms(design: Design) -> None:
    for factor in design.factors.values():
        expression = factor.expression
        expect(bool(expression.columns), "term without a column")
        if expression.types is not None:
            _try_on_a_row(expression, expression.types, factor.levels is None)


def _try_on_a_row(
    expression: Expression, types: Mapping[str, ColumnType], numeric: bool
) -> None:
    """Refuse a term that cannot be computed in its columns' types."""
    row = Table.of({name: types[name].example() for name in expression.columns})
    for part in data_arguments(expression):  # a spline itself was checked by its sizes
        value = part(Chunk.of(row, part.columns))
        if numeric and part is expression and isinstance(value, pd.Series):
            expect(
                value.dtype.kind in "biuf" or bool(value.isna().all()), "term of text"
            )


def _contrast_shapes(
    entry: Json, factors: Mapping[str, Factor], coded: bool
) -> dict[str, tuple[int, int]]:
    return {
        name: (
            len(levels),
            whole_number(
                entry["contrasts"][name]["columns"], 0, MAX_COLUMNS, "contrast"
            ),
        )
        for name in _texts(entry["factors"], 50, "factors of a piece")
        if (levels := factors[name].levels) is not None and not coded
    }


def _read_piece(entry: Json, shapes: Mapping[str, tuple[int, int]]) -> Piece:
    contrasts = {name: np.zeros(shape) for name, shape in shapes.items()}
    for name, matrix in contrasts.items():
        entries = _list(entry["contrasts"][name]["entries"], matrix.size, "entries")
        cells = finite_array(entries or np.empty((0, 3)), (len(entries), 3), "contrast")
        places = cells[:, :2]
        expect(
            bool(((places % 1 == 0) & (places >= 0) & (places < matrix.shape)).all()),
            "contrast",
        )
        matrix[tuple(places.T.astype(int))] = cells[:, 2]
    return Piece(str(entry["term"]), tuple(entry["factors"]), contrasts)
