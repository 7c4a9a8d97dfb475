"""The kinds of effect that a rule can store, and the code that serves each."""

from __future__ import annotations

from typing import NamedTuple


class Kind(NamedTuple):
    """Code is named and not imported, since some of it needs an extra."""

    noun: str  # for messages
    reader: str  # from the stored form, the design's width and the treated arms
    sql_writer: str | None  # from the steps, the design and the stored form
    rule_class: str = "pacate.results:TargetingRule"
    coded: bool = False  # whether its design keeps gaps and codes its categories
    takes_network: bool = False  # whether its reader also takes the caller's network


KINDS = {
    "linear": Kind(
        noun="linear",
        reader="pacate._io.rule_json:read_linear",
        sql_writer="pacate._sql.effects:linear_effects",
    ),
    "trees": Kind(
        noun="boosted",
        reader="pacate._io.tree_json:read_trees",
        sql_writer="pacate._sql.effects:tree_effects",
        coded=True,
    ),
    "features": Kind(
        noun="Bayesian",
        reader="pacate._io.feature_json:read_features",
        sql_writer="pacate._sql.features:feature_effects",
        coded=True,
    ),
    "network": Kind(
        noun="network",
        reader="pacate.neural._effects:NetworkEffects.from_stored",
        sql_writer=None,
        takes_network=True,
    ),
    "dose": Kind(
        noun="dose",
        reader="pacate._dose.effects:DoseEffects.from_stored",
        sql_writer="pacate._sql.effects:linear_effects",
        rule_class="pacate.results:DoseRule",
    ),
}
