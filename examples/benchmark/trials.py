"""Real trials, split for training and testing, with real or planted effects."""

import numpy as np
import pandas as pd

import pacate

# The trials of the headline figure: randomised, with one treatment and covariates.
FIRST = [
    "actg175",
    "airbnb_names",
    "bruhn_finlit",
    "gotv_neighbors",
    "gss_welfare",
    "hillstrom_mens",
    "hillstrom_spend",
    "hillstrom_womens",
    "ist_aspirin",
    "job_corps",
    "jtpa",
    "morocco_microcredit",
    "star_kindergarten",
]
# Kept aside until the default rule was settled.
LATER = [
    "achievement_awards",
    "illinois_wellness",
    "microcredit_hyderabad",
    "penn_bonus",
    "progresa",
    "resumes_bertrand",
    "resumes_kline",
    "secrecy_connecticut",
    "tax_letters",
    "wikipedia_thanks",
]
# The last two are unlike any of the default rule's candidates.
SHAPES = ("none", "line", "step", "interaction", "risk", "wave", "pocket")
SPREADS = (0.1, 0.2)  # of the planted effects, in standard deviations of the outcome
COST_MULTIPLES = (0.5, 1.0, 1.5)
LARGE, PART = 30_000, 12_000


def read_trial(path, keep_gaps=False):
    """Return y in standard deviations, w, its chance e, any cluster, and covariates."""
    raw = pd.read_csv(path)
    if "dose" in raw:  # as two arms: the higher doses against the lower
        raw["w"] = (raw.dose > raw.dose.median()).astype(int)
    data = pd.DataFrame({"y": raw.y / raw.y.std(), "w": raw.get("z", raw.get("w"))})
    data = data.join(raw.filter(["cluster", "block"]))
    data = data.dropna(subset=data.columns.drop(["y"] * keep_gaps))
    data["e"] = data.w.groupby(data.get("block", 0 * data.w)).transform("mean")
    data = data[data.e.between(0, 1, "neither")].join(raw.filter(regex="^x_"))
    return data.reset_index(drop=True)


def tidied(raw):
    """Fill the gaps and merge the rare levels, for methods that cannot take them."""
    data = raw.copy()
    for name, column in raw.filter(regex="^x_").items():
        if pd.api.types.is_numeric_dtype(column):
            data[name] = column.fillna(column.median())
        else:
            column = "level " + column.fillna("missing").astype(str)  # even digits
            data[name] = column.where(
                column.map(column.value_counts()) >= 0.01 * len(raw), "other"
            )
    return data


def covariates(data):
    return list(data.filter(regex="^x_"))


def dummies(data):
    return pd.get_dummies(data[covariates(data)], drop_first=True).astype(float)


def keywords(data):
    return {
        "treatment": "w",
        "groups": "cluster" if "cluster" in data else None,
        "propensity": "e" if data.e.nunique() > 1 else None,
    }


def formula(data):
    """All the covariates, less any that these rows leave collinear with the rest."""
    kept, rank, columns = [], 1, np.ones((len(data), 1))
    for name in covariates(data):
        more = dummies(data[[name]]).to_numpy()
        wider = np.hstack(
            [
                columns,
                more / np.linalg.norm(more, axis=0).clip(1e-300) * len(data) ** 0.5,
            ]
        )
        if (
            more.size
            and np.linalg.matrix_rank(wider.T @ wider, 1e-7 * len(data))
            == rank + more.shape[1]
        ):
            kept, rank, columns = [*kept, name], rank + more.shape[1], wider
    return "y ~ " + " + ".join(kept)


def doubly_robust(data):
    """Return cross-fitted doubly robust outcomes."""
    model = pacate.ProfitAlignedCATE.from_formula(
        formula(data), data, outcome_model="boosted", **keywords(data)
    )
    return model.transformed_outcome.to_numpy()


def training_masks(data, rng):
    """Yield up to four masks of training rows, which keep clusters whole."""
    unit = pd.factorize(data.get("cluster", data.index))[0]
    parts = round(len(data) / PART) if len(data) > LARGE else 4
    part = (rng.permutation(unit.max() + 1) % parts)[unit]
    for i in range(min(parts, 4)):
        yield part == i if len(data) > LARGE else part != i


