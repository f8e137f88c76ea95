"""How many different rows a stream has had, by HyperLogLog (Flajolet and others, 2007).

A second epoch over the same rows is no new evidence. The registers hold nothing of any row but the
number of zeros that its hash ends in.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import draws
from torchbayes.data.copies import row_hashes

REGISTERS = 1024
#: The estimate errs by about 3%, so only a count above so many times that is lowered to it.
MARGIN = 1.15


def noted(registers: Tensor, rows: Tensor) -> Tensor:
    """The ``registers`` (REGISTERS,) after rows (N, D)."""
    hashes = draws.scramble(row_hashes(rows))
    rest = (hashes >> 10) | 2**50
    return registers.scatter_reduce(
        0, hashes % REGISTERS, (rest & -rest).double().log2() + 1, "amax"
    )


def share(registers: Tensor, count: Tensor) -> Tensor:
    """The share of a ``count`` of rows that is evidence. With no rows noted, it is all."""
    n_empty = (registers == 0).sum().double()
    many = 0.7213 * REGISTERS**2 / torch.exp2(-registers).sum()
    few = REGISTERS * (REGISTERS / n_empty).log()
    estimate = torch.where(many < 2.5 * REGISTERS, few.minimum(2 * many), many).round()
    return torch.where((count > MARGIN * estimate) & (estimate > 0), estimate / count, 1.0)
