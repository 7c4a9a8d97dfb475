"""A margin that differs by row, and whether the model can see it."""

from __future__ import annotations

import numpy as np

from pacate._backends.basis import gram_of
from pacate._backends.blocks import Block, Blocks
from pacate._formula.design import Design
from pacate._formula.dot import as_term
from pacate._frames.table import Ref, describe, is_attached
from pacate._typing import Array
from pacate._util import warn
from pacate.exceptions import DataWarning

_NEGLIGIBLE = 0.1  # unexplained standard deviation, as a share of the typical margin


def warn_if_margin_is_unseen(
    blocks: Blocks, margin: Ref | None, design: Design
) -> None:
    """Warn if rows that the model cannot tell apart have very different margins.

    The effect is fitted in money, so such rows all get their average margin.
    """
    if not isinstance(margin, str) or margin in design.columns:
        return

    def gram(block: Block) -> Array:
        assert block.margin is not None
        columns = [np.ones(len(block)), np.nan_to_num(block.design), block.margin]
        return gram_of(block, np.vstack(columns))

    sums = blocks.reduce(gram)
    lengths = np.sqrt(np.diag(sums)).clip(1e-300)
    cosines = sums / np.outer(lengths, lengths)
    slopes = np.linalg.lstsq(cosines[:-1, :-1], cosines[:-1, -1], 1e-12)[0]
    unexplained = cosines[-1, -1] - cosines[-1, :-1] @ slopes
    if unexplained < _NEGLIGIBLE**2:
        return
    if is_attached(margin) or design.matched_by:
        cure = "Add it to the columns that the effect varies with"
    else:
        term = as_term(margin)
        cure = f'Add it to the formula, as in "... ~ {term} * (the other terms)"'
    warn(
        f"{describe(margin, 'margin')} differs between rows, but is not among the "
        "terms. A row with a large margin is then predicted to earn no more than one "
        f"with a small margin. {cure}.",
        DataWarning,
    )
