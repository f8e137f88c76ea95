"""Sorting the rows of a table, or finding their few least values, by the quickest means."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbayes.core import linalg

#: Columns in a bundle. The least values of a row lie in the bundles with the least minima.
BUNDLE = 8


def ascending(table: Tensor) -> tuple[Tensor, Tensor]:
    """What ``table.sort(1)`` gives. On the host, NumPy sorts several times as fast."""
    if not linalg.can_sync(table) or type(table) is not Tensor:
        return table.sort(1)
    order = torch.from_numpy(table.detach().numpy().argsort(1))
    return table.gather(1, order), order


def least_places(table: Tensor, count: int) -> Tensor:
    """The columns (n, count) of the least values in each row of ``table``, from the least.

    Selecting is slow and taking a minimum is quick. So the columns are dealt into bundles, and
    each bundle's minimum is taken. The ``count`` least values lie in at most ``count`` bundles,
    which must be those with the least minima. Only their columns are then selected among.
    """
    if not linalg.can_sync(table) or type(table) is not Tensor:
        return table.topk(count, largest=False).indices
    size, width = table.shape
    n_bundles = width // BUNDLE
    if n_bundles < 2 * count:
        return torch.from_numpy(_sorted_least(table.numpy(), count))

    # Column c is member c // n_bundles of bundle c % n_bundles. A few columns are left over.
    n_bundled = n_bundles * BUNDLE
    bundled = table[:, :n_bundled].unflatten(1, (BUNDLE, n_bundles))
    best_bundles = np.argpartition(bundled.amin(1).numpy(), count - 1, 1)[:, :count]
    index = torch.from_numpy(best_bundles)[:, None].expand(size, BUNDLE, count)
    shortlist = torch.cat([bundled.gather(2, index).flatten(1), table[:, n_bundled:]], 1)
    places = _sorted_least(shortlist.numpy(), count)

    # Turn places in the shortlist back into columns of the table.
    member, best_bundle = np.divmod(places, count)
    bundled_columns = member * n_bundles + np.take_along_axis(best_bundles, best_bundle, 1)
    left_over_columns = n_bundled + places - count * BUNDLE
    return torch.from_numpy(np.where(member < BUNDLE, bundled_columns, left_over_columns))


def _sorted_least(table: np.ndarray, count: int) -> np.ndarray:
    rows = np.arange(len(table))[:, None]
    places = np.argpartition(table, count - 1, 1)[:, :count]
    return places[rows, table[rows, places].argsort(1)]
