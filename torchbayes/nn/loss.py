"""A robust regression loss."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torchbayes.core import checks
from torchbayes.core.special import student_constant


class StudentTLoss(nn.Module):
    """The negative log density of ``target - prediction`` under a Student-t.

    Give its parameters, ``log_df`` and ``log_scale``, to the optimizer along with the network's.

    Args:
        df: the starting degrees of freedom.
        scale: the starting scale.
        features: if given, each of that many outputs has its own df and scale.
        learn_df: whether df is a parameter, rather than fixed.
        learn_scale: the same for the scale.
        reduction: "mean", "sum" or "none".

    Examples:
        >>> import torch, torchbayes as tb
        >>> tb.nn.StudentTLoss()(torch.zeros(8, 3), torch.ones(8, 3)).shape
        torch.Size([])
    """

    log_df: Tensor
    log_scale: Tensor

    def __init__(
        self,
        *,
        df: float = 4.0,
        scale: float = 1.0,
        features: int | None = None,
        learn_df: bool = True,
        learn_scale: bool = True,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        self.reduction = checks.choice("reduction", reduction, ("mean", "sum", "none"))
        shape = () if features is None else (checks.whole("features", features),)
        for name, value, learn in ("df", df, learn_df), ("scale", scale, learn_scale):
            start = torch.full(shape, math.log(checks.positive(name, value)))
            if learn:
                self.register_parameter(f"log_{name}", nn.Parameter(start))
            else:
                self.register_buffer(f"log_{name}", start)

    @property
    def df(self) -> Tensor:
        """The degrees of freedom: one, or one for each feature."""
        return self.log_df.exp()

    @property
    def scale(self) -> Tensor:
        """The scale of the errors: one, or one for each feature."""
        return self.log_scale.exp()

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        if prediction.shape != target.shape:
            raise ValueError(
                f"prediction {tuple(prediction.shape)} and target {tuple(target.shape)} "
                "must have one shape."
            )
        dtype = torch.promote_types(torch.result_type(prediction, target), torch.float32)
        df = self.log_df.to(dtype).exp()
        log_scale = self.log_scale.to(dtype)
        z = (target.to(dtype) - prediction.to(dtype)) / log_scale.exp()
        loss = (df + 1) / 2 * torch.log1p(z.square() / df) + log_scale - student_constant(df, 1)
        return loss if self.reduction == "none" else getattr(loss, self.reduction)()
