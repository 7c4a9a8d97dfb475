"""The loss for PyTorch, the network model, and effects read from a policy."""

import numpy as np
import pytest
from helpers import close, model, transformed, trial
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import pacate
from pacate.datasets import make_complex, make_simple
from pacate.exceptions import DataError, FormatError

torch = pytest.importorskip("torch")
neural = pytest.importorskip("pacate.neural")


def network(data, formula="y ~ x + region", **keywords):
    defaults = {"treatment": "w", "cost": 1.0, "sigma": 1.0}
    return neural.NeuralCATE.from_formula(formula, data, **{**defaults, **keywords})


def quickly(built):
    return built.fit(patience=2)


@pytest.mark.parametrize("distribution", ["logistic", "normal", "uniform"])
@pytest.mark.parametrize(
    ("dtype", "rtol"), [(torch.float64, 1e-10), (torch.float32, 1e-3)]
)
def test_the_loss_agrees_with_the_linear_models(distribution, dtype, rtol):
    data = trial(200)
    data["x"] *= np.geomspace(0.1, 1e4, 200)  # far into both tails
    built = model(data, "y ~ 0 + x", distribution=distribution, sigma=0.7, cost="price")
    effect, target, cost = (
        torch.tensor(v.to_numpy(), dtype=dtype)
        for v in (data.x, transformed(data), data.price)
    )
    loss = neural.ProfitAlignedLoss(0.7, distribution=distribution, reduction="none")
    found = loss(effect.requires_grad_()[:, None], target, cost)
    found.sum().backward()
    close(-found.detach()[:, 0], built.loglikeobs([1]), rtol, 1e-30)
    close(-effect.grad, built.score_obs([1])[:, 0] / data.x, rtol, 1e-30)


@pytest.mark.parametrize("distribution", ["logistic", "normal"])
def test_the_gradient_in_every_argument(distribution):
    inputs = torch.tensor(trial(6)[["x", "y", "price", "weight"]].to_numpy().T)
    loss = neural.ProfitAlignedLoss(0.6, distribution=distribution)
    assert torch.autograd.gradcheck(lambda rows: loss(*rows), inputs.requires_grad_())
    with pytest.raises(ValueError, match="one value per row"):
        loss(inputs[0], inputs[1, :3])


def test_an_entropy_regularised_policy_reveals_the_effects():
    data = make_simple(20_000, rng=0)
    x = torch.tensor(np.vander(data.x, 4))
    reward = torch.tensor(((data.y - 1.5 - data.x) * (4 * data.w - 2) - 1).to_numpy())
    weights = torch.zeros(4, dtype=x.dtype, requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [weights], max_iter=200, line_search_fn="strong_wolfe"
    )

    def regret():
        optimiser.zero_grad()
        policy = torch.distributions.Bernoulli(logits=x @ weights)
        value = -(policy.probs * reward + 2 * policy.entropy()).mean()
        value.backward()
        return value

    optimiser.step(regret)
    found = pacate.cate_from_scores(x @ weights, sigma=2, cost=1)
    assert np.sqrt(np.mean((found - data.tau) ** 2)) < 0.05


def test_the_default_network_learns_the_complex_design():
    test, formula = (
        make_complex(50_000, rng=1),
        " + ".join(f"x{j}" for j in range(1, 11)),
    )
    res = network(make_complex(rng=0), f"y ~ {formula}", sigma="cv").fit()
    gain = test.tau - 1
    assert (gain.clip(lower=0) - gain * res.recommend(test)).mean() < 0.004
    assert ((res.predict(test) - test.tau) ** 2).mean() < 0.062
    assert res.sigma == res.table.sigma[res.table.selected].item()
    assert "no coefficients to test" in str(res.summary())
    assert not hasattr(res, "bse")


def test_the_seed_decides_and_global_state_is_left_alone(data):
    before = torch.get_rng_state(), torch.get_num_threads()
    a, b, c = (
        quickly(network(data, rng=seed, dropout=0.1, batch_norm=True)).predict()
        for seed in (1, 1, 2)
    )
    assert a.equals(b)
    assert not a.equals(c)
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1] == torch.get_num_threads()


def test_units_do_not_matter(data):
    first = quickly(network(data)).predict()
    scaled = data.assign(y=data.y * 2**20, x=data.x / 2**20)
    close(
        quickly(network(scaled, cost=2**20, sigma=2**20)).predict() / 2**20,
        first,
        1e-4,
        1e-4,
    )


@pytest.mark.filterwarnings("ignore:.*clusters in 'store' are also")
def test_shares_the_vocabulary_and_the_checks(data, tmp_path):
    res = quickly(network(data, cost="price", groups="store", weights="weight"))
    new = trial(500, seed=1)
    gains = res.recommend(new) * (transformed(new) - new.price)
    close(
        res.evaluate(new, propensity=0.4).value, np.average(gains, weights=new.weight)
    )
    assert res.evaluate(cv=2).value > 0
    assert res.predict(new.assign(x=np.nan)).isna().all()
    res.save(tmp_path / "network.json")
    close(pacate.load(tmp_path / "network.json").predict(new), res.predict(new), 1e-12)
    with pytest.raises(DataError, match="control="):
        network(data.assign(w=data.w + 1))


def test_a_network_of_ones_own(data, tmp_path):
    own, path = torch.nn.Linear(3, 1), tmp_path / "own.json"
    before = own.weight.clone()
    res = network(data, network=own).fit()
    assert torch.equal(own.weight, before)
    linear = model(data, "y ~ x + region").fit()
    assert (res.predict() - linear.predict()).abs().mean() < 0.2
    res.export(path)
    close(
        pacate.load(path, network=torch.nn.Linear(3, 1)).predict(data),
        res.predict(),
        1e-12,
    )
    with pytest.raises(FormatError, match="network="):
        pacate.load(path)
    with pytest.raises(ValueError, match="must accept 3 inputs"):
        network(data, network=torch.nn.Linear(4, 1)).fit()


def test_too_few_epochs_warn(data):
    with pytest.warns(ConvergenceWarning, match="Raise epochs"):
        network(data).fit(epochs=1)


@pytest.mark.parametrize(
    "keywords", [{"device": "abacus"}, {"dropout": 1}, {"hidden": [0]}]
)
def test_bad_options_are_named(data, keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        network(data, **keywords)


def test_a_network_that_runs_only_in_single_precision(data):
    class Own(torch.nn.Linear):
        def forward(self, x):
            return super().forward(x.float()).squeeze()

    res = quickly(network(data, network=Own(3, 1)))
    close(res.predict(data[:1]), res.predict()[:1], 1e-5)


@pytest.mark.filterwarnings("ignore:.*clusters amount to")
def test_too_few_held_out_clusters_give_no_errors(data):
    res = quickly(
        network(data.assign(store=data.store % 7 + 7 * data.w), groups="store")
    )
    assert res.table.se.isna().all()
    assert "Too few clusters" in str(res.summary())


def test_training_that_blows_up_says_so(data):
    with pytest.raises(ValueError, match="Lower learning_rate"):
        network(data).fit(learning_rate=1e4)
