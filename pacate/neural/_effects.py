"""The default network, and any trained network as a function from design to effects."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pacate._io.checked import expect, finite_array, whole_number
from pacate._pickling.state import pickled
from pacate._typing import Array, Json
from pacate.exceptions import FormatError

_ROWS_AT_ONCE = 16_384
_MAX_LAYERS, _MAX_UNITS = 200, 100_000  # of a stored network


@pickled
@dataclass(frozen=True)
class Architecture:
    """The options of the default network."""

    hidden: Sequence[int]
    dropout: float
    batch_norm: bool

    def build(self, inputs: int) -> nn.Sequential:
        layers: list[nn.Module] = []
        for width in self.hidden:
            layers.append(nn.Linear(inputs, width))
            layers += [nn.BatchNorm1d(width)] if self.batch_norm else []
            layers.append(nn.SiLU())
            layers += [nn.Dropout(self.dropout)] if self.dropout else []
            inputs = width
        last = nn.Linear(inputs, 1)
        # Training starts from the average effect, and stays there if nothing is learnt.
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        return nn.Sequential(*layers, last)


@pickled
@dataclass(frozen=True)
class Scaling:
    """Standardises the network's inputs, and restores the units of its output."""

    columns: Array  # of the design that vary
    mean: Array
    spread: Array
    level: float
    unit: float

    def inputs(self, design: Array) -> Array:
        return (design[self.columns].T - self.mean) / self.spread


def forward(network: nn.Module, x: Tensor) -> Tensor:
    """Return one number per row."""
    out = network(x)
    if isinstance(out, Tensor) and not out.ndim:  # one row, squeezed
        out = out[None]
    if not isinstance(out, Tensor) or out.shape not in [(len(x),), (len(x), 1)]:
        raise ValueError(
            f"network must return one effect per row, but gave shape "
            f"{tuple(getattr(out, 'shape', ()))} for {len(x)} rows. End it with one "
            "output."
        )
    return out.reshape(-1)


@pickled
class NetworkEffects:
    """A trained network on the CPU.

    It runs in double precision if it can, so that a row's effect does not depend on
    its batch.
    """

    def __init__(
        self, network: nn.Module, scaling: Scaling, architecture: Architecture | None
    ) -> None:
        self.network = copy.deepcopy(network).cpu().double().eval()
        self._scaling = scaling
        self._architecture = architecture
        self._dtype = torch.float64
        try:
            self(np.zeros((scaling.columns.max() + 1, 2)))
        except RuntimeError:  # it casts its input, or holds tensors of its own
            self.network = self.network.float()
            self._dtype = torch.float32

    def __call__(self, design: Array) -> Array:
        scaling = self._scaling
        out = np.full(design.shape[1], np.nan)
        known = np.flatnonzero(~np.isnan(design.sum(axis=0)))
        with torch.no_grad():
            for start in range(0, len(known), _ROWS_AT_ONCE):
                rows = known[start : start + _ROWS_AT_ONCE]
                x = torch.from_numpy(scaling.inputs(design[:, rows])).to(self._dtype)
                out[rows] = forward(self.network, x).numpy()
        return scaling.level + scaling.unit * out[None]

    def stored(self) -> Json:
        return {
            "kind": "network",
            "architecture": self._architecture and asdict(self._architecture),
            "scaling": {
                k: np.asarray(v).tolist() for k, v in vars(self._scaling).items()
            },
            "state": {k: v.tolist() for k, v in self.network.state_dict().items()},
        }

    @classmethod
    def from_stored(
        cls, stored: Json, width: int, arms: int, network: Any
    ) -> NetworkEffects:
        expect(arms == 1, "arms")
        numbers = stored["scaling"]
        expect(0 < len(numbers["columns"]) <= width, "inputs")
        columns = np.array(
            [whole_number(j, 0, width - 1, "input") for j in numbers["columns"]]
        )
        mean, spread = (
            finite_array(numbers[k], columns.shape, k) for k in ("mean", "spread")
        )
        level, unit = (
            float(finite_array(numbers[k], (), k)) for k in ("level", "unit")
        )
        expect(bool((spread > 0).all()), "spread")
        scaling = Scaling(columns, mean, spread, level, unit)
        architecture = None
        if stored["architecture"] is not None:
            architecture = Architecture(**stored["architecture"])
            whole_number(len(architecture.hidden), 0, _MAX_LAYERS, "number of layers")
            for units in architecture.hidden:
                whole_number(units, 1, _MAX_UNITS, "width of a layer")
        if (architecture is None) == (network is None):
            raise FormatError(
                "The rule was fitted with the caller's own network, whose code is not "
                "stored. Pass a new instance of it as network=."
                if network is None
                else "The rule holds the default network. Leave network out."
            )
        arrays = {k: np.array(v, dtype=float) for k, v in stored["state"].items()}
        expect(all(np.isfinite(v).all() for v in arrays.values()), "weights")
        expect(
            all((v >= 0).all() for k, v in arrays.items() if "running_var" in k),
            "variance",
        )
        state = {k: torch.from_numpy(v) for k, v in arrays.items()}
        try:
            if architecture is not None:
                # No memory, and no draws from the global generator, until shapes agree.
                with torch.device("meta"):
                    network = architecture.build(len(columns))
                network.load_state_dict(state, assign=True)
            effects = cls(network, scaling, architecture)
            effects.network.load_state_dict(state)
        except RuntimeError as error:
            raise FormatError(
                f"The stored weights do not fit the network: {error}"
            ) from error
        return effects
