"""Sampling on the host's kernels, for data that lie on another device."""

from __future__ import annotations

from typing import TypeVar

import torch
from torch import Generator

from torchbayes.core import devices
from torchbayes.core.records import map_tensors
from torchbayes.data.prepared import Data
from torchbayes.inference.algorithm import Algorithm, Monitored
from torchbayes.inference.mcmc import infinite
from torchbayes.inference.mcmc.sampling import SampledFit, Sampling, SamplingState
from torchbayes.inference.priors import PriorChoice

HOST = torch.device("cpu")
#: A warp moves a row some tens of times as slowly as a core of the host does, so a card needs about
#: so many chains to draw level with those cores. This is an estimate, and has not been timed.
FILLING_CHAINS = 256
T = TypeVar("T")


def is_better_on_host(choice: PriorChoice, chains: int) -> bool:
    """Whether only the host has kernels for collapsed sweeps, or the chains would not fill a card.

    Without such kernels a sweep is blocked, and on few rows its chains then mix far worse.
    """
    rows = choice.data.rows
    if devices.is_host(rows.device) or rows.size > infinite.COLLAPSED_ROWS:
        return False
    choice.require_room(chains)
    prior = choice.first
    if chains * rows.shape[0] >= FILLING_CHAINS and infinite.has_row_kernels(prior, rows):
        return False
    with devices.use_backend("cpu"):
        return infinite.has_row_kernels(prior.to(HOST), rows)


class Hosted(Algorithm[SamplingState]):
    """Runs a ``sampling`` of the host's copy of ``data``. Its results go to their device."""

    def __init__(self, data: Data, sampling: Sampling) -> None:
        super().__init__(data)
        self.sampling = sampling
        self.length, self.warmup = sampling.length, sampling.warmup

    def advice(self) -> list[str]:
        return self.sampling.advice()

    def can_continue(self, state: object) -> bool:
        return self.sampling.can_continue(state)

    def start(self, generator: Generator) -> SamplingState:
        with devices.use_backend("cpu"):
            return self.sampling.start(_on_host(generator))

    def lengthened(self, state: SamplingState, more: int) -> SamplingState:
        with devices.use_backend("cpu"):
            return self.sampling.lengthened(_moved(state, HOST), more)

    def step(self, state: SamplingState, generator: Generator) -> tuple[SamplingState, Monitored]:
        if state["chain"].labels.device != HOST:  # a run that has just been restored
            state = _moved(state, HOST)
        with devices.use_backend("cpu"):
            state, monitored = self.sampling.step(state, _on_host(generator))
        return state, _moved(monitored, self.data.rows.device)

    def done(self, state: SamplingState) -> bool:
        return self.sampling.done(state)

    def finish(self, state: SamplingState, generator: Generator) -> SampledFit:
        with devices.use_backend("cpu"):
            fit = self.sampling.finish(_moved(state, HOST), _on_host(generator))
        return _moved(fit, self.data.rows.device)


def _on_host(generator: Generator) -> Generator:
    return Generator().manual_seed(generator.initial_seed())


def _moved(value: T, device: torch.device) -> T:
    return map_tensors(value, lambda tensor: tensor.to(device))
