"""How a draw from a normal mixture moves when the weights do (Graves, 2016).

Each coordinate's distribution function, given the coordinates before it, is uniform on a draw.
Holding all of them fixed makes the draw a smooth function of the weights, whose derivative is
unbiased (Figurnov, Mohamed and Mnih, 2018).
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import linalg
from torchbayes.core.special import LOG_2PI


def weight_velocities(x: Tensor, logits: Tensor, loc: Tensor, scale_tril: Tensor) -> Tensor:
    """The derivatives (..., D, K) of draws ``x`` (..., D) in the ``logits`` (..., K)."""
    whiten = linalg.invert_lower(scale_tril)
    z = (whiten @ (x.unsqueeze(-2) - loc)[..., None])[..., 0]
    log_bells = -(z.square() + LOG_2PI) / 2
    log_densities = log_bells + linalg.diagonal(whiten).log()

    # Each component's share (..., K, D) at coordinate d, given the coordinates before it.
    before = torch.nn.functional.pad(log_densities.cumsum(-1)[..., :-1], (1, 0))
    shares = (logits[..., None] + before).softmax(-2)
    below = torch.special.ndtr(z)
    by_logit = shares * (below - (shares * below).sum(-2, keepdim=True))

    # Coordinate d moves its own function directly, and the later ones through the shares.
    directly = (shares * log_bells.exp())[..., None] * whiten
    scores = -z[..., None] * whiten
    through_shares = by_logit[..., None] * (scores.cumsum(-2) - scores)
    by_coordinate = (directly + through_shares).sum(-3)
    return -torch.linalg.solve_triangular(by_coordinate, by_logit.mT, upper=False)
