"""Running chains until they agree.

Where they do not, their draws so far become warm-up, and as many new ones are taken twice as far
apart. So the trace keeps its shape, and the data sets that have converged keep their draws.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypedDict, cast

import torch
from torch import Generator, Tensor

from torchbayes import diagnostics
from torchbayes.core.records import R, Record
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc.buffers import TraceBuffer, grown
from torchbayes.inference.mcmc.chains import MixtureChains
from torchbayes.inference.mcmc.sampling import SampledFit, Sampling, SamplingState, Schedule

#: The chains agree if every R-hat is below this, with so many effective draws.
AGREED_RHAT = 1.05
EFFECTIVE_DRAWS = 100
#: The draws of all chains together, and the fewest of one chain.
POOLED_DRAWS = 2000
FEWEST_DRAWS = 250
#: The budget: the spacing doubles at most so often, and a data set's chains together score a row
#: against a cluster at most so often.
MOST_DOUBLINGS = 5
MOST_SCORES = 2**32
#: A doubling about halves R-hat's excess over 1. A run gives up where those that are left could not
#: bring it under this.
HOPELESS_RHAT = 1.1


class Agreement(TypedDict):
    """Which data sets (B,) are ``pending``, and any ``rerun`` of those that is under way."""

    pending: Tensor
    rerun: SamplingState | None
    monitored: Monitored


class ConvergingState(SamplingState, total=False):
    """A state without ``agreement``, such as one that is being extended, keeps to its schedule."""

    agreement: Agreement


class Converging(Sampling):
    """A step is one sweep at first, and in a rerun all the sweeps up to the next draw."""

    chains: MixtureChains

    def __init__(
        self,
        chains: MixtureChains,
        warmup: int,
        thin: int,
        checked: Callable[[SampledFit], dict[str, Tensor]],
    ) -> None:
        draws = max(POOLED_DRAWS // chains.setup.chains, FEWEST_DRAWS)
        super().__init__(chains, Schedule(warmup=warmup, thin=thin, draws=draws), checked)
        self._rerunning: tuple[Tensor, Sampling] | None = None

    def start(self, generator: Generator) -> ConvergingState:
        rows = self.data.rows
        pending = torch.ones(rows.shape[0], dtype=torch.bool, device=rows.device)
        state = cast(ConvergingState, super().start(generator))
        return {**state, "agreement": {"pending": pending, "rerun": None, "monitored": {}}}

    def step(self, state: SamplingState, generator: Generator) -> tuple[SamplingState, Monitored]:
        state = cast(ConvergingState, state)
        if "agreement" in state and (rerun := state["agreement"]["rerun"]) is not None:
            return self._rerun_step(state, rerun, generator)
        stepped, monitored = super().step(state, generator)
        if "agreement" not in state or not super().done(stepped):
            return stepped, monitored
        pending, rhat = self._judged(self.chains, stepped, generator)
        return self._planned_rerun(stepped, pending, rhat, monitored), monitored

    def done(self, state: SamplingState) -> bool:
        agreement = cast(ConvergingState, state).get("agreement")
        return super().done(state) and (agreement is None or agreement["rerun"] is None)

    def finish(self, state: SamplingState, generator: Generator) -> SampledFit:
        state = cast(ConvergingState, dict(state))
        agreement = state.pop("agreement", None)
        fit = self.summary(state, generator)
        if agreement is None:
            return self.judged(fit)
        pending, notes = agreement["pending"], list(fit.get("notes", ()))
        if pending.any():
            worst = max(fit["rhat"].values(), default=math.nan)
            notes.append(
                f"The chains disagree{self.data.naming(pending)} after {state['sweeps']:,} sweeps: "
                f"R-hat is up to {worst:.2f}, and should be under {AGREED_RHAT} with "
                f"{EFFECTIVE_DRAWS} effective draws. Call extend before you trust the result."
            )
        return {**fit, "notes": notes, "converged": ~pending}

    def _rerun_step(
        self, state: ConvergingState, rerun: SamplingState, generator: Generator
    ) -> tuple[SamplingState, Monitored]:
        pending, earlier = state["agreement"]["pending"], state["agreement"]["monitored"]
        sets, sampling = self._rerunner(pending)
        for _ in range(rerun["thin"]):
            rerun, latest = sampling.step(rerun, generator)
        monitored = {
            name: values.reshape(len(values), -1).index_copy(1, sets, latest[name]).view_as(values)
            for name, values in earlier.items()
        }
        if not sampling.done(rerun):
            agreement = Agreement(pending=pending, rerun=rerun, monitored=monitored)
            return cast(ConvergingState, {**state, "agreement": agreement}), monitored
        still, rhat = self._judged(cast(MixtureChains, sampling.chains), rerun, generator)
        self._rerunning = None
        pending, joined = pending.index_copy(0, sets, still), self._joined(state, rerun, sets)
        return self._planned_rerun(joined, pending, rhat, monitored), monitored

    def _rerunner(self, pending: Tensor) -> tuple[Tensor, Sampling]:
        """The numbers of the pending data sets, and a sampler of those alone."""
        if self._rerunning is None:
            sets = pending.nonzero()[:, 0]
            self._rerunning = sets, Sampling(self.chains.of_sets(sets), self.schedule, self.checked)
        return self._rerunning

    def _judged(
        self, chains: MixtureChains, state: SamplingState, generator: Generator
    ) -> tuple[Tensor, float]:
        """Which data sets (B,) of these ``chains`` disagree, and the least R-hat among those."""
        batch = list(chains.setup.batch)
        traces = self.checked(chains.aligned({"sampling": state, "batch": batch}, generator))
        flat = [
            values.reshape(*values.shape[:2], math.prod(batch), -1) for values in traces.values()
        ]
        values = torch.cat([part.double() for part in flat], -1)
        rhat = diagnostics.rhat(values).nan_to_num(1.0).amax(-1)
        pending = (rhat >= AGREED_RHAT) | (diagnostics.ess_bulk(values) < EFFECTIVE_DRAWS).any(-1)
        return pending, float(rhat.masked_fill(~pending, math.inf).min())

    def _planned_rerun(
        self, state: SamplingState, pending: Tensor, rhat: float, monitored: Monitored
    ) -> ConvergingState:
        """The state with a rerun of the ``pending`` data sets, if the budget allows one."""
        setup, thin, rerun = self.chains.setup, 2 * state["thin"], None
        visits = (state["sweeps"] + thin * state["draws"]) * setup.chains * setup.rows.size
        scores = visits * state["chain"].statistics.count.shape[1]
        lengthening = (self.schedule["thin"] << MOST_DOUBLINGS) // state["thin"]
        is_in_reach = lengthening > 1 and (rhat - 1) / lengthening < HOPELESS_RHAT - 1
        if is_in_reach and scores <= MOST_SCORES and pending.any():
            sets = pending.nonzero()[:, 0]
            rerun = state.copy()
            cast(ConvergingState, rerun).pop("agreement")
            rerun["chain"] = self._part(state["chain"][None], sets, False)[0]
            rerun["buffers"] = {
                name: self._part(buffer, sets, name in self.chains.shaped_buffers)
                for name, buffer in state["buffers"].items()
            }
            rerun["warmup"], rerun["thin"], rerun["kept"] = state["sweeps"], thin, 0
        agreement = Agreement(pending=pending, rerun=rerun, monitored=monitored)
        return cast(ConvergingState, {**state, "agreement": agreement})

    def _joined(self, state: SamplingState, rerun: SamplingState, sets: Tensor) -> SamplingState:
        """The state with a finished rerun in the place of those data sets."""
        chain: Record = self._with_part(state["chain"][None], rerun["chain"][None], sets, False)[0]
        buffers: dict[str, TraceBuffer] = {
            name: self._with_part(
                buffer, rerun["buffers"][name], sets, name in self.chains.shaped_buffers
            )
            for name, buffer in state["buffers"].items()
        }
        return {**state, **rerun, "chain": chain, "buffers": buffers}

    def _by_set(self, value: Tensor, is_shaped: bool) -> Tensor:
        """Draws as (T, chains, B, ...), from (T, chains, *batch, ...) or (T, chains * B, ...)."""
        tail = value.shape[2 + is_shaped * len(self.data.batch) :]
        return value.reshape(len(value), self.chains.setup.chains, -1, *tail)

    def _part(self, draws: R, sets: Tensor, is_shaped: bool) -> R:
        def part(value: Tensor) -> Tensor:
            chosen = self._by_set(value, is_shaped)[:, :, sets]
            return chosen if is_shaped else chosen.flatten(1, 2)

        return draws.map(part)

    def _with_part(self, draws: R, part: R, sets: Tensor, is_shaped: bool) -> R:
        """Either may have more slots for clusters than the other, which gets empty ones."""

        def joined(value: Tensor, new: Tensor) -> Tensor:
            new = new if is_shaped else new.unflatten(1, (-1, len(sets)))
            whole = grown(self._by_set(value, is_shaped), new.shape)
            whole = whole.index_copy(2, sets, grown(new, (*new.shape[:3], *whole.shape[3:])))
            return whole.view(value.shape) if is_shaped else whole.flatten(1, 2)

        return draws.map(joined, part)
