"""The call that built a model, as text for its report."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real

_DEFAULTS = {
    **{"cost": 0, "rng": 0, "missing": "drop", "incomplete_strata": "raise"},
    **{"sigma": "cv", "distribution": "logistic", "response": "spline"},
}


def keyword_texts(keywords: Mapping[str, object]) -> list[str]:
    """Write the keywords that are not at their defaults; rows and objects as dots."""
    texts = {
        name: _text(value) for name, value in keywords.items() if value is not None
    }
    for name, default in _DEFAULTS.items():
        if texts.get(name) in (_text(default), "0.0" * (default == 0)):
            del texts[name]
    if texts.get("outcome_model", "").startswith("'\\x00"):  # the model's own default
        del texts["outcome_model"]
    if "dose" in texts:
        del texts["treatment"]
    elif keywords.get("sigma") == math.inf:  # the same fit, in plainer words
        del texts["sigma"]
        texts["distribution"] = "'uniform'"
    return [f"{name}={text}" for name, text in texts.items()]


def fitting_call(cov_type: str, alpha: float = 0.0) -> str:
    arguments = [f"{alpha!r}"] * bool(alpha)
    arguments += [f"cov_type={cov_type!r}"] * (cov_type not in ("HC0", "cluster"))
    return f".fit{'_regularized' * bool(alpha)}({', '.join(arguments)})"


def _text(value: object) -> str:
    if isinstance(value, Mapping):
        return (
            "{" + ", ".join(f"{_text(k)}: {_text(v)}" for k, v in value.items()) + "}"
        )
    if isinstance(value, list | tuple) and len(value) <= 50:
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, Real):
        number = getattr(value, "item", lambda: value)()
        return "np.inf" if number == math.inf else repr(number)
    return repr(value) if isinstance(value, str) else "..."
