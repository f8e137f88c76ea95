"""Lists of data sets of unequal length, as one padded batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import frames, inputs

if TYPE_CHECKING:
    from pandas import DataFrame


def is_ragged(x: object) -> bool:
    """Whether ``x`` is a list of data frames, or of tensors or arrays whose lengths differ."""
    if is_frame_list(x):
        return True
    if not isinstance(x, list | tuple):
        return False
    are_arrays = all(isinstance(one, Tensor | np.ndarray) and one.ndim for one in x)
    return are_arrays and len({len(one) for one in x}) > 1


def is_frame_list(x: object) -> bool:
    if not isinstance(x, list | tuple) or not x:
        return False
    return all(frames.is_frame(one) or frames.is_arrow_like(one) for one in x)


def with_same_columns(tables: Sequence[DataFrame]) -> list[DataFrame]:
    """The frames with their columns in the order of the first one's."""
    tables = [frames.as_pandas(table) for table in tables]
    for place, table in enumerate(tables):
        if set(table.columns) != set(tables[0].columns):
            raise ValueError(
                f"Data set {place} has the columns {list(table.columns)}, and the first has "
                f"{list(tables[0].columns)}; give them all the same."
            )
    return [table[tables[0].columns] for table in tables]


def pad(values: Sequence[Tensor], fill: float) -> Tensor:
    return torch.nn.utils.rnn.pad_sequence(list(values), batch_first=True, padding_value=fill)


def as_batch(x: Sequence[UserRows], sample_weight: UserNumbers) -> tuple[Tensor, Tensor]:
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
    listed = [None] * len(sets) if sample_weight is None else sample_weight
    weights = [
        inputs.as_weights(set_weights, one) for set_weights, one in zip(listed, sets, strict=True)
    ]
    counted = [
        one.new_ones(len(one)).double() if set_weights is None else set_weights
        for set_weights, one in zip(weights, sets, strict=True)
    ]
    dtype = torch.float64 if any(one.dtype == torch.float64 for one in sets) else sets[0].dtype
    return pad([one.to(dtype) for one in sets], 0.0), pad(counted, 0.0)


def answer_each(
    x: Sequence[UserRows], as_rows: Callable[[UserRows], Tensor], answer: Callable[[Tensor], Tensor]
) -> list[Tensor]:
    """The ``answer`` (B, N, ...) for the padded batch, as a list without the padding."""
    sets = [as_rows(one) for one in x]
    answers = answer(as_batch(sets, None)[0])
    return [padded[: len(rows)] for padded, rows in zip(answers, sets, strict=True)]
