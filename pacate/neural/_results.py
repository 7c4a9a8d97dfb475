"""The results of the neural model."""

from __future__ import annotations

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pacate._backends.blocks import Block
from pacate._base.model import BaseModel
from pacate._base.staged import StagedResults
from pacate._fitting.sigma_path import Search
from pacate._pickling.state import public
from pacate._policy.effects import Effects
from pacate._report.tables import Summary
from pacate._util import warn
from pacate.neural._family import NetworkFit, Settings, train_network


@public("pacate.results")
class NeuralResults(StagedResults):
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

    def __init__(
        self, model: BaseModel, settings: Settings, search: Search, fit: NetworkFit
    ) -> None:
        effects, table, held_out = fit
        super().__init__(
            model, effects, search, table, held_out, effects(held_out.design)
        )
        self._settings = settings
        self._held_out = len(held_out)
        self.network = effects.network
        if (self.table["epochs"] == settings.epochs).any():
            warn(
                "The held-out loss was still falling at the last epoch. Raise epochs.",
                ConvergenceWarning,
            )

    def _refit(self, rows: Block) -> Effects:
        return train_network(
            rows, self._info, self._settings, self._search, False
        ).effects

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the held-out figures as a printable summary."""
        items = [
            ("Network weights", str(sum(p.numel() for p in self.network.parameters()))),
            ("Held-out rows", str(self._held_out)),
        ]
        notes = [
            "A network has no coefficients to test. For those, use ProfitAlignedCATE."
        ]
        if not self.table["epochs"].any():
            notes.insert(
                0,
                "No epoch improved the held-out loss, so the network is untrained. "
                "Either the effect varies too little to learn, or learning_rate is too "
                "high.",
            )
        return self._summary(
            "NeuralCATE Results", self._settings.threshold, items, notes, alpha
        )
