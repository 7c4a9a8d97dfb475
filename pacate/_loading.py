"""Open a stored rule, whichever model wrote it."""

from __future__ import annotations

import pkgutil
from typing import Any

from pacate._io.rule_json import read_rule
from pacate._policy.effects import Effects
from pacate._policy.kinds import KINDS, Kind
from pacate._policy.rule import TargetingRule
from pacate._typing import FilePath, Json
from pacate.exceptions import FormatError


def load(path: FilePath, *, network: Any = None) -> TargetingRule:
    """Read a rule that ``export`` wrote, in this or any earlier release.

    The file's terms may only do arithmetic on columns and call a fixed list of
    functions. Nothing else in it is run.

    Parameters
    ----------
    path : str or path
        The JSON file.
    network : torch.nn.Module, optional
        For a `NeuralCATE` fitted with the caller's own network, a new instance of
        it. A copy receives the stored weights.

    Returns
    -------
    TargetingRule
        With ``predict`` and ``recommend``; a ``DoseRule`` if it is for doses.

    Raises
    ------
    FormatError
        If the file is truncated, damaged, or from a newer release.

    Examples
    --------
    >>> from pacate import ProfitAlignedCATE, datasets
    >>> res = ProfitAlignedCATE.from_formula(
    ...     "y ~ x + I(x**2)", datasets.make_simple(rng=0), treatment="w", cost=1,
    ...     outcome_model="linear",
    ... ).fit()
    >>> import pacate
    >>> res.export("rule.json")
    >>> pacate.load("rule.json").recommend({"x": [-1, 1]}).tolist()
    [False, True]
    """
    found: list[Kind] = []

    def effects(stored: Json, width: int, arms: int) -> Effects:
        found.append(kind := KINDS[stored["kind"]])
        read = pkgutil.resolve_name(kind.reader)
        if kind.takes_network:
            return read(stored, width, arms, network)
        if network is not None:
            raise FormatError(f"{path} holds a {kind.noun} rule. Leave network out.")
        return read(stored, width, arms)

    rule = read_rule(path, effects)
    return pkgutil.resolve_name(found[0].rule_class)(rule)
