"""Lists of data sets of unequal length, as one padded batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbayes.data import inputs


def is_ragged(x: Any) -> bool:
    """Whether ``x`` is a list of tensors or arrays whose lengths differ."""
    if not isinstance(x, list | tuple) or not all(
        isinstance(one, Tensor | np.ndarray) and one.ndim for one in x
    ):
        return False
    return len({len(one) for one in x}) > 1


def pad(values: Sequence[Tensor], fill: float) -> Tensor:
    return torch.nn.utils.rnn.pad_sequence(list(values), batch_first=True, padding_value=fill)


def as_batch(x: Sequence[Any], sample_weight: Any) -> tuple[Tensor, Tensor]:
    """Rows (B, N, D) and weights (B, N), which are 0 for the padding."""
    sets = [inputs.as_rows(one) for one in x]
    if len({one.shape[1:] for one in sets}) > 1 or sets[0].ndim != 2:
        shapes = sorted({tuple(one.shape[1:]) for one in sets})
        raise ValueError(
            "Each data set in a list must have shape (N, D) with the same D, but they end in "
            f"{shapes}."
        )
    if sample_weight is not None and len(sample_weight) != len(sets):
        raise ValueError(
            f"There are {len(sets)} data sets; give sample_weight as a list of as many."
        )
    given = [None] * len(sets) if sample_weight is None else sample_weight
    weights = [inputs.as_weights(own, one) for own, one in zip(given, sets, strict=True)]
    counted = [
        one.new_ones(len(one)).double() if own is None else own
        for own, one in zip(weights, sets, strict=True)
    ]
    dtype = torch.float64 if any(one.dtype == torch.float64 for one in sets) else sets[0].dtype
    return pad([one.to(dtype) for one in sets], 0.0), pad(counted, 0.0)


def answer_each(x: Sequence[Any], answer: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """The ``answer`` (B, N, ...) for the padded batch, as a list without the padding."""
    answers = answer(as_batch(x, None)[0])
    return [own[: len(rows)] for own, rows in zip(answers, x, strict=True)]
