"""Changes to the rows that some algorithms need before they start."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import checks, draws, ranks
from torchbayes.core.special import running_sum
from torchbayes.data.columns import ColumnStatistics
from torchbayes.data.copies import multiplicities
from torchbayes.data.rows import Rows

#: Standard deviations from the centre at which a row is an outlier, if hardly any others are too.
OUTLIER_DISTANCE = 1e4


def repeat_by_weight(rows: Rows, name: str) -> tuple[Rows, Tensor | None]:
    """Rows in memory with weights 0 or 1, and where each original row (B, N) went, or -1."""
    x, weights = rows.whole()
    rows = rows.holding(x.to(rows.dtype).contiguous(), weights)
    require_whole_weights(rows, name)
    several = _anywhere(rows, weights is not None and bool((weights > 1).any()))
    if not several:
        return rows, None
    if rows.sharded:
        raise ValueError(
            f"A sharded {name} takes weights of 0 and 1 only; repeat the rows instead."
        )
    assert weights is not None
    ends = running_sum(weights)
    size = int(ends[:, -1].max())
    checks.require_memory(
        16 * size * x[:, 0].numel(), f"{size:,} repeated rows", "Use SVDPMixture."
    )
    places = torch.arange(size, device=x.device).expand(len(x), -1).double().contiguous()
    counted = places < ends[:, -1:]
    source = torch.searchsorted(ends, places * counted, right=True)
    x = x.take_along_dim(source[..., None], 1).to(rows.dtype)
    first = (ends - weights).long().masked_fill(weights == 0, -1)
    return rows.holding(x, None if counted.all() else counted.double()), first


def require_whole_weights(rows: Rows, name: str) -> None:
    weights = rows.whole()[1]
    if _anywhere(rows, weights is not None and bool((weights != weights.round()).any())):
        raise ValueError(
            f"{name} draws a value for each repeat of a row, so it cannot honour a fractional "
            "sample_weight. Round the weights, or use SVDPMixture or a Student-t model."
        )


def _anywhere(rows: Rows, flag: bool) -> bool:
    """Whether ``flag`` holds on any rank."""
    return bool(rows.total(torch.tensor(int(flag), device=rows.device)))


def dequantise(rows: Rows, columns: ColumnStatistics) -> Rows:
    """Spread the values of tied columns evenly over their rounding step, the same way each time.

    Otherwise a cluster of equal values would have an unbounded likelihood.
    """
    if not columns.tied.any():
        return rows
    x, weights = rows.whole()
    keys = torch.arange(1, x.shape[-1] + 1, device=x.device) << 40
    noise = draws.row_uniforms(keys, rows.offset, x.shape[1]).mT - 0.5
    x = x.double() + noise * (12 * columns.rounding * columns.tied).sqrt()[:, None]
    return rows.holding(x.contiguous(), weights, dtype=torch.float64)


def without_outliers(rows: Rows, columns: ColumnStatistics) -> tuple[Rows, list[str]]:
    """Give weight 0 to isolated rows so far out that each would use up a component."""
    reach = OUTLIER_DISTANCE * columns.variance.sqrt()[:, None]
    centre = columns.centre[:, None]
    low = (centre - reach).to(rows.dtype)
    high = (centre + reach).to(rows.dtype)
    flags = [((x < low) | (x > high)).any(-1) for _, x, _ in rows.chunks(columns.centre.numel())]
    far = torch.cat([torch.zeros_like(centre[:, :0, 0]).bool(), *flags], 1)
    count = rows.total(far.sum(-1, keepdim=True))
    few = (count > 0) & (count <= max(rows.size // 1000, 1))
    if not few.any():
        return rows, []
    far, (x, weights) = far & few, rows.whole()
    x = torch.where(far[..., None], centre.to(x.dtype), x)
    weights = (~far).double() if weights is None else weights * ~far
    far = ranks.gather_rows(far.long(), 1) if rows.sharded else far
    note = (
        f"{int(far.sum())} row(s), first row {int(far.nonzero()[0, 1])}, lie over "
        f"{OUTLIER_DISTANCE:,.0f} "
        "standard deviations out and were left out of the fit. Correct or remove them."
    )
    return rows.holding(x, weights), [note]


def without_copies(rows: Rows, copies: Tensor) -> tuple[Rows, Tensor | None]:
    """Each distinct row once, weighted by its repeats over ``copies`` (B,), in whole numbers.

    Also returns the row (B, N) that now stands for each, or -1 for a row that does not count.
    """
    if rows.sharded or (copies == 1).all():
        return rows, None
    x, weights = rows.load()
    first, gathered = multiplicities(x, weights)
    kept = (gathered / copies[:, None]).round().clamp(min=1) * (gathered > 0)
    kept = torch.where(copies[:, None] > 1, kept, gathered)
    return rows.holding(x, kept), first.masked_fill(weights == 0, -1)
