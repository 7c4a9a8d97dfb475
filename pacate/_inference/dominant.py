"""The row that adds most to the variance."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pacate._backends.blocks import Block
from pacate._typing import Array


class DominantRow(NamedTuple):
    """The row with the largest weighted Y*."""

    size: float  # its squared, weighted Y*
    position: int
    outcome: float
    weight: float
    ystar: Array

    @staticmethod
    def sizes(block: Block) -> Array:
        weighted = block.weigh_one(block.ystar)
        return np.einsum("ij,ij->j", weighted, weighted)

    @classmethod
    def of(cls, block: Block) -> DominantRow:
        i = int((sizes := cls.sizes(block)).argmax())
        weight = block.weigh_one(np.ones(len(block)))[i]
        return cls(
            sizes[i], block.position[i], block.outcome[i], weight, block.ystar[:, i]
        )

    def left_out(self, block: Block) -> Block:
        kept = self.sizes(block) < self.size * (1 - 1e-9)
        return replace(block, weights=block.weigh(kept.astype(float)))
