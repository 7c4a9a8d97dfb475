"""Threshold distributions, which decide where the fit pays attention."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import optimize, special

from pacate._typing import Array
from pacate._util import check_choice

__all__ = ["Logistic", "Normal", "Threshold", "Uniform"]


class Threshold(ABC):
    """A threshold distribution in standard form: location 0, scale 1.

    The model supplies the cost and sigma, and calls each method on an array
    ``z = (effect - cost) / sigma``. To add a distribution, subclass this and
    write the four methods. They are checked against one another numerically
    when a model first receives an instance.
    """

    @abstractmethod
    def cdf(self, z: Array) -> Array:
        """Return the distribution function at ``z``."""

    @abstractmethod
    def pdf(self, z: Array) -> Array:
        """Return the density at ``z``."""

    @abstractmethod
    def pdf_derivative(self, z: Array) -> Array:
        """Return the slope of the density at ``z``."""

    @abstractmethod
    def partial_mean(self, z: Array) -> Array:
        """Return the integral of ``u * pdf(u)`` from minus infinity to ``z``."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @cached_property
    def _peak(self) -> float:
        grid = np.linspace(-10, 10, 2001)
        near = grid[np.argmax(self.pdf(grid))]
        maximum = optimize.minimize_scalar(
            lambda z: -self.pdf(np.array([z]))[0], bounds=(near - 0.01, near + 0.01)
        )
        return float(self.pdf(np.array([near, maximum.x])).max())


class Normal(Threshold):
    """The normal threshold. Its attention fades fastest away from the cost."""

    _peak = 1 / np.sqrt(2 * np.pi)

    def cdf(self, z: Array) -> Array:
        """Return the distribution function at ``z``."""
        return special.ndtr(z)

    def pdf(self, z: Array) -> Array:
        """Return the density at ``z``."""
        # The density underflows long before the clip, which keeps z**2 finite.
        return np.exp(-0.5 * np.clip(z, -100, 100) ** 2) / np.sqrt(2 * np.pi)

    def pdf_derivative(self, z: Array) -> Array:
        """Return the slope of the density at ``z``."""
        return -z * self.pdf(z)

    def partial_mean(self, z: Array) -> Array:
        """Return the integral of ``u * pdf(u)`` from minus infinity to ``z``."""
        return -self.pdf(z)


class Logistic(Threshold):
    """The logistic threshold: an entropy-regularised policy. The default."""

    _peak = 0.25

    def cdf(self, z: Array) -> Array:
        """Return the distribution function at ``z``."""
        return special.expit(z)

    def pdf(self, z: Array) -> Array:
        """Return the density at ``z``."""
        return special.expit(z) * special.expit(-z)

    def pdf_derivative(self, z: Array) -> Array:
        """Return the slope of the density at ``z``."""
        return -np.tanh(z / 2) * self.pdf(z)

    def partial_mean(self, z: Array) -> Array:
        """Return the integral of ``u * pdf(u)`` from minus infinity to ``z``."""
        size = np.abs(z)
        return -np.log1p(np.exp(-size)) - size * special.expit(-size)


class Uniform(Threshold):
    """The uniform threshold, wide enough to cover every effect.

    Every row gets the same attention, so the fit is least squares on the
    transformed outcome, whatever sigma is. The methods describe a flat density
    of 1, with the constants that do not affect the fit left out.
    """

    def cdf(self, z: Array) -> Array:
        """Return the distribution function at ``z``, up to a constant."""
        return np.asarray(z, dtype=float)

    def pdf(self, z: Array) -> Array:
        """Return the density at ``z``."""
        return np.ones(np.shape(z))

    def pdf_derivative(self, z: Array) -> Array:
        """Return the slope of the density at ``z``."""
        return np.zeros(np.shape(z))

    def partial_mean(self, z: Array) -> Array:
        """Return the integral of ``u * pdf(u)`` up to ``z``, up to a constant."""
        return np.square(z) / 2


_BY_NAME = {"logistic": Logistic, "normal": Normal, "uniform": Uniform}


def _resolve(distribution: str | Threshold) -> Threshold:
    """Turn the ``distribution`` argument into a checked instance."""
    if isinstance(distribution, str):
        return _BY_NAME[check_choice("distribution", distribution, _BY_NAME)]()  # type: ignore[abstract]
    if not isinstance(distribution, Threshold):
        raise TypeError(
            'distribution must be "logistic", "normal", "uniform" or an instance of '
            f"a subclass of pacate.distributions.Threshold, not {distribution!r}."
        )
    _check_calculus(distribution)
    return distribution


def _check_calculus(threshold: Threshold) -> None:
    """Refuse methods that disagree, since they would give wrong errors silently."""
    z = np.array([-2.31, -0.83, -0.27, 0.19, 0.61, 1.73])
    h = 1e-5
    for method, slope, name in [
        (threshold.cdf, threshold.pdf(z), "pdf(z)"),
        (threshold.pdf, threshold.pdf_derivative(z), "pdf_derivative(z)"),
        (threshold.partial_mean, z * threshold.pdf(z), "z * pdf(z)"),
    ]:
        numeric = (method(z + h) - method(z - h)) / (2 * h)
        if not np.allclose(numeric, slope, rtol=1e-4, atol=1e-7):
            raise ValueError(
                f"distribution: the slope of {type(threshold).__name__}."
                f"{method.__name__} is not {name}. Correct one of the two."
            )
