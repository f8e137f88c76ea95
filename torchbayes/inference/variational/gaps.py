"""The empty gaps in sets of rows, along a few directions each.

Many groups in a row look like one flat cluster to any single cut: halving a flat spread gains as
much as naming the half costs. A gap is judged by the rows beside it alone, so it shows however many
groups lie beyond them.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import constants
from torchbayes.core.special import ascending

#: A gap is compared with the room that so many rows take on either side of it. Fewer give too
#: little evidence, and more would reach across a small group into the next gap.
NEIGHBOURS = 12
#: Sorting is costly, so only so many of a set's projections are searched, the flattest. The spare
#: ones allow for noise that looks flatter by chance.
FLATTEST = 3
#: The fewest rows that can have two gaps.
LEAST_ROWS = 3 * (NEIGHBOURS + 1)


def pieces(values: Tensor, is_counted: Tensor, rounding: Tensor) -> Tensor:
    """Each row's piece (C, M) between the clear gaps of its set's most divided projection.

    ``values`` (C, J, M) are J projections of centred rows, of which ``is_counted`` (C, M) are no
    padding. ``rounding`` (C, J, 1) is the variance that rounding gives each projection.
    """
    if values.shape[-1] < LEAST_ROWS:
        return torch.zeros_like(is_counted, dtype=torch.int64)
    # Among so many gaps, one has about this surprise by chance.
    chance = (is_counted.sum(-1) * values.shape[1]).clamp(min=1).log()

    flattest = _kurtosis(values, is_counted).argsort(dim=-1, stable=True)[:, :FLATTEST]
    sets = constants.slots(len(values), values)[:, None]
    values, rounding = values[sets, flattest], rounding[sets, flattest]
    ordered = ascending(values.masked_fill(~is_counted[:, None], torch.inf))
    surprise, middles = _surprise(ordered, step=(12 * rounding).sqrt())

    excess = (surprise - chance[:, None, None]).clamp(min=0)
    best = excess.sum(-1).argmax(-1)[:, None, None]
    is_clear = excess.take_along_dim(best, 1) > 0
    thresholds = middles.take_along_dim(best, 1).masked_fill(~is_clear, torch.inf)
    return torch.searchsorted(ascending(thresholds), values.take_along_dim(best, 1))[:, 0]


def _kurtosis(values: Tensor, is_counted: Tensor) -> Tensor:
    """Each projection's kurtosis (C, J), up to a factor for its set. A constant one's is NaN."""
    squares = (values * is_counted[:, None]).square()
    shares = squares / squares.sum(-1, keepdim=True)
    return shares.square().sum(-1)


def _surprise(ordered: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The nats (C, J, G) by which each gap speaks against one mode, and the gaps' middles.

    Under one mode a gap is at least as dense as its sparser side. If n rows there take the room w,
    a gap of g or more then has a chance of at most (1 + g / w)^-n. Rounded values lie a ``step``
    apart in any case.
    """
    n_gaps = ordered.shape[-1] - 2 * NEIGHBOURS - 1
    far_below = ordered.narrow(-1, 0, n_gaps)
    below = ordered.narrow(-1, NEIGHBOURS, n_gaps)
    above = ordered.narrow(-1, NEIGHBOURS + 1, n_gaps)
    far_above = ordered.narrow(-1, 2 * NEIGHBOURS + 1, n_gaps)
    room = torch.maximum(below - far_below, far_above - above) + step
    gap = (above - below - step).clamp(min=0)
    surprise = NEIGHBOURS * (gap / room).log1p()
    # Padding and exact copies say nothing.
    return surprise.nan_to_num(0.0, posinf=0.0), (below + above) / 2
