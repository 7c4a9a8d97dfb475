"""A network at one sigma, trained until its loss on held-out rows stops falling."""

from __future__ import annotations

import contextlib
import copy
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from pacate._backends.blocks import ArrayBlocks, Block, NumberedRows, numbered
from pacate._data.experiment import ExperimentInfo
from pacate._fitting.objective import Objective
from pacate._fitting.sigma_path import Candidate, ModelFamily, Search, choose_sigma
from pacate._outcomes.cross_fitting import with_checked_folds
from pacate._pickling.state import pickled
from pacate._typing import Array, Tick
from pacate._util import progress_bar
from pacate.distributions import Threshold
from pacate.exceptions import DataError
from pacate.neural._effects import Architecture, NetworkEffects, Scaling, forward
from pacate.neural._loss import ProfitAlignedLoss

# Weights are averaged over about this many steps, which removes most of their jitter.
_AVERAGED_STEPS = 100
# An epoch has at least this many steps, so that patience means something on few rows.
_FEWEST_STEPS = 20
_SMALL_STEP = 2**24  # multiplications
# PyTorch's generator and thread count belong to the process, so fits take turns.
_TORCH_STATE = threading.RLock()


@pickled
@dataclass(frozen=True)
class Settings:
    """How to train."""

    network: nn.Module | Architecture
    threshold: Threshold
    weight_decay: float
    rank_penalty: float
    device: torch.device
    epochs: int
    batch_size: int
    learning_rate: float
    patience: int


class _Sample(NamedTuple):
    x: Tensor
    ystar: Tensor
    cost: Tensor
    weights: Tensor


def learn_scaling(rows: Block, held_out: Block) -> Scaling:
    # Which columns are inputs must not depend on the split.
    span = np.ptp(np.hstack([rows.design, held_out.design]), axis=1)
    columns = np.flatnonzero(span > 0)
    if not len(columns):
        raise DataError(
            "The network has no input that varies. Add terms to the formula."
        )
    x = rows.design[columns]
    ystar = rows.ystar[0]
    level = np.average(ystar, weights=rows.weights)
    unit = math.sqrt(np.average((ystar - level) ** 2, weights=rows.weights)) or 1.0
    spread = np.where(np.ptp(x, axis=1) > 0, x.std(axis=1), span[columns])
    return Scaling(columns, x.mean(axis=1), spread, float(level), unit)


@contextlib.contextmanager
def own_randomness(seed: int, device: torch.device) -> Iterator[None]:
    """Seed initial weights and dropout, then put PyTorch's generators back."""
    others = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(others, device_type=device.type if others else "cuda"):
        torch.default_generator.manual_seed(seed)
        if others:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        with torch.enable_grad():
            yield


