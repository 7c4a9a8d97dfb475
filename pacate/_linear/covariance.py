"""The ``cov_type`` and ``cov_kwds`` arguments, and the covariance that they ask for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pacate._core.covariance import bootstrap, sandwich
from pacate._core.diagnostics import Summit
from pacate._core.problem import Problem
from pacate._estimate import square_root
from pacate._experiment.checks import count_clusters, refuse_one_cluster
from pacate._experiment.experiment import Experiment
from pacate._util import (
    Array,
    Seed,
    check_choice,
    check_count,
    draw_seed,
    listing,
    progress_bar,
    warn,
)
from pacate.exceptions import InferenceWarning

_KEYWORDS = {
    **{f"HC{i}": [] for i in range(4)},
    "cluster": ["groups", "use_correction", "df_correction"],
    "bootstrap": ["groups", "nrep", "rng"],
}


@dataclass(frozen=True)
class Covariance:
    """A covariance in white coordinates, and how it was found."""

    kind: str
    matrix: Array  # NaN if the fit did not converge
    ways: int = 0
    clusters: tuple[int, ...] = ()
    draws: int = 0


def check_request(
    kind: str | None, options: Mapping[str, Any] | None, ways: int
) -> str:
    """Return the covariance type in its usual spelling, with the default filled in."""
    options = options or {}
    if kind is None:
        kind = "cluster" if ways or "groups" in options else "HC0"
    spelling = {name.lower(): name for name in _KEYWORDS}
    if str(kind).lower() == "nonrobust":
        raise ValueError(
            'cov_type="nonrobust" is not valid here: the objective is not a '
            "likelihood, so its inverse Hessian is not the coefficients' covariance. "
            'Use the sandwich, "HC0".'
        )
    kind = check_choice("cov_type", spelling.get(str(kind).lower(), kind), _KEYWORDS)
    if unknown := [name for name in options if name not in _KEYWORDS[kind]]:
        raise TypeError(
            f"cov_kwds has the unknown keyword(s) {listing(unknown)}. With "
            f"cov_type={kind!r} it takes {listing(_KEYWORDS[kind]) or 'none'}."
        )
    if kind == "cluster" and not ways and options.get("groups") is None:
        raise ValueError(
            'cov_type="cluster" needs groups: give groups= to the model, or '
            'cov_kwds={"groups": ...} to fit.'
        )
    return kind


def estimate_covariance(
    experiment: Experiment,
    problem: Problem,
    summit: Summit,
    kind: str,
    options: Mapping[str, Any],
    progress: bool,
) -> Covariance:
    ways = experiment.facts.ways if kind in ("cluster", "bootstrap") else 0
    clusters: tuple[int, ...]
    if kind == "bootstrap":
        repeats, rng = options.get("nrep", 500), options.get("rng")
        draws = resample(experiment, problem, summit, repeats, rng, progress)
        clusters = (count_clusters(problem.blocks),) if ways else ()
        matrix, count = np.atleast_2d(np.cov(draws.T)), len(draws)
    else:
        correct = bool(options.get("use_correction", True))
        (matrix, clusters), count = sandwich(problem, summit, kind, ways, correct), 0
    refuse_one_cluster(clusters)
    if ways == 2:
        values = np.linalg.eigvalsh(matrix)
        if values[0] < -1e-10 * values[-1]:
            root = square_root(matrix)
            matrix = root @ root.T
            warn(
                "The two-way clustered covariance had negative variances, which were "
                "set to zero. With so few clusters, cluster one way, on the coarser "
                "groups.",
                InferenceWarning,
            )
    return Covariance(kind, matrix, ways, clusters, count)


def resample(
    experiment: Experiment,
    problem: Problem,
    summit: Summit,
    repeats: int,
    rng: Seed,
    progress: bool,
) -> Array:
    """Return white coefficients for the bootstrap draws that converged."""
    experiment.rows("The bootstrap")
    if experiment.facts.ways == 2:
        raise ValueError(
            "The bootstrap resamples one set of clusters. For two, use "
            'cov_type="cluster".'
        )
    repeats = check_count("nrep", repeats, 2)
    generator = np.random.default_rng(
        experiment.facts.scoring.seed if rng is None else draw_seed(rng)
    )
    with progress_bar(repeats, "Bootstrap", progress) as bar:
        draws = bootstrap(problem, summit, repeats, generator, bar.update)
    draws = draws[~np.isnan(draws).any(axis=1)]
    if len(draws) < repeats:
        warn(
            f"{repeats - len(draws)} of {repeats} bootstrap draws had no finite "
            "maximum and were left out, so the errors are too small. Use a larger "
            "sigma, or merge rare levels.",
            InferenceWarning,
        )
    return draws if len(draws) > 1 else np.full((2, draws.shape[1]), math.nan)
