"""Profit-aligned treatment effects: a regression table and a targeting rule."""

from pacate import datasets, distributions, exceptions, results
from pacate._bayes.model import BayesianCATE
from pacate._dose.model import DoseCATE
from pacate._linear.model import MultiArmCATE, ProfitAlignedCATE
from pacate._loading import load
from pacate._pickling.migration import serve_old_paths as _serve_old_paths
from pacate._policy.external import cate_from_scores, evaluate

__version__ = "0.1.0"

__all__ = [
    "BayesianCATE",
    "DoseCATE",
    "MultiArmCATE",
    "ProfitAlignedCATE",
    "cate_from_scores",
    "datasets",
    "distributions",
    "evaluate",
    "exceptions",
    "load",
    "results",
]

_serve_old_paths()
