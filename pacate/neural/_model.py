"""The neural model and its results."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from torch import nn

from pacate._core.blocks import ArrayBlocks, Block
from pacate._core.diagnostics import calibration_sums
from pacate._core.means import estimate_means
from pacate._core.selection import choose, score_effects
from pacate._experiment import columns as col
from pacate._experiment.describe import experiment_facts, experiment_notes
from pacate._experiment.experiment import Experiment, Facts
from pacate._experiment.reading import FormulaModel, read_input
from pacate._experiment.scores import with_checked_folds
from pacate._experiment.spec import Spec
from pacate._policy.evaluation import Evaluation
from pacate._policy.fitted import Fitted
from pacate._policy.rule import Rule
from pacate._report import FactTable, FigureTable, Report
from pacate._util import (
    Array,
    Seed,
    check_choice,
    check_count,
    check_number,
    check_sigma,
    progress_bar,
    warn,
)
from pacate.distributions import Threshold, Uniform, _resolve
from pacate.exceptions import NotApplicableError
from pacate.neural._network import Architecture, NetworkEffects
from pacate.neural._training import Settings, Trainer, enough_threads, own_randomness

_HELD_OUT_PARTS = 7  # one of them is held out
_SIGMAS = (2, 1, 0.5, 0.25)  # times the spread of the effects about the cost


class NeuralCATE(FormulaModel):
    """Treatment effects from a network, fitted most accurately near the decision.

    Inputs and scores are standardised. Training starts with the squared error and
    then lowers sigma. A seventh of the rows is held out, by whole clusters, to stop
    each stage and to choose among them.

    Parameters
    ----------
    endog, exog, treatment, control, propensity, cost, distribution, sigma : optional
        As for :class:`~pacate.ProfitAlignedCATE`.
    outcome_model, propensity_model, controls, clip, trim, groups, weights : optional
        Likewise.
    rng : int or numpy.random.Generator
        Seed for the splits, weights and batches. Global seeds are left alone.
    missing, subset : optional
        As for :class:`~pacate.ProfitAlignedCATE`.
    network : torch.nn.Module, optional
        A network to train a copy of. It receives the standardised columns of the
        design that vary, so no intercept, and returns one number per row.
    hidden : sequence of int
        Widths of the default network's SiLU layers.
    dropout : float
        Its dropout rate.
    batch_norm : bool
        Whether it normalises each layer by batch.
    rank_penalty : float
        Penalty on the singular values of its first layer. It favours effects that
        depend on a few combinations of the inputs.
    weight_decay : float
        AdamW's weight decay, for any network.
    device : str or torch.device
        Where to train. Predictions are made on the CPU.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        treatment: Any,
        control: Any = None,
        propensity: Any = None,
        cost: Any = 0.0,
        distribution: str | Threshold = "logistic",
        sigma: float | str = "cv",
        outcome_model: Any = None,
        propensity_model: Any = None,
        controls: Any = None,
        clip: float | None = None,
        trim: float | None = None,
        groups: Any = None,
        weights: Any = None,
        rng: Seed = 0,
        missing: str = "none",
        subset: Any = None,
        network: nn.Module | None = None,
        hidden: Sequence[int] = (64, 64),
        dropout: float = 0.0,
        batch_norm: bool = False,
        rank_penalty: float = 0.005,
        weight_decay: float = 0.03,
        device: Any = "cpu",
    ) -> None:
        spec = Spec.of(locals())
        self.distribution, self.sigma = _resolve(distribution), check_sigma(sigma)
        if type(self.distribution) is Uniform:
            self.sigma = math.inf
        widths = tuple(
            check_count("Each of hidden", w, 1) for w in np.atleast_1d(hidden)
        )
        default = Architecture(
            widths, check_number("dropout", dropout, 0, 1), bool(batch_norm)
        )
        if network is not None:
            if not isinstance(network, nn.Module):
                raise TypeError(
                    f"network must be an instance of torch.nn.Module, not {network!r}."
                )
            if (default, rank_penalty) != (Architecture((64, 64), 0.0, False), 0.005):
                raise ValueError(
                    "hidden, dropout, batch_norm and rank_penalty describe the default "
                    "network. Leave them out when passing network."
                )
        self._options = (
            default if network is None else network,
            self.distribution,
            check_number("weight_decay", weight_decay, 0),
            check_number("rank_penalty", rank_penalty, 0),
            _check_device(device),
        )
        if col.is_dask(getattr(endog, "data", None)):
            raise NotApplicableError(
                "NeuralCATE is not supported with Dask. Fit it to a sample that fits "
                "in memory; predict can then take the Dask DataFrame."
            )
        self._experiment = read_input(endog, exog, spec)

    def fit(
        self,
        *,
        criterion: str = "profit",
        rule: str = "1se",
        epochs: int = 500,
        patience: int = 20,
        batch_size: int = 256,
        learning_rate: float = 0.01,
        progress: bool = True,
    ) -> NeuralResults:
        """Train the network.

        Parameters
        ----------
        criterion : {"profit", "mse"}
            What chooses sigma on the held-out rows, if it is ``"cv"``.
        rule : {"1se", "best"}
            Take the largest sigma within one paired standard error of the best, or
            the best itself.
        epochs : int
            The most epochs at each sigma.
        patience : int
            End a stage after this many epochs without a better held-out loss.
        batch_size : int
            Rows per step.
        learning_rate : float
            AdamW's step size. Stages after the first use 0.3 of it.
        progress : bool
            Show a progress bar on a terminal or in a notebook.

        Returns
        -------
        NeuralResults
        """
        settings = Settings(
            *self._options,
            epochs=check_count("epochs", epochs, 1),
            batch_size=check_count("batch_size", batch_size, 2),
            learning_rate=check_number("learning_rate", learning_rate, 0, ends="()"),
            patience=check_count("patience", patience, 1),
        )
        plan = _Plan(
            settings,
            check_sigma(self.sigma),
            check_choice("criterion", criterion, ["profit", "mse"]),
            check_choice("rule", rule, ["1se", "best"]),
        )
        return NeuralResults(self, plan, progress)


