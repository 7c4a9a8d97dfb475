"""The results of the neural model."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pacate._core.blocks import Block
from pacate._core.diagnostics import calibration_sums
from pacate._experiment.checks import fewest_clusters
from pacate._experiment.describe import experiment_facts, experiment_notes
from pacate._experiment.experiment import Experiment
from pacate._policy.evaluation import Evaluation
from pacate._policy.fitted import Fitted
from pacate._policy.rule import Rule
from pacate._report import FactTable, FigureTable, Report, sigma_labels
from pacate._util import Array, warn
from pacate.neural._plan import Plan

if TYPE_CHECKING:
    from pacate.neural._model import NeuralCATE


class NeuralResults(Fitted):
    """A trained network. It has no coefficients, and so no inference on them.

    Attributes
    ----------
    sigma : float
        The scale of the stage that was kept.
    table : DataFrame
        For each stage, its ``sigma``; held-out ``profit``, ``se``, ``mse`` and
        ``paired_se``; the ``epochs`` to its best loss; and whether it was ``selected``.
    network : torch.nn.Module
        The trained network, on the CPU; in double precision if it can run so.
    nobs : int
        Rows used, held-out ones included.
    model : NeuralCATE
    """

    def __init__(self, model: NeuralCATE, plan: Plan, progress: bool) -> None:
        self.model, self._plan, self._facts = model, plan, model._experiment.facts
        rows = model._experiment.rows("NeuralCATE")
        self._effects, self.table, held_out = plan.run(rows, self._facts, progress)
        self.sigma = float(self.table["sigma"][self.table["selected"]].iloc[0])
        self.network, self.nobs = self._effects.network, self._facts.nobs
        effect = self._effects(held_out.design)
        # On the training rows, the slope would reward overfitting.
        above, below = calibration_sums(held_out, effect)
        self._rule = Rule.of(
            self._facts, self.sigma, above / below if below else math.nan, self._effects
        )
        self._held_out, self._validation = len(held_out), None
        if fewest_clusters(held_out) > 1:
            self._validation = Evaluation(self._facts, held_out, effect, "validation")
        else:
            self.table[["se", "paired_se"]] = math.nan
        if (self.table["epochs"] == plan.settings.epochs).any():
            warn(
                "The held-out loss was still falling at the last epoch. Raise epochs.",
                ConvergenceWarning,
            )

    def __repr__(self) -> str:
        return f"<NeuralResults: sigma={self.sigma:.4g}>"

    def _experiment_for(self, feature: str) -> Experiment:
        return self.model._experiment

    def _refit(self, rows: Block) -> Callable[[Array], Array]:
        return self._plan.run(rows, self._facts, False)[0]

    def _stored_effects(self) -> dict[str, Any]:
        return self._effects.stored()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Do as ``export`` does, with no pickle. Read it with :func:`pacate.load`."""
        self.export(path)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return the held-out figures as a printable summary."""
        held_out, plan, table = self._validation, self._plan, self.table
        how = f"held-out {plan.criterion}" if plan.sigma == "cv" else "fixed"
        facts = [
            *experiment_facts(self._facts),
            ("Distribution", type(self.model.distribution).__name__.lower()),
            ("Sigma", f"{self.sigma:.4g} ({how})"),
            ("Network weights", str(sum(p.numel() for p in self.network.parameters()))),
            ("Held-out rows", str(self._held_out)),
        ]
        labels = sigma_labels(table)
        stages = FigureTable(
            table.drop(columns=["sigma", "selected"]).set_axis(labels), "sigma"
        )
        tables, notes = [], ["Too few clusters were held out for standard errors."]
        if held_out is not None:
            facts.append(("Share recommended", f"{held_out.share:.3f}"))
            tables, notes = held_out._tables(alpha), held_out._notes(alpha)
        if not table["epochs"].any():
            notes.append(
                "No epoch improved the held-out loss, so the network is untrained. "
                "Either the effect varies too little to learn, or learning_rate is too "
                "high."
            )
        notes += [
            "A network has no coefficients to test. For those, use ProfitAlignedCATE.",
            *experiment_notes(self._facts),
        ]
        return Report("NeuralCATE Results", [FactTable(facts), stages, *tables], notes)