def without_unseen_levels(train, test):
    """Give the commonest level to test rows whose own is absent from training."""
    test = test.copy()
    for name in covariates(train):
        if not pd.api.types.is_numeric_dtype(train[name]):
            test[name] = test[name].where(
                test[name].isin(train[name]), train[name].mode()[0]
            )
    return test


class Split:
    """Rows to learn from, and rows on which ``effect`` judges the decisions."""

    def __init__(self, raw, mask, effect, shape="real", average=None):
        data = tidied(raw)
        self.raw_train, self.raw_test = raw[mask], raw[~mask]
        self.train = data[mask]
        self.test = without_unseen_levels(self.train, data[~mask])
        self.ystar = doubly_robust(self.train)
        # The costs are multiples of this.
        self.average = self.ystar.mean() if average is None else average
        self.effect, self.shape = effect[~mask], shape
        if shape == "real":
            self.effect = self.effect - self.effect.mean() + self.average

    def profit(self, treat, cost):
        return 1000 * np.mean(treat * (self.effect - cost))

    def judge(self, predicted):
        """Return the mean over costs of the gain or, if the truth is known, the regret.

        The gain is over treating all or none; at the average effect, a random list.
        """
        figures = []
        for cost in np.multiply(COST_MULTIPLES, self.average):
            profit = self.profit(predicted >= cost, cost)
            if self.shape == "real":
                figures.append(profit - 1000 * max(self.average - cost, 0))
            else:
                figures.append(self.profit(self.effect >= cost, cost) - profit)
        return np.mean(figures)


def real_splits(path, rng):
    raw = read_trial(path)
    judge = doubly_robust(tidied(raw))
    return (Split(raw, mask, judge) for mask in training_masks(raw, rng))


def planted_effect(data, shape, rng):
    """Return a pattern of mean 0 and standard deviation 1, on random covariates."""
    x = dummies(data)
    x = x.loc[:, x.apply(lambda c: c.value_counts(normalize=True).max() < 0.9)]
    z = ((x - x.mean()) / x.std()).clip(-3, 3).to_numpy()
    a, b, c = z[:, rng.choice(z.shape[1], 3, replace=False)].T
    if shape == "none":
        return np.zeros(len(data))
    if shape == "risk":
        from lightgbm import LGBMRegressor

        risk = LGBMRegressor(num_leaves=8, learning_rate=0.05, n_jobs=1, verbose=-1)
        pattern = pd.Series(risk.fit(z, data.y).predict(z)).rank().to_numpy()
    else:
        patterns = {
            "line": a + b + c,
            "step": 1.0 * (a > 0),
            "interaction": a * b,
            "wave": np.sin(1.5 * (a + b) + 1),
            "pocket": np.exp(-((a - 0.5) ** 2 + (b + 0.5) ** 2 + (c - 0.5) ** 2) / 2),
        }
        pattern = patterns[shape]
    return (pattern - pattern.mean()) / pattern.std()


def redrawn(data, rng):
    """Shuffle the treatment within any blocks, by whole clusters if it came so."""
    unit = pd.factorize(data.get("cluster", data.index))[0]
    if data.w.groupby(unit).nunique().max() > 1:  # it was drawn within the clusters
        unit = np.arange(len(data))
    first = np.unique(unit, return_index=True)[1]
    block = pd.factorize(data.get("block", 0 * data.w))[0][first]
    w = np.empty(len(first), dtype=int)
    shuffled = np.lexsort((rng.random(len(first)), block))
    w[shuffled] = data.w.to_numpy()[first][np.argsort(block, kind="stable")]
    return data.assign(w=w[unit])


def planted_trial(raw, shape, spread, rng, average=0.15):
    """Draw the treatment afresh, so that the only effect is the one added here."""
    unit = pd.factorize(raw.get("cluster", raw.index))[0]
    w = (rng.random(unit.max() + 1) < raw.w.mean()).astype(int)[unit]
    effect = average + spread * planted_effect(tidied(raw), shape, rng)
    return raw.assign(w=w, e=raw.w.mean(), y=raw.y + w * effect), effect


def planted_splits(path, rng):
    raw = read_trial(path)
    for shape in SHAPES:
        for spread in SPREADS:
            data, effect = planted_trial(raw, shape, spread, rng)
            yield Split(data, next(training_masks(data, rng)), effect, shape, 0.15)
