"""The keywords that describe an experiment, declared once for every model.

A function takes them as ``**keywords: Unpack[...]``, which type checkers and
editors expand. ``expand_keywords`` does the same for ``help()``. A keyword's default
is the second argument of ``Annotated``, or else None.
"""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import (
    Annotated,
    Any,
    Required,
    TypedDict,
    TypeVar,
    get_args,
    get_origin,
    get_type_hints,
)

from pacate._pickling.state import pickled
from pacate._typing import Columns, Estimator, Keywords, Label, PerArm, PerRow, Seed
from pacate._util import draw_seed, listing

F = TypeVar("F", bound=Callable[..., object])


# What other packages call the same things.
_OTHER_NAMES = {
    **dict.fromkeys(["cluster", "clusters", "cluster_by", "cluster_col"], "groups"),
    **dict.fromkeys(["treated", "treat", "T", "W", "w", "d_col"], "treatment"),
    **dict.fromkeys(["seed", "random_state"], "rng"),
    **dict.fromkeys(["sample_weight", "sample_weights"], "weights"),
    **dict.fromkeys(["block", "blocks", "pair", "pairs", "stratum"], "strata"),
    **dict.fromkeys(["counts", "fweights", "frequency"], "freq_weights"),
    **dict.fromkeys(["covariates", "confounders"], "controls"),
    **dict.fromkeys(["ps", "pscore", "p"], "propensity"),
}


class RowKeywords(TypedDict, total=False):
    """How rows were assigned, what treating them costs, and how to adjust them."""

    propensity: PerArm | None
    cost: Annotated[PerArm, 0.0]
    margin: float | PerRow | None  # the money that one unit of outcome is worth
    takeup: PerRow | None  # of the offer that ``treatment`` then is
    outcome_model: Estimator | Columns | PerArm | None
    propensity_model: Estimator | str | None
    controls: Columns | None  # the covariates to adjust for
    clip: float | None
    trim: float | None
    groups: Columns | None
    strata: Columns | None
    incomplete_strata: Annotated[str, "raise"]
    weights: PerRow | None
    freq_weights: PerRow | None
    missing: Annotated[str, "none"]


class ExperimentKeywords(RowKeywords, total=False):
    """All that describes an experiment."""

    treatment: Required[PerRow]
    control: Label  # of the untreated arm
    rng: Annotated[Seed, 0]


class HoldoutKeywords(RowKeywords, total=False):
    """What may differ between an experiment and its holdout."""

    outcome: PerRow
    treatment: PerRow


@pickled
@dataclass(frozen=True)
class Spec:
    """The experiment's keywords as the caller gave them, with their defaults."""

    keywords: Keywords
    seed: int  # drawn once from ``rng``, so that every split can be repeated
    multi_arm: bool = False  # whether more than one treated arm is allowed
    for_trees: bool = False  # whether the design keeps gaps and codes its categories
    raw_columns: bool = False  # whether it also takes its columns as they came

    @classmethod
    def of(
        cls,
        keywords: Keywords,
        multi_arm: bool = False,
        for_trees: bool = False,
    ) -> Spec:
        """Pick the experiment's keywords out of a model's."""
        defaults = keyword_defaults(ExperimentKeywords)
        own = {name: keywords.get(name, value) for name, value in defaults.items()}
        seed = draw_seed(own.pop("rng"))
        return cls(own, seed, multi_arm, for_trees)

    def __getitem__(self, name: str) -> Any:
        # An older release's pickle lacks the keywords that came later.
        known = (
            self.keywords
            if name in self.keywords
            else keyword_defaults(ExperimentKeywords)
        )
        return known[name]

    def updated(self, **changes: object) -> Spec:
        return replace(self, keywords={**self.keywords, **changes})


@functools.cache
def keyword_defaults(declared: type) -> Mapping[str, object]:
    """Return each keyword's default, the required ones first and without any."""
    required = {}
    optional = {}
    for name, hint in get_type_hints(declared, include_extras=True).items():
        if get_origin(hint) is Required:
            required[name] = inspect.Parameter.empty
        else:
            optional[name] = (
                get_args(hint)[1] if get_origin(hint) is Annotated else None
            )
    return {**required, **optional}


def check_keywords(
    declared: type, keywords: Mapping[str, object], owner: str
) -> dict[str, Any]:
    """Refuse unknown and absent keywords by name; return them all, with defaults."""
    defaults = keyword_defaults(declared)
    if unknown := [name for name in keywords if name not in defaults]:
        meant = _OTHER_NAMES.get(unknown[0], unknown[0])
        close = difflib.get_close_matches(meant, list(defaults), 1)
        cure = (
            f"Did you mean {close[0]!r}?"
            if close
            else f"It takes {listing(defaults, 30)}."
        )
        raise TypeError(
            f"{owner} got the unknown keyword(s) {listing(unknown)}. {cure}"
        )
    complete = {**defaults, **keywords}
    for name, value in complete.items():
        if value is inspect.Parameter.empty:
            raise TypeError(f"{owner} needs the keyword {name!r}.")
    return complete


def expand_keywords(declared: type, **defaults: object) -> Callable[[F], F]:
    """Show the declared keywords in a function's signature, in place of ``**``."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        own = [
            parameter
            for name, parameter in signature.parameters.items()
            if parameter.kind != parameter.VAR_KEYWORD and not name.startswith("_")
        ]
        expanded = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in {**keyword_defaults(declared), **defaults}.items()
        ]
        vars(function)["__signature__"] = signature.replace(parameters=own + expanded)
        return function

    return decorate
