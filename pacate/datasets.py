"""Simulated experiments, in which half the rows are treated at random.

``make_simple`` and ``make_complex`` are those of Timoshenko and Waisman.
Both have a cost of 1.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from pacate._typing import Array, Seed
from pacate._util import check_count, check_number

__all__ = ["make_campaign", "make_complex", "make_simple"]


def make_campaign(nobs: int = 40_000, *, rng: Seed = None) -> pd.DataFrame:
    """Simulate a shop's trial of a mailed catalogue, as its file would come.

    About 4% of customers buy. The catalogue raises everyone's odds a little, and those
    of recent web customers a lot. With a margin of 0.3 and a cost of 0.5, it pays for
    about a quarter of them.

    Parameters
    ----------
    nobs : int
        Number of customers.
    rng : int or numpy.random.Generator, optional
        Seed. Without one, each call draws new rows.

    Returns
    -------
    DataFrame
        ``customer_id``; the covariates ``recency`` in months, ``past_spend``, ``age``,
        ``channel``, ``region`` and ``joined``, some with gaps; the treatment
        ``mailed``; the outcome ``spend``; and ``tau``, the true effect on it.
    """
    generator = np.random.default_rng(rng)
    n = check_count("nobs", nobs, 1)
    recency = generator.integers(1, 13, n)
    past_spend = generator.lognormal(4.5, 1, n).round(2)
    channel = generator.choice(["Web", "Store", "Phone"], n, p=[0.5, 0.35, 0.15])
    age = generator.normal(45, 13, n).clip(18, 90).round()
    regions = np.array(["North", "South", "East", "West", None])
    mailed = generator.random(n) < 0.5

    log_odds = -3.2 - 0.1 * recency + 0.4 * (np.log(past_spend) - 4.5)
    keen = (recency <= 6) & (channel == "Web")
    chance = special.expit([log_odds, log_odds + 0.1 + 1.3 * keen])
    basket = 50 + 0.2 * age  # the mean size of a purchase
    bought = generator.random(n) < np.where(mailed, chance[1], chance[0])
    days = pd.to_timedelta(generator.integers(0, 3000, n), "D")
    return pd.DataFrame(
        {
            "customer_id": 100_000 + generator.permutation(n),
            "recency": recency,
            "past_spend": past_spend,
            "age": np.where(generator.random(n) < 0.15, np.nan, age),
            "channel": channel,
            "region": generator.choice(regions, n, p=[0.3, 0.3, 0.2, 0.15, 0.05]),
            "joined": pd.Timestamp("2015-01-01") + days,
            "mailed": mailed,
            "spend": (bought * generator.gamma(4, basket / 4)).round(2),
            "tau": (chance[1] - chance[0]) * basket,
        }
    )


def make_simple(
    nobs: int = 10_000, *, rng: Seed = None, noise: float = 0.1
) -> pd.DataFrame:
    """Simulate the design with one covariate and a quadratic effect.

    ``x`` is uniform on (-1, 2), ``tau = 1 + 2 x - x**2`` and
    ``y = 1 + x + w tau + error``. At cost 1 it pays to treat where ``x >= 0``.

    Parameters
    ----------
    nobs : int
        Number of rows.
    rng : int or numpy.random.Generator, optional
        Seed. Without one, each call draws new rows.
    noise : float
        Standard deviation of the normal error.

    Returns
    -------
    DataFrame
        Outcome ``y``, treatment ``w``, true effect ``tau`` and ``x``.
    """
    generator = np.random.default_rng(rng)
    x = generator.uniform(-1, 2, check_count("nobs", nobs, 1))
    return _run_trial({"x": x}, 1 + x, 1 + 2 * x - x**2, noise, generator)


def make_complex(
    nobs: int = 10_000, *, rng: Seed = None, noise: float = 0.1
) -> pd.DataFrame:
    """Simulate the design with ten covariates and several decision boundaries.

    Each covariate is uniform on (-1, 2). With ``z`` their sum over the root of
    ten, ``tau = z sin(2.3 z) + 1.3`` and ``y = w tau + error``.

    Parameters
    ----------
    nobs : int
        Number of rows.
    rng : int or numpy.random.Generator, optional
        Seed. Without one, each call draws new rows.
    noise : float
        Standard deviation of the normal error.

    Returns
    -------
    DataFrame
        Outcome ``y``, treatment ``w``, true effect ``tau`` and ``x1`` to ``x10``.
    """
    generator = np.random.default_rng(rng)
    x = generator.uniform(-1, 2, (check_count("nobs", nobs, 1), 10))
    z = x.sum(axis=1) / np.sqrt(10)
    covariates = {f"x{j + 1}": x[:, j] for j in range(10)}
    return _run_trial(covariates, 0.0, z * np.sin(2.3 * z) + 1.3, noise, generator)


def _run_trial(
    covariates: dict[str, Array],
    baseline: Array | float,
    tau: Array,
    noise: float,
    generator: np.random.Generator,
) -> pd.DataFrame:
    w = generator.integers(0, 2, len(tau))
    error = generator.normal(0, check_number("noise", noise, 0), len(tau))
    y = baseline + w * tau + error
    return pd.DataFrame({"y": y, "w": w, "tau": tau, **covariates})