@contextlib.contextmanager
def enough_threads(settings: Settings) -> Iterator[None]:
    """Train a small network on one thread.

    More gain nothing, and on a busy machine they wait for one another for minutes.
    """
    network = settings.network
    before = torch.get_num_threads()
    if isinstance(network, Architecture):
        size = sum(width**2 for width in network.hidden)
    else:
        lazy = nn.parameter.UninitializedParameter
        size = sum(p.numel() for p in network.parameters() if not isinstance(p, lazy))
    torch.set_num_threads(1 if size * settings.batch_size < _SMALL_STEP else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class Stage(NamedTuple):
    """The network at the end of training at one sigma."""

    network: nn.Module
    epochs: int  # until its best held-out loss


class NetworkFamily(ModelFamily[Stage]):
    """Networks for given training rows and held-out rows."""

    grid = (2, 1, 0.5, 0.25)

    def __init__(
        self, settings: Settings, train: Block, held_out: Block, tick: Tick
    ) -> None:
        self.held_out = numbered(held_out)
        self._tick = tick
        self.settings = settings
        self.scaling = learn_scaling(train, held_out)
        self._train, self._validation = self._sample(train), self._sample(held_out)
        given = settings.network
        inputs = len(self.scaling.columns)
        network = (
            given.build(inputs)
            if isinstance(given, Architecture)
            else copy.deepcopy(given)
        )
        self._untrained = network.to(settings.device, torch.float32)
        try:
            self._held_out_effects(network)  # also gives lazy layers their shapes
        except RuntimeError as error:
            raise ValueError(
                f"network must accept {inputs} inputs, one for each column of the "
                f"design that varies, so without the intercept. It failed: {error}"
            ) from error

    def _sample(self, rows: Block) -> _Sample:
        scaling = self.scaling
        ystar, cost = (
            (v[0] - scaling.level) / scaling.unit for v in (rows.ystar, rows.cost)
        )
        weights = rows.row_weights * len(rows) / rows.sum_weights
        parts = (scaling.inputs(rows.design), ystar, cost, weights)
        device = self.settings.device
        return _Sample(
            *(torch.tensor(p, dtype=torch.float32, device=device) for p in parts)
        )

    @torch.no_grad()
    def _held_out_effects(self, network: nn.Module) -> Tensor:
        network.eval()
        return torch.cat(
            [forward(network, x) for x in self._validation.x.split(65_536)]
        )

    def least_squares(self, alpha: float) -> Candidate[Stage]:
        return Candidate(math.inf, alpha, self._train_from(self._untrained, math.inf))

    def fit(self, sigma: float, start: Candidate[Stage]) -> Candidate[Stage]:
        return Candidate(sigma, start.alpha, self._train_from(start.fit.network, sigma))

    def predictor(self, fits: Sequence[Stage]) -> Callable[[NumberedRows], Array]:
        outputs = torch.stack([self._held_out_effects(fit.network) for fit in fits])
        effects = (
            self.scaling.level + self.scaling.unit * outputs.cpu().double().numpy()
        )
        return lambda block: effects[:, None, block.place]

    def _batches(self) -> Iterator[Tensor]:
        rows = len(self._train.x)
        count = max(rows // self.settings.batch_size, 1)  # none is left with one row
        for _ in range(math.ceil(_FEWEST_STEPS / count)):
            yield from torch.randperm(rows).to(self.settings.device).tensor_split(count)

    def _train_from(self, start: nn.Module, sigma: float) -> Stage:
        """Train a copy of a network, and return it at its best held-out loss."""
        settings = self.settings
        sample = self._train
        held_out = self._validation
        loss = ProfitAlignedLoss(sigma / self.scaling.unit, 0.0, settings.threshold)
        # This gives the loss the same curvature at every sigma.
        factor = 2 / Objective(settings.threshold).peak(loss.sigma)

        def held_out_loss(network: nn.Module) -> float:
            return float(loss(self._held_out_effects(network), *held_out[1:]))

        live = copy.deepcopy(start)
        average = copy.deepcopy(start)
        # Later stages only refine the first.
        rate = settings.learning_rate * (1.0 if math.isinf(sigma) else 0.3)
        optimizer = torch.optim.AdamW(
            live.parameters(), rate, weight_decay=settings.weight_decay, fused=True
        )
        pairs = [
            (mean, now)
            for mean, now in zip(
                average.state_dict().values(), live.state_dict().values(), strict=True
            )
            if mean.is_floating_point()
        ]
        first = (
            next(live.parameters())
            if isinstance(settings.network, Architecture)
            else None
        )
        best = held_out_loss(start)
        stage = Stage(start, 0)
        for epoch in range(1, settings.epochs + 1):
            live.train()
            for batch in self._batches():
                x, *rest = (part[batch] for part in sample)
                value = factor * loss(forward(live, x), *rest)
                if not value.isfinite():
                    raise ValueError(
                        "Training gave NaN. Lower learning_rate, or check the network."
                    )
                if first is not None and settings.rank_penalty:
                    value = (
                        value
                        + settings.rank_penalty * torch.linalg.svdvals(first).sum()
                    )
                optimizer.zero_grad()
                value.backward()
                optimizer.step()
                for mean, now in pairs:
                    mean.lerp_(now, 1 / _AVERAGED_STEPS)
            self._tick()
            if (current := held_out_loss(average)) < best:
                best = current
                stage = Stage(copy.deepcopy(average), epoch)
            elif epoch - stage.epochs >= settings.patience:
                break
        return stage


class NetworkFit(NamedTuple):
    """The chosen network, the table of stages, and the rows that were held out."""

    effects: NetworkEffects
    table: pd.DataFrame
    held_out: Block


def train_network(
    rows: Block,
    info: ExperimentInfo,
    settings: Settings,
    search: Search,
    progress: bool,
) -> NetworkFit:
    seed = info.spec.seed
    folded = with_checked_folds(ArrayBlocks(rows), search.folds, seed + 2, info.arms)
    inside = folded.rows.fold == 0
    train, held_out = (
        folded.rows.take(np.flatnonzero(mask)) for mask in (~inside, inside)
    )
    with (
        _TORCH_STATE,
        own_randomness(seed, settings.device),
        enough_threads(settings),
        progress_bar(None, "Epochs", progress) as bar,
    ):
        family = NetworkFamily(settings, train, held_out, bar.update)
        choice = choose_sigma(family, search, info.sampling)
    assert choice is not None  # training raises where it fails
    default = settings.network if isinstance(settings.network, Architecture) else None
    effects = NetworkEffects(choice.best.fit.network, family.scaling, default)
    table = choice.table(epochs=[c.fit.epochs for c in choice.candidates])
    return NetworkFit(effects, table, held_out)
