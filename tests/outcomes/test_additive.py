"""The additive outcome model, and the features that it is made of."""

import numpy as np
import pytest
from helpers import close, model, trial
from scipy import special

from pacate._backends.blocks import ArrayBlocks, Block
from pacate._outcomes.additive import fit_additive
from pacate._outcomes.features import ABOVE, EQUAL, MISSING, RAMP, Features, Piece


def predictions(x, y, arm, categorical=(), **more):
    rows = Block(np.arange(len(y)), y, arm, x, np.zeros((1, len(y))), **more)
    return fit_additive(ArrayBlocks(rows).with_folds(5, 0).rows, categorical).by_arm


def test_each_shape_and_a_product():
    inputs = np.array([[0, 2.5, 9, np.nan], [1, 0, np.nan, 1]])
    ramp, level = Piece(0, RAMP, 2, 4, fill=3), Piece(1, EQUAL, 1)
    features = [
        (ramp,),
        (Piece(0, ABOVE, 2.5, fill=3),),
        (level,),
        (Piece(1, MISSING),),
    ]
    expected = [[0, 0.25, 1, 0.5], [0, 0, 1, 1], [1, 0, 0, 1], [0, 0, 1, 0]]
    found = Features([*features, (ramp, level.negated())])(inputs)
    close(found, [*expected, [0, 0.25, 1, 0]])
    many = Features([*features, (ramp, level.negated())])(np.tile(inputs, 500))
    assert np.array_equal(many, np.tile(found, 500))


@pytest.mark.parametrize("binary", [False, True])
def test_it_recovers_curves_levels_and_gaps(binary):
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(2, 20_000)), rng.integers(0, 6, 20_000)])
    gap, arm = rng.random(20_000) < 0.2, rng.integers(0, 2, 20_000)
    x[1, gap] = np.nan
    score = np.abs(x[0]) + gap + (x[2] == 3) - 2 + np.array([[0], [0.5]])
    truth = special.expit(score) if binary else score
    mean = truth[arm, np.arange(20_000)]
    y = 1.0 * (rng.random(20_000) < mean) if binary else rng.normal(mean)
    assert np.std(predictions(x, y, arm, [2]) - truth) < 0.2 * truth.std()


def test_a_rows_own_outcome_does_not_reach_its_prediction():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(60, 400)), rng.normal(size=400)
    predicted = predictions(x, y, np.arange(400) % 2)[0]
    assert np.corrcoef(predicted, y)[0, 1] < 0.1


def test_it_serves_the_linear_model():
    data = trial(8000)
    data["y"] += 4 * np.abs(data.x)
    data.loc[::7, "price"] = np.nan
    straight = model(data, outcome_model="linear").fit().ate()
    res = model(data, outcome_model="additive", controls="x + price + region").fit()
    assert res.nobs == len(data) and res.ate().se < 0.5 * straight.se
    assert abs(res.ate().value - data.tau.mean()) < 3 * res.ate().se
