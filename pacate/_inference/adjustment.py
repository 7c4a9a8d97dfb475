"""Whether a fit without an outcome model is needlessly noisy."""

from __future__ import annotations

import numpy as np

from pacate._backends.blocks import Block
from pacate._data.experiment import Experiment
from pacate._fitting.design_moments import DesignMoments
from pacate._inference.diagnostics import Diagnostic
from pacate._typing import Sums
from pacate.exceptions import PrecisionWarning

_SEVERALFOLD = 3


def check_adjustment(
    experiment: Experiment, moments: DesignMoments
) -> list[Diagnostic]:
    """Say if ``outcome_model="linear"`` would cut the errors severalfold.

    It would leave the outcome's residual variance about the design and the effects,
    times the mean squared inverse propensity.
    """
    info = experiment.info
    columns = len(moments.center)
    only_average = columns == 1 and info.sampling.outcome.estimates_shares
    if info.adjusted or only_average:
        return []

    def sums(block: Block) -> Sums:
        weighted = block.weigh(block.outcome)
        squares = block.weigh(block.own(np.asarray(block.propensity)) ** -2.0)
        by_arm = np.bincount(block.arm, squares, len(block.cost) + 1)
        return (
            block.design @ weighted,
            weighted @ block.outcome,
            by_arm,
            block.sum_weights,
        )

    *parts, total = (experiment.blocks.sample() or experiment.blocks).reduce(sums)
    cross, square, by_arm = (part / total for part in parts)
    fitted = cross @ moments.basis.transform
    effects = (moments.gram @ moments.ols).reshape(moments.arms, -1)
    shares = info.sample.arm_weights[1:] / info.sample.sum_weights
    between = shares @ (effects**2).sum(axis=1) - ((shares @ effects) ** 2).sum()
    after = (square - fitted @ fitted - between) * (by_arm[0] + by_arm[1:].mean())
    before = (moments.rms_ystar * moments.dstar_scale) ** 2 - (
        effects**2
    ).sum() / moments.arms
    # The last term allows for the noise in the fitted effects.
    if not after < before * (_SEVERALFOLD**-2 - 2 * columns / info.nobs):
        return []
    return [
        Diagnostic(
            "This fit is not adjusted, and so is needlessly noisy: "
            'outcome_model="linear" would cut its standard errors severalfold, and '
            "give better decisions.",
            PrecisionWarning,
        )
    ]
