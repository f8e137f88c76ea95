"""What every sampler shares: warm-up, thinning, the trace and its diagnostics."""

from __future__ import annotations

import math
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbayes import diagnostics
from torchbayes.core import checks
from torchbayes.models import reporting
from torchbayes.models.base import Model, Monitored, State
from torchbayes.models.data import Data
from torchbayes.models.reels import Draw, Reel, byte_size
from torchbayes.models.run import Run

#: Chains are said to disagree above this R-hat.
RHAT_LIMIT = 1.1
LOGGED_CHAINS = 8


class Sampler(Model):
    """Runs ``chains`` chains for ``warmup`` sweeps, then keeps ``draws``, one in ``thin``."""

    def _set_schedule(self, chains: int, warmup: int, draws: int, thin: int) -> None:
        self.chains, self.warmup = checks.whole("chains", chains), checks.whole("warmup", warmup, 0)
        self.draws, self.thin = checks.whole("draws", draws), checks.whole("thin", thin)

    @property
    def trace(self) -> dict[str, Tensor]:
        """The draws by name, each (chains, draws, *batch, ...)."""
        return self._trace(self._fitted)

    def extend(
        self,
        x: Any,
        *,
        draws: int,
        sample_weight: Any = None,
        logger: Any = None,
        progress: bool = False,
    ) -> Self:
        """Continue the chains for ``draws`` more. Pass the data that ``fit`` was given."""
        fitted, data = self._fitted, self._prepare(x, sample_weight)
        if (
            not math.isclose(fitted["checksum"], _checksum(data), rel_tol=1e-9)
            or fitted["n_rows"] != data.rows.size
        ):
            raise ValueError("extend needs the data that fit was given; call fit for other data.")
        state = fitted["sampling"]
        total = state["kept"] + checks.whole("draws", draws)
        reels = {
            name: state["reels"][name].lengthened(total, most)
            for name, (_, most) in self._planned(state["chain"], data, total).items()
        }
        state = {**state, "reels": reels, "draws": total}
        Run(self, data, Run.packed(fitted["seed"], state, fitted["history"])).complete(
            logger, progress
        )
        return self

    def diagnostics(self) -> dict[str, dict[str, Tensor]]:
        """``rhat``, ``ess_bulk`` and ``ess_tail`` of each traced quantity, each (*batch, ...)."""
        measures = diagnostics.rhat, diagnostics.ess_bulk, diagnostics.ess_tail
        return {
            name: {measure.__name__: measure(values) for measure in measures}
            for name, values in self._checked(self._fitted).items()
        }

    def to_arviz(self) -> Any:
        """The trace as an ``arviz.InferenceData``."""
        try:
            import arviz
        except ImportError:
            raise ImportError('to_arviz needs ArviZ: pip install "arviz<1".') from None
        return arviz.from_dict(
            posterior={name: value.cpu().numpy() for name, value in self.trace.items()}
        )

    # What a sampler supplies.

    def _initial(self, data: Data, generator: Generator) -> Any:
        raise NotImplementedError

    def _sweep(self, chain: Any, data: Data, generator: Generator) -> tuple[Any, Monitored]:
        raise NotImplementedError

    def _kept(self, name: str, chain: Any, data: Data, generator: Generator | None) -> Draw:
        """What the reel ``name`` keeps of a chain."""
        raise NotImplementedError

    def _reels(self) -> dict[str, tuple[int, int] | None]:
        """Each reel's limits in draws and in bytes, or None to keep every draw."""
        return {"trace": None}

    def _summarised(
        self, kept: dict[str, Any], chain: Any, data: Data, generator: Generator
    ) -> State:
        """What is worked out from the reels' frames at the end."""
        return {}

    def _frames(self, state: State, name: str) -> Any:
        sampling = state["sampling"]
        return sampling["reels"][name].first(max(sampling["kept"], 1))

    def _trace(self, state: State) -> dict[str, Tensor]:
        return {
            name: value.transpose(0, 1)
            for name, value in vars(self._frames(state, "trace")).items()
        }

    def _checked(self, state: State) -> dict[str, Tensor]:
        """The part of the trace that diagnostics cover."""
        return self._trace(state)

    # The fit loop's hooks.

    def _planned(self, chain: Any, data: Data, draws: int) -> dict[str, tuple[Draw, int]]:
        """An example of each reel's contents, and the most draws that it keeps."""
        plan, size = {}, 0
        for name, limits in self._reels().items():
            example = self._kept(name, chain, data, torch.Generator(data.rows.device))
            each = max(byte_size(example), 1)
            # All ranks must thin alike, whatever their share of the rows.
            shared = int(data.rows.total(torch.tensor(each, device=data.rows.device)))
            most = draws if limits is None else max(min(limits[0], limits[1] // shared), 1)
            plan[name], size = (example, most), size + each * min(most, draws)
        checks.require_memory(
            3 * size,
            f"A trace of {draws:,} draws",
            "Keep fewer draws or chains; thin spaces them out.",
        )
        return plan

    def _start(self, data: Data, generator: Generator) -> State:
        chain = self._initial(data, generator)
        plan = self._planned(chain, data, self.draws)
        reels = {
            name: Reel.empty(example, self.draws, most) for name, (example, most) in plan.items()
        }
        schedule = {"warmup": self.warmup, "thin": self.thin, "draws": self.draws}
        return {"chain": chain, "reels": reels, "sweeps": 0, "kept": 0, **schedule}

    def _step(self, state: State, data: Data, generator: Generator) -> tuple[State, Monitored]:
        chain, monitored = self._sweep(state["chain"], data, generator)
        state = {**state, "chain": chain, "sweeps": state["sweeps"] + 1}
        if state["sweeps"] == state["warmup"] + (state["kept"] + 1) * state["thin"]:
            state = {
                **state,
                "reels": self._recorded(state, data, generator),
                "kept": state["kept"] + 1,
            }
        return state, monitored

    def _recorded(self, state: State, data: Data, generator: Generator) -> dict[str, Reel]:
        index, chain = state["kept"], state["chain"]
        return {
            name: reel.written(index, self._kept(name, chain, data, generator))
            if reel.wants(index)
            else reel
            for name, reel in state["reels"].items()
        }

    def _done(self, state: State) -> bool:
        return state["kept"] >= state["draws"]

    def _length(self) -> int:
        return self.warmup + self.draws * self.thin

    def _finish(self, state: State, data: Data, generator: Generator) -> State:
        if state["kept"] == 0:  # during the warm-up, the present state stands in for the draws
            state = {**state, "reels": self._recorded(state, data, generator)}
        fitted: State = {"sampling": state, "checksum": _checksum(data), "batch": list(data.batch)}
        kept = {name: self._frames(fitted, name) for name in state["reels"]}
        fitted.update(self._summarised(kept, state["chain"], data, generator))
        worst = {
            name: float(diagnostics.rhat(values).max())
            for name, values in self._checked(fitted).items()
        }
        worst = {name: value for name, value in worst.items() if not math.isnan(value)}
        notes = list(fitted.get("notes", ()))
        if worst and max(worst.values()) > RHAT_LIMIT:
            name = max(worst, key=worst.__getitem__)
            notes.append(
                f"The chains disagree: R-hat is {worst[name]:.2f} for {name}, and should be near "
                "1. Raise warmup and draws, or call extend, before you trust the result."
            )
        return {**fitted, "rhat": worst, "notes": notes}

    def _scalars(self, monitored: Monitored) -> dict[str, float]:
        """Means over the batch; what is monitored by chain is logged by chain too."""
        scalars = super()._scalars(monitored)
        for name in ("log_joint", "n_clusters", "alpha"):
            if name in monitored:
                values = monitored[name].reshape(len(monitored[name]), -1)[:LOGGED_CHAINS]
                for chain, value in enumerate(values.double().mean(1).tolist()):
                    scalars[f"{name}/chain_{chain}"] = value
        return scalars

    def _final_scalars(self) -> dict[str, float]:
        return {f"rhat/{name}": value for name, value in self._fitted["rhat"].items()}

    def _headline(self) -> str:
        chains, draws = next(iter(self._checked(self._fitted).values())).shape[:2]
        return f"{super()._headline()}; {chains} chains of {draws:,} draws"

    def _interval_table(self, member: int, most: int = 40) -> str:
        """Posterior means, central 95% credible intervals and diagnostics."""
        state, rows = self._fitted, []
        for name, values in self._checked(state).items():
            shape = values.shape[2 + len(state["batch"]) :]
            flat = values.reshape(*values.shape[:2], -1, shape.numel())[
                :, :, member, :most
            ].double()
            low, high = flat.flatten(0, 1).quantile(flat.new_tensor([0.025, 0.975]), dim=0)
            columns = (
                flat.mean((0, 1)),
                low,
                high,
                diagnostics.rhat(flat),
                diagnostics.ess_bulk(flat).round(),
            )
            for index, row in enumerate(zip(*columns, strict=True)):
                place = (
                    [int(i) for i in torch.unravel_index(torch.tensor(index), shape)]
                    if shape
                    else ""
                )
                rows.append([f"{name}{place}", *row])
        return reporting.table(["", "mean", "2.5%", "97.5%", "R-hat", "ESS"], rows)


def _checksum(data: Data) -> float:
    total = torch.zeros((), dtype=torch.float64, device=data.rows.device)
    for part, x, weights in data.rows.chunks(data.rows.shape[0] * data.rows.shape[2]):
        sums = x.nansum(-1).double() * (
            1 + torch.arange(part.start, part.stop, device=x.device) % 7
        )
        total += (sums if weights is None else sums * weights).sum()
    return float(data.rows.total(total))
