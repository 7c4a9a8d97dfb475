"""``save``, ``load`` and ``remove_data``."""

import pickle

import numpy as np
import pytest
from helpers import close, model, trial

from pacate.exceptions import InSampleWarning, NotApplicableError


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.filterwarnings("ignore:.*clusters in 'store' are also")
def test_save_and_load(tmp_path, remove_data):
    data, new = trial(20_000), trial(500, seed=1)
    res = model(
        data, "y ~ np.log(z) + cr(x, df=3) - 1", sigma="cv", groups="store"
    ).fit()
    text, effects, profit = (
        str(res.summary()),
        res.predict(new),
        res.evaluate(new).value,
    )
    res.save(tmp_path / "res.pickle", remove_data=remove_data)
    back = type(res).load(tmp_path / "res.pickle")
    assert str(back.summary()) == text
    assert back.predict(new).equals(effects)
    assert back.evaluate(new).value == profit
    assert ((tmp_path / "res.pickle").stat().st_size < 100_000) == remove_data
    with pytest.warns(InSampleWarning):
        back.evaluate(data)


def test_removing_data_spares_the_model_and_says_what_is_gone(data):
    built = model(data, cost=data.price.to_numpy(), weights=np.ones(len(data)))
    res = built.fit()
    res.remove_data()
    assert len(pickle.dumps(res)) < 20_000
    with pytest.raises(NotApplicableError, match="remove_data"):
        res.predict()
    close(built.fit().params, res.params)