def _check_device(device: Any) -> torch.device:
    try:
        return torch.empty(1, device=device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(
            f'device={device!r} is not available ({error}). Use "cpu".'
        ) from error


@dataclass(frozen=True)
class _Plan:
    """The whole procedure, which cross-validation repeats."""

    settings: Settings
    sigma: float | str
    criterion: str
    rule: str

    def run(
        self, rows: Block, facts: Facts, progress: bool
    ) -> tuple[NetworkEffects, pd.DataFrame, Block]:
        """Return the chosen network, the table of stages and the held-out rows."""
        settings, seed = self.settings, facts.scoring.seed
        folded: Any = with_checked_folds(
            ArrayBlocks(rows), _HELD_OUT_PARTS, seed + 2, facts.arms
        )
        inside = folded.rows.fold == 0
        train, held_out = (
            rows.take(np.flatnonzero(mask)) for mask in (~inside, inside)
        )
        networks, effects, epochs, sigmas = [], [], [], [math.inf]
        with (
            own_randomness(seed, settings.device),
            enough_threads(settings),
            progress_bar(None, "Epochs", progress) as bar,
        ):
            trainer = Trainer(settings, train, held_out)
            for sigma in sigmas:
                bar.set_postfix_str(f"sigma {sigma:.3g}", refresh=False)
                epochs.append(trainer.train(sigma, bar.update))
                networks.append(trainer.network)
                effects.append(trainer.effects()[None])
                if math.isinf(sigma):
                    sigmas += self._path(
                        float(np.sqrt(np.mean((effects[0] - held_out.cost) ** 2)))
                    )
        stacked = ArrayBlocks(replace(held_out, design=np.array(effects)))
        scores = estimate_means(
            stacked, lambda block: score_effects(block, block.design), facts.ways
        )
        chosen, paired = choose(scores, self.criterion, self.rule)
        chosen, count = chosen if self.sigma == "cv" else len(sigmas) - 1, len(sigmas)
        table = pd.DataFrame(
            {
                "sigma": sigmas,
                "profit": scores.mean[:count],
                "se": scores.se[:count],
                "mse": scores.mean[count:],
                "paired_se": paired,
                "epochs": epochs,
                "selected": np.arange(count) == chosen,
            }
        )
        default = (
            settings.network if isinstance(settings.network, Architecture) else None
        )
        return (
            NetworkEffects(networks[chosen], trainer.scaling, default),
            table,
            held_out,
        )

    def _path(self, reach: float) -> list[float]:
        grid = [reach * multiple for multiple in _SIGMAS if reach > 0]
        if isinstance(self.sigma, str):
            return grid
        if math.isinf(self.sigma):
            return []
        return [*(sigma for sigma in grid if sigma > 1.4 * self.sigma), self.sigma]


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
        The trained network, on the CPU in double precision.
    nobs : int
        Rows used, held-out ones included.
    model : NeuralCATE
    """

    def __init__(self, model: NeuralCATE, plan: _Plan, progress: bool) -> None:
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
        self._validation = Evaluation(self._facts, held_out, effect, "validation")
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
            ("Held-out rows", str(len(held_out._rows))),
            ("Share recommended", f"{held_out.share:.3f}"),
        ]
        labels = [
            f"{row.sigma:.4g}{' *' if row.selected else ''}"
            for row in table.itertuples()
        ]
        stages = FigureTable(
            table.drop(columns=["sigma", "selected"]).set_axis(labels), "sigma"
        )
        notes = [
            *held_out._notes(alpha),
            "A network has no coefficients to test. For those, use ProfitAlignedCATE.",
            *experiment_notes(self._facts),
        ]
        return Report(
            "NeuralCATE Results",
            [FactTable(facts), stages, *held_out._tables(alpha)],
            notes,
        )
