"""The one input check: whatever a user hands over becomes checked tensors."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import frames

if TYPE_CHECKING:
    from pandas import DataFrame, Series

#: Larger values have squares that overflow float64 once summed.
LARGEST = 1e150


def as_tensor(x: UserRows, name: str = "x") -> Tensor:
    """A floating tensor that may share memory with ``x``. Integers become float64."""
    if not isinstance(x, Tensor):
        x = _from_array(x, name)
    if x.is_complex() or x.layout != torch.strided:
        raise ValueError(f"{name} must be dense and real; convert it first.")
    if x.device.type == "mps":
        raise ValueError(
            f"Statistics need float64, which this device lacks; pass {name}.cpu(), "
            "or choose the CPU."
        )
    return x if x.is_floating_point() else x.double()


def _from_array(x: UserRows, name: str) -> Tensor:
    if isinstance(x, list | tuple) and x and all(isinstance(item, Tensor) for item in x):
        if len({item.shape for item in x}) == 1:
            return torch.stack(list(x))
        x = [item.detach().cpu().numpy() for item in x]
    x = frames.as_pandas(x)
    if hasattr(x, "iloc"):
        kinds = x.dtypes.items() if x.ndim == 2 else [(x.name, x.dtype)]
        for column, dtype in kinds:
            if dtype.kind not in "fiub":
                raise ValueError(f"Column {column!r} of {name} is not numeric; drop or encode it.")
        x = x.to_numpy(dtype=np.result_type(np.float32, *_plain(x)), na_value=np.nan)
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(np.float64), np.nan)
    try:
        array = np.asarray(x)
        if array.dtype.kind not in "fiubcO" or (array.dtype.kind == "O" and array.ndim == 0):
            raise TypeError(f"it holds {type(x).__name__ if array.ndim == 0 else 'text or dates'}")
        if array.dtype not in (np.float32, np.float64) and array.dtype.kind != "c":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers ({error}). Pass a table with "
            "text as a data frame, and data sets of unequal length as a list of tensors."
        ) from None
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():  # it is only ever read
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def _plain(frame: DataFrame | Series) -> list[type]:
    dtypes = frame.dtypes if frame.ndim == 2 else [frame.dtype]
    return [np.float32 if dtype == np.float32 else np.float64 for dtype in dtypes]


def as_rows(x: UserRows, name: str = "x") -> Tensor:
    """Rows (*batch, N, D); a vector is N rows of one feature."""
    x = as_tensor(x, name)
    if x.ndim == 0:
        raise ValueError(f"{name} is a single number; pass rows of shape (*batch, N, D).")
    return x[:, None] if x.ndim == 1 else x


def column_names(x: UserRows) -> list[str] | None:
    """A table's column names as text, unless they are only the positions 0, 1, 2 and so on."""
    names = list(getattr(x, "column_names" if hasattr(x, "num_rows") else "columns", []))
    if names == list(range(len(names))) or not all(isinstance(n, str | int) for n in names):
        return None
    if len(set(names)) < len(names):
        raise ValueError("Two columns have the same name; rename or drop one.")
    return [str(name) for name in names]


def match_columns(x: UserRows, columns: Sequence[str] | None) -> UserRows:
    """A table's ``columns`` in that order; other input is taken by position."""
    x = frames.as_pandas(x)
    names = column_names(x)
    if names is None and columns is not None and frames.is_frame(x):
        names = [str(name) for name in x.columns]
    if names is None:
        return x
    if columns is None:  # the fitted columns were known by their positions
        is_reordered = set(x.columns) == set(range(len(names)))
        return x[list(range(len(names)))] if is_reordered else x
    absent = [name for name in columns if name not in names]
    if absent and not all(isinstance(name, str) for name in x.columns):
        return x
    if absent:
        raise ValueError(f"The model was fitted on columns {absent}, which are not among {names}.")
    return x.iloc[:, [names.index(name) for name in columns]]


def as_weights(sample_weight: UserNumbers, x: Tensor) -> Tensor | None:
    """Float64 weights (*batch, N) for rows (*batch, N, D)."""
    if sample_weight is None:
        return None
    weights = as_tensor(sample_weight, "sample_weight").detach().to(x.device, torch.float64)
    if weights.shape not in (x.shape[:-1], x.shape[-2:-1]):
        raise ValueError(
            f"sample_weight has shape {tuple(weights.shape)}; give one weight for each row, "
            f"shape {tuple(x.shape[:-1])}."
        )
    wrong = ~(weights.isfinite() & (weights >= 0))
    if wrong.any():
        row = int(wrong.nonzero()[0, -1])
        raise ValueError(
            f"sample_weight is {weights[wrong][0].item()} in row {row}; weights count repeats, "
            "so they must be finite and not negative."
        )
    return weights.expand(x.shape[:-1])


def inspect_cells(
    x: Tensor, columns: Sequence[str] | None = None, first_row: int = 0
) -> tuple[bool, float]:
    """Whether any cell is NaN, and the largest magnitude. Infinity is an error."""
    if x.numel() == 0:
        return False, 0.0
    x = x.detach()
    low, high = torch.aminmax(x)
    largest = float(torch.maximum(-low, high))  # NaN if any cell is
    missing = math.isnan(largest)
    if missing:
        largest = float(x.nan_to_num(0.0, math.inf, math.inf).abs().max())
    if largest > LARGEST:
        index = (x.double().abs() > LARGEST).nonzero()[0].tolist()
        *member, row, column = index
        where = f" of data set {tuple(member)}" if member else ""
        value = x[tuple(index)].item()
        raise ValueError(
            f"Row {first_row + row}, column {column_label(column, columns)}{where} is "
            f"{'infinite' if math.isinf(value) else f'too large ({value:g})'}. Remove the row, or "
            "write NaN for a missing value."
        )
    return missing, largest


def column_label(index: int, columns: Sequence[str] | None) -> str:
    return str(index) if columns is None else f"{index} ({columns[index]!r})"


def column_labels(dim: int, columns: Sequence[str] | None) -> list[str]:
    return [column_label(index, columns) for index in range(dim)]
