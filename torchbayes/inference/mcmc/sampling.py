"""Running chains: warm-up, thinning, the trace buffers, and the check that the chains agree."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, TypedDict, TypeVar, cast

import torch
from torch import Generator, Tensor

from torchbayes import diagnostics
from torchbayes.core import checks
from torchbayes.core.aliases import Saved
from torchbayes.data.prepared import Data
from torchbayes.inference.algorithm import Algorithm, Fit, Monitored
from torchbayes.inference.mcmc.buffers import Draw, TraceBuffer, byte_size

#: Chains are said to disagree above this R-hat.
RHAT_LIMIT = 1.1
C = TypeVar("C")
#: A buffer's limits in draws and in bytes, or None to keep every draw.
Limits = tuple[int, int] | None


class Schedule(TypedDict):
    warmup: int
    thin: int
    draws: int


class SamplingState(Schedule, Generic[C]):
    """The chains as they stand after ``sweeps``, and the ``kept`` draws in their ``buffers``."""

    chain: C
    buffers: dict[str, TraceBuffer]
    sweeps: int
    kept: int
    #: The kind of sweep, where the chains chose one.
    method: str | None
    #: Why the chains cannot be continued, if that is so.
    refusal: str | None


class SampledFit(Fit, total=False):
    sampling: SamplingState
    checksum: float
    #: Tells apart data that are no rows, and so have no checksum.
    digest: str | None
    rhat: dict[str, float]


class Chains(Generic[C]):
    """A Markov kernel over states of type C, set up for one data set."""

    resumable = True

    #: The kind of sweep, for chains that have several. A resumed run keeps its own.
    method: str | None = None

    def __init__(self, data: Data) -> None:
        self.data = data

    def advice(self) -> list[str]:
        return []

    def initial(self, generator: Generator) -> C:
        raise NotImplementedError

    def sweep(self, chain: C, warming: bool, generator: Generator) -> tuple[C, Monitored]:
        raise NotImplementedError

    def limits(self) -> dict[str, Limits]:
        """The buffers to keep."""
        return {"trace": None}

    def draw(self, name: str, chain: C, generator: Generator) -> Draw:
        """What the buffer ``name`` keeps of a chain."""
        raise NotImplementedError

    def summarised(self, fit: SampledFit, generator: Generator) -> SampledFit:
        """``fit`` with whatever is worked out from the draws at the end."""
        return fit


class Sampling(Algorithm[SamplingState], Generic[C]):
    """Runs ``chains`` on a ``schedule``; ``checked`` gives the traces whose R-hat is watched."""

    def __init__(
        self,
        chains: Chains[C],
        schedule: Schedule,
        checked: Callable[[SampledFit], dict[str, Tensor]],
    ) -> None:
        super().__init__(chains.data)
        self.chains = chains
        self.schedule = schedule
        self.checked = checked
        self.length = schedule["warmup"] + schedule["draws"] * schedule["thin"]
        self.resumable = chains.resumable
        self.warmup = schedule["warmup"]

    def advice(self) -> list[str]:
        return self.chains.advice()

    def can_continue(self, state: Saved) -> bool:
        if state["refusal"] is not None:
            raise ValueError(state["refusal"])
        return True

    def start(self, generator: Generator) -> SamplingState:
        chain = self.chains.initial(generator)
        draws = self.schedule["draws"]
        buffers = {
            name: TraceBuffer.empty(example, draws, most)
            for name, (example, most) in self._planned(chain, draws).items()
        }
        return {
            "chain": chain,
            "buffers": buffers,
            "sweeps": 0,
            "kept": 0,
            "method": self.chains.method,
            "refusal": None,
            **self.schedule,
        }

    def lengthened(self, state: SamplingState, more: int) -> SamplingState:
        """A finished run with room for ``more`` draws."""
        self.can_continue(state)
        total = state["kept"] + more
        buffers = {
            name: state["buffers"][name].lengthened(total, most)
            for name, (_, most) in self._planned(state["chain"], total).items()
        }
        return {**state, "buffers": buffers, "draws": total}

    def step(self, state: SamplingState, generator: Generator) -> tuple[SamplingState, Monitored]:
        self.chains.method = state["method"] or self.chains.method
        warming = state["sweeps"] < state["warmup"]
        chain, monitored = self.chains.sweep(state["chain"], warming, generator)
        state = {**state, "chain": chain, "sweeps": state["sweeps"] + 1}
        if state["sweeps"] == state["warmup"] + (state["kept"] + 1) * state["thin"]:
            buffers = self._recorded(state, generator)
            state = {**state, "buffers": buffers, "kept": state["kept"] + 1}
        return state, monitored

    def done(self, state: SamplingState) -> bool:
        return state["kept"] >= state["draws"]

    def finish(self, state: SamplingState, generator: Generator) -> SampledFit:
        return self.judged(self.summary(state, generator))

    def summary(self, state: SamplingState, generator: Generator) -> SampledFit:
        """The draws, what is worked out from them, and the worst R-hat of each quantity."""
        if state["kept"] == 0:  # during the warm-up, the present state stands in for the draws
            state = {**state, "buffers": self._recorded(state, generator)}
        fit = self.chains.summarised(
            {
                "sampling": state,
                "checksum": checksum(self.data),
                "digest": cast("str | None", self.data.cache.get("digest")),
                "batch": list(self.data.batch),
            },
            generator,
        )
        sets = math.prod(self.data.batch)
        disagrees = torch.zeros(sets, dtype=torch.bool, device=self.data.rows.device)
        worst = {}
        for name, values in self.checked(fit).items():
            rhat = diagnostics.rhat(values)
            disagrees |= (rhat > RHAT_LIMIT).reshape(sets, -1).any(-1)
            if not rhat.isnan().any():
                worst[name] = float(rhat.max())
        return {**fit, "rhat": worst, "converged": ~disagrees}

    def judged(self, fit: SampledFit) -> SampledFit:
        """``fit`` with a warning if its chains disagree."""
        notes, worst = list(fit.get("notes", ())), fit["rhat"]
        if not fit["converged"].all():
            name = max(worst, key=worst.__getitem__)
            notes.append(
                f"The chains disagree{self.data.naming(~fit['converged'])}: R-hat is "
                f"{worst[name]:.2f} for {name}, and should be near 1. Raise warmup and draws, or "
                "call extend, before you trust the result."
            )
        return {**fit, "notes": notes}

    def _planned(self, chain: C, draws: int) -> dict[str, tuple[Draw, int]]:
        """An example of each buffer's contents, and the most draws that it keeps."""
        plan, size, rows = {}, 0, self.data.rows
        for name, limits in self.chains.limits().items():
            example = self.chains.draw(name, chain, torch.Generator(rows.device))
            each = max(byte_size(example), 1)
            # All ranks must thin alike, whatever their share of the rows.
            shared = int(rows.total(torch.tensor(each, device=rows.device)))
            most = draws if limits is None else max(min(limits[0], limits[1] // shared), 1)
            plan[name] = (example, most)
            size = size + each * min(most, draws)
        way_out = "Keep fewer draws or chains; thin spaces them out."
        checks.require_memory(3 * size, f"A trace of {draws:,} draws", way_out, rows.device)
        return plan

    def _recorded(self, state: SamplingState, generator: Generator) -> dict[str, TraceBuffer]:
        index, chain = state["kept"], state["chain"]
        return {
            name: buffer.written(index, self.chains.draw(name, chain, generator))
            if buffer.wants(index)
            else buffer
            for name, buffer in state["buffers"].items()
        }


def kept_draws(fit: SampledFit, name: str) -> Draw:
    """The draws (T, ...) in a buffer."""
    sampling = fit["sampling"]
    return sampling["buffers"][name].first(max(sampling["kept"], 1))


def spaced_index(index: int, count: int, length: int) -> int:
    """The place of item ``index`` when ``count`` items are spread evenly over ``length``."""
    return (2 * index + 1) * length // (2 * count)


def checksum(data: Data) -> float:
    total = torch.zeros((), dtype=torch.float64, device=data.rows.device)
    for part, x, weights in data.rows.chunks(data.rows.shape[0] * data.rows.shape[2]):
        sums = x.nansum(-1).double() * (
            1 + torch.arange(part.start, part.stop, device=x.device) % 7
        )
        total += (sums if weights is None else sums * weights).sum()
    return float(data.rows.total(total))
