"""The classes that pacate's calls return, for type annotations and ``isinstance``.

They are made by the package, and their constructors are not public.
"""

import importlib
from typing import TYPE_CHECKING

from pacate._bayes.results import BayesianResults
from pacate._checks.result import Checks
from pacate._dose.evaluation import DoseEvaluation
from pacate._dose.results import DoseResults
from pacate._dose.rule import DoseRule
from pacate._inference.estimate import ComplierEffect, Estimate, Prediction
from pacate._inference.overlap import Overlap
from pacate._inference.segments import SegmentEffects
from pacate._inference.sensitivity import Sensitivity
from pacate._inference.wald import HeterogeneityTest
from pacate._linear.multi_arm import MultiArmResults
from pacate._linear.results import ProfitAlignedResults
from pacate._linear.shrunk import ShrunkResults
from pacate._linear.sigma_table import SigmaSelection
from pacate._linear.stacked import StackedResults
from pacate._page.report import Report
from pacate._policy.evaluation import Evaluation
from pacate._policy.explanation import Explanation
from pacate._policy.planning import Plan
from pacate._policy.regret import Regret
from pacate._policy.rule import TargetingRule
from pacate._policy.statistics import CalibrationTest
from pacate._report.tables import FigureTable, ItemTable, Summary, Summary2
from pacate._util import is_installed

__all__ = [
    "BayesianResults",
    "CalibrationTest",
    "Checks",
    "ComplierEffect",
    "DoseEvaluation",
    "DoseResults",
    "DoseRule",
    "Estimate",
    "Evaluation",
    "Explanation",
    "FigureTable",
    "HeterogeneityTest",
    "ItemTable",
    "MultiArmResults",
    "Overlap",
    "Plan",
    "Prediction",
    "ProfitAlignedResults",
    "Regret",
    "Report",
    "SegmentEffects",
    "Sensitivity",
    "ShrunkResults",
    "SigmaSelection",
    "StackedResults",
    "Summary",
    "Summary2",
    "TargetingRule",
]

# Classes that need an extra are imported when first used: name, module and extra.
_OPTIONAL = {
    "BoostedResults": ("pacate.boosting._results", "lightgbm"),
    "NeuralResults": ("pacate.neural._results", "torch"),
}

if TYPE_CHECKING:
    from pacate.boosting._results import BoostedResults as BoostedResults
    from pacate.neural._results import NeuralResults as NeuralResults
else:
    __all__ += [name for name, (_, extra) in _OPTIONAL.items() if is_installed(extra)]

    def __getattr__(name: str) -> type:
        if name not in _OPTIONAL:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_OPTIONAL[name][0]), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
