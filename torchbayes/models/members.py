"""Taking one data set's part out of the state of a model that was fitted on a batch."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping
from typing import cast

import numpy as np
from torch import Tensor

from torchbayes.core.aliases import Options, Saved
from torchbayes.core.records import Record, map_tensors
from torchbayes.families import Family
from torchbayes.inference.algorithm import Fit, Monitored

#: A sampler's buffers whose draws are (T, chains, *batch, ...), and not (T, chains * B, ...).
BY_CHAIN_AND_BATCH = ("imputations",)


def flat_index(index: int | tuple[int, ...], batch: list[int]) -> int:
    if not batch:
        raise TypeError("This model was fitted on one data set, so it has no members to index.")
    places = [operator.index(place) for place in (index if isinstance(index, tuple) else [index])]
    if len(places) != len(batch) or not all(
        -n <= place < n for place, n in zip(places, batch, strict=True)
    ):
        raise IndexError(f"The batch has shape {tuple(batch)}, so there is no data set {index!r}.")
    return int(np.ravel_multi_index(places, batch, mode="wrap"))


def select(fit: Fit, member: int) -> Fit:
    """The state of one data set. Outside a sampler's chains, every tensor starts with the batch."""
    batch = fit["batch"]
    state = dict[str, Saved](fit)
    sampling = state.pop("sampling", None)
    recent = state.pop("recent", None)
    del state["history"]
    state = map_tensors(state, lambda value: _one_set(value, 0, math.prod(batch), member))
    if recent is not None:
        state["recent"] = {
            name: _one_place(value, 1, batch, member) for name, value in recent.items()
        }
    if sampling is not None:
        state["sampling"] = _select_sampling(sampling, batch, member)
        state["checksum"] = math.nan  # that of the whole batch, so the chains cannot be extended
    if "statistics" in state and sampling is None and "stream" not in state:
        width = max(int(state["statistics"].count[0].nonzero().max()) + 1, 1)
        state["statistics"] = state["statistics"][:, :width]
    return cast(Fit, state)


def select_history(fit: Fit, member: int) -> Monitored:
    """Curves are (steps, *batch, ...), or (steps, chains, *batch) for the chains of a mixture."""
    batch = fit["batch"]
    chain = dict[str, Saved](fit).get("sampling", {}).get("chain")
    is_by_chain = isinstance(chain, Record)
    history = {}
    for name, values in fit["history"].items():
        start = 2 if is_by_chain or list(values.shape[1 : 1 + len(batch)]) != batch else 1
        history[name] = _one_place(values, start, batch, member)
    return history


def select_options(options: Options, batch: list[int], member: int) -> Options:
    """The options, with a prior or a known mean that was given for each data set narrowed
    to one.
    """
    options = dict(options)
    prior = options.get("prior")
    mean = options.get("mean")
    if isinstance(prior, Family) and (rank := prior.mean.ndim - 1):
        whole = prior.map(lambda value: value.expand(*batch, *value.shape[rank:]))
        options["prior"] = whole.map(lambda value: _one_place(value, 0, batch, member))
    if isinstance(mean, Tensor) and mean.ndim > 1:
        options["mean"] = _one_place(mean.expand(*batch, -1), 0, batch, member)
    return options


def _select_sampling(
    sampling: Mapping[str, Saved], batch: list[int], member: int
) -> dict[str, Saved]:
    sets = math.prod(batch)
    chain = sampling["chain"]

    def by_member(value: Saved, dim: int) -> Saved:
        return map_tensors(value, lambda tensor: _one_set(tensor, dim, sets, member))

    def by_place(value: Saved, dim: int) -> Saved:
        return map_tensors(value, lambda tensor: _one_place(tensor, dim, batch, member))

    is_mixture = isinstance(chain, Record)
    # An augmentation model's draws are records (B, chains) or tensors (chains, *batch).
    if is_mixture:
        chain = by_member(chain, 0)
    else:
        chain = {
            name: by_member(part, 0) if isinstance(part, Record) else by_place(part, 1)
            for name, part in chain.items()
        }
    buffers = {}
    for name, buffer in sampling["buffers"].items():
        is_shaped = name in BY_CHAIN_AND_BATCH or (
            name == "trace" and not hasattr(buffer.draws, "mixture")
        )
        buffers[name] = by_place(buffer, 2) if is_shaped else by_member(buffer, 1)
    return {**sampling, "chain": chain, "buffers": buffers}


def _one_set(value: Tensor, dim: int, sets: int, member: int) -> Tensor:
    """Along ``dim`` stand all of one chain's data sets, and then all of the next one's."""
    if value.ndim <= dim or value.shape[dim] % sets:
        return value
    return value.unflatten(dim, (-1, sets)).select(dim + 1, member)


def _one_place(value: Tensor, dim: int, batch: list[int], member: int) -> Tensor:
    return value.flatten(dim, dim + len(batch) - 1).select(dim, member)
