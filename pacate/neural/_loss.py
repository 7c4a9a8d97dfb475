"""The objective as a PyTorch loss."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from pacate._typing import Array
from pacate._util import check_choice, check_number
from pacate.distributions import Logistic, Normal, Threshold, Uniform, _resolve


class ProfitAlignedLoss(nn.Module):
    """Minus the paper's q, for a training loop of one's own.

    Call it as ``loss(effect, target)``, with the predicted effects and the
    transformed outcomes ``y * (w / e - (1 - w) / (1 - e))``. Start at a large
    sigma and lower it: far from the cost, a small one gives no gradient.

    Parameters
    ----------
    sigma : float
        The threshold's scale, in the outcome's units. It can be assigned later.
    cost : float
        The cost of treating, unless ``forward`` is given one per row.
    distribution : {"logistic", "normal", "uniform"} or Threshold
        The uniform, like an infinite sigma, gives the squared error.
    reduction : {"mean", "sum", "none"}
        As in PyTorch's losses.
    """

    __module__ = "pacate.neural"

    def __init__(
        self,
        sigma: float = 1.0,
        cost: float = 0.0,
        distribution: str | Threshold = "logistic",
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        self.sigma = check_number("sigma", sigma, 0, ends="(]")
        self.cost = check_number("cost", cost, -math.inf, ends="()")
        self.distribution = _resolve(distribution)
        self.reduction = check_choice("reduction", reduction, ["mean", "sum", "none"])

    def extra_repr(self) -> str:
        return f"sigma={self.sigma:g}, cost={self.cost:g}, {self.distribution!r}"

    def forward(
        self,
        effect: Tensor,
        target: Tensor,
        cost: Tensor | float | None = None,
        weights: Tensor | None = None,
    ) -> Tensor:
        """Return the loss.

        Parameters
        ----------
        effect, target : Tensor
            Predicted effects and transformed outcomes, one per row.
        cost : Tensor or float, optional
            Each row's cost, in place of the module's.
        weights : Tensor, optional
            Sampling weights. The mean is then a weighted mean.

        Returns
        -------
        Tensor
        """
        sigma = check_number("sigma", self.sigma, 0, ends="(]")
        if effect.dtype not in (torch.float32, torch.float64):
            effect = effect.float()
        target = _like(effect, target, "target")
        if math.isinf(sigma) or type(self.distribution) is Uniform:
            loss = (target - effect) ** 2
        else:
            costs = _like(effect, self.cost if cost is None else cost, "cost")
            loss = -_Surrogate.apply(effect, target, costs, sigma, self.distribution)
        if weights is not None:
            weights = _like(effect, weights, "weights")
            loss = loss * weights
        if self.reduction == "mean":
            return loss.mean() if weights is None else loss.sum() / weights.sum()
        return loss.sum() if self.reduction == "sum" else loss


def _like(effect: Tensor, values: Tensor | ArrayLike, name: str) -> Tensor:
    """Match the effects' shape; broadcasting could pair each row with every other."""
    if not isinstance(values, Tensor):
        values = np.array(values, dtype=float)
    values = torch.as_tensor(values, dtype=effect.dtype, device=effect.device)
    if not values.ndim:
        return values.expand(effect.shape)
    if values.squeeze().shape != effect.squeeze().shape:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but effect has "
            f"{tuple(effect.shape)}. Give one value per row."
        )
    return values.reshape(effect.shape)


def _density(z: Tensor, threshold: Threshold) -> Tensor:
    if type(threshold) is Logistic:
        return torch.sigmoid(z) * torch.sigmoid(-z)
    if type(threshold) is Normal:
        return torch.exp(-0.5 * z.clamp(-100, 100) ** 2) / math.sqrt(2 * math.pi)
    return _through_numpy(threshold.pdf, z)


def _cdf_and_partial_mean(z: Tensor, threshold: Threshold) -> tuple[Tensor, Tensor]:
    if type(threshold) is Logistic:
        size = z.abs().clamp(max=1e4)
        return torch.sigmoid(z), -torch.log1p(torch.exp(-size)) - size * torch.sigmoid(
            -size
        )
    if type(threshold) is Normal:
        return torch.special.erfc(-z / math.sqrt(2)) / 2, -_density(z, threshold)
    return _through_numpy(threshold.cdf, z), _through_numpy(threshold.partial_mean, z)


def _through_numpy(method: Callable[[Array], Array], z: Tensor) -> Tensor:
    values = method(z.detach().cpu().double().numpy().ravel())
    return torch.as_tensor(np.reshape(values, z.shape), dtype=z.dtype, device=z.device)


class _Surrogate(torch.autograd.Function):
    """q with its analytic gradient. Autograd's would cancel to noise in the tails."""

    @staticmethod
    def forward(
        ctx: Any,
        effect: Tensor,
        target: Tensor,
        cost: Tensor,
        sigma: float,
        threshold: Threshold,
    ) -> Tensor:
        ctx.save_for_backward(effect, target, cost)
        ctx.sigma = sigma
        ctx.threshold = threshold
        cdf, partial_mean = _cdf_and_partial_mean((effect - cost) / sigma, threshold)
        return cdf * (target - cost) - sigma * partial_mean

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        effect, target, cost = ctx.saved_tensors
        z = (effect - cost) / ctx.sigma
        by_effect = (
            gradients[0] * _density(z, ctx.threshold) / ctx.sigma * (target - effect)
        )
        if not any(ctx.needs_input_grad[1:]):
            return by_effect, None, None, None, None
        by_target = gradients[0] * _cdf_and_partial_mean(z, ctx.threshold)[0]
        return by_effect, by_target, -by_effect - by_target, None, None
