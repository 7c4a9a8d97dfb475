"""The neural model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Annotated, Self, Unpack

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from pacate._base.model import (
    BaseModel,
    FormulaCall,
    ModelKeywords,
    refuse_dask_formula,
    resolve_threshold,
)
from pacate._data.keywords import check_keywords, expand_keywords, keyword_defaults
from pacate._data.reading import capture_scope
from pacate._fitting.sigma_path import Search
from pacate._pickling.state import public
from pacate._typing import Data, EvalEnv, Frame, Keywords
from pacate._util import check_count, check_number, check_sigma
from pacate.neural._effects import Architecture
from pacate.neural._family import Settings, train_network
from pacate.neural._results import NeuralResults

_HELD_OUT_PARTS = 7  # one of them is held out


class NetworkKeywords(ModelKeywords, total=False):
    """The keywords of ``NeuralCATE``."""

    network: nn.Module | None
    hidden: Annotated[Sequence[int] | int, (64, 64)]
    dropout: Annotated[float, 0.0]
    batch_norm: Annotated[bool, False]
    rank_penalty: Annotated[float, 0.005]
    weight_decay: Annotated[float, 0.03]
    device: Annotated[str | torch.device, "cpu"]


@public("pacate.neural")
class NeuralCATE(BaseModel):
    """Treatment effects from a network, fitted most accurately near the decision.

    Inputs and the transformed outcome are standardised. Training starts with the
    squared error and then lowers sigma. A seventh of the rows is held out, by whole
    clusters, to stop each stage and to choose among them.

    Parameters
    ----------
    endog, exog, treatment, control, propensity, cost, distribution, sigma : optional
        As for :class:`~pacate.ProfitAlignedCATE`.
    outcome_model, propensity_model, controls, clip, trim, groups, weights : optional
        Likewise.
    rng : int or numpy.random.Generator
        Seed for the splits, weights and batches. Global seeds are left alone.
    margin, strata, incomplete_strata, freq_weights, missing, subset : optional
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

    @expand_keywords(NetworkKeywords)
    def __init__(
        self,
        endog: ArrayLike,
        exog: Data,
        *,
        subset: ArrayLike | None = None,
        _formula: FormulaCall | None = None,
        **keywords: Unpack[NetworkKeywords],
    ) -> None:
        options = check_keywords(NetworkKeywords, keywords, type(self).__name__)
        self.distribution, self.sigma = resolve_threshold(options)
        self._options = (
            _network(options),
            self.distribution,
            check_number("weight_decay", options["weight_decay"], 0),
            check_number("rank_penalty", options["rank_penalty"], 0),
            _check_device(options["device"]),
        )
        refuse_dask_formula(_formula, "NeuralCATE")
        self._read(endog, exog, _formula, subset, options)

    @classmethod
    @expand_keywords(NetworkKeywords, missing="drop")
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: ArrayLike | None = None,
        *,
        eval_env: EvalEnv = 0,
        **keywords: Unpack[NetworkKeywords],
    ) -> Self:
        """Build the model from a formula and a frame.

        The arguments are those of :meth:`pacate.ProfitAlignedCATE.from_formula`, and
        the keywords those of the class.

        Returns
        -------
        NeuralCATE
        """
        call = FormulaCall(formula, data, capture_scope(eval_env))
        return cls._from_call(call, subset, keywords)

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
        search = Search.down_to(
            check_sigma(self.sigma), criterion, rule, _HELD_OUT_PARTS
        )
        rows = self._experiment_for("fit").rows("fit")
        fit = train_network(rows, self._info, settings, search, progress)
        return NeuralResults(self, settings, search, fit)


def _network(options: Keywords) -> nn.Module | Architecture:
    """Return the caller's network, or the description of the default one."""
    network = options["network"]
    hidden = np.atleast_1d(options["hidden"])
    default = Architecture(
        tuple(check_count("Each of hidden", width, 1) for width in hidden),
        check_number("dropout", options["dropout"], 0, 1),
        bool(options["batch_norm"]),
    )
    if network is None:
        return default
    if not isinstance(network, nn.Module):
        raise TypeError(
            f"network must be an instance of torch.nn.Module, not {network!r}."
        )
    given = {**asdict(default), "rank_penalty": options["rank_penalty"]}
    if any(keyword_defaults(NetworkKeywords)[k] != v for k, v in given.items()):
        raise ValueError(
            "hidden, dropout, batch_norm and rank_penalty describe the default "
            "network. Leave them out when passing network."
        )
    return network


def _check_device(device: str | torch.device) -> torch.device:
    try:
        return torch.empty(1, device=device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(
            f'device={device!r} is not available ({error}). Use "cpu".'
        ) from error
