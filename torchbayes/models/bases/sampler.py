"""What every sampler offers: its trace, diagnostics and more draws."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from torchbayes import diagnostics
from torchbayes.core import checks
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data.prepared import Data
from torchbayes.engine.run import make_snapshot
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc.hosted import Hosted
from torchbayes.inference.mcmc.sampling import (
    Chains,
    SampledFit,
    Sampling,
    Schedule,
    checksum,
    kept_draws,
)
from torchbayes.models.bases.model import Model
from torchbayes.report import reporting
from torchbayes.report.reporting import Logger

if TYPE_CHECKING:
    from arviz import InferenceData
    from matplotlib.figure import Figure

#: Entries of each monitored quantity that are logged.
LOGGED_ENTRIES = 8


class Sampler(Model, registered=False):
    """Runs ``chains`` chains for ``warmup`` sweeps, then keeps ``draws``, one in ``thin``."""

    fitted: SampledFit

    def _set_schedule(self, chains: int, warmup: int, draws: int, thin: int) -> None:
        self.chains = checks.whole("chains", chains)
        self.warmup = checks.whole("warmup", warmup, 0)
        self.draws = checks.whole("draws", draws)
        self.thin = checks.whole("thin", thin)

    @property
    def trace(self) -> dict[str, Tensor]:
        """The draws by name, each (chains, draws, *batch, ...)."""
        return self._trace(self.fitted)

    def extend(
        self,
        x: UserRows,
        *,
        draws: int,
        sample_weight: UserNumbers = None,
        logger: Logger | None = None,
        progress: bool = False,
    ) -> Self:
        """Continue the chains for ``draws`` more. Pass the data that ``fit`` was given."""
        fitted = self.fitted
        data = self.prepare(x, sample_weight)
        algorithm = self.algorithm(data)
        same = math.isclose(fitted["checksum"], checksum(data), rel_tol=1e-9)
        same &= fitted["digest"] in (None, data.cache.get("digest"))
        if not same or fitted["n_rows"] != data.rows.size:
            raise ValueError("extend needs the data that fit was given; call fit for other data.")
        state = algorithm.lengthened(fitted["sampling"], checks.whole("draws", draws))
        snapshot = make_snapshot(fitted["seed"], state, fitted["history"])
        self.fit_prepared(data, logger, progress, snapshot)
        return self

    def diagnostics(self) -> dict[str, dict[str, Tensor]]:
        """``rhat``, ``ess_bulk`` and ``ess_tail`` of each traced quantity, each (*batch, ...)."""
        measures = diagnostics.rhat, diagnostics.ess_bulk, diagnostics.ess_tail
        return {
            name: {measure.__name__: measure(values) for measure in measures}
            for name, values in self._checked(self.fitted).items()
        }

    def traced(self) -> dict[str, Tensor]:
        """For figures: the first data set's diagnosed trace, each (chains, draws, n)."""
        sets = math.prod(self.fitted["batch"])
        return {
            name: values.reshape(*values.shape[:2], sets, -1)[:, :, 0]
            for name, values in self._checked(self.fitted).items()
        }

    def to_arviz(self) -> InferenceData:
        """The trace as an ``InferenceData``, or under ArviZ 1 as a ``DataTree``."""
        return self._as_arviz({"posterior": self.trace})

    def _as_arviz(self, groups: dict[str, dict[str, Tensor]]) -> InferenceData:
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install arviz.") from None
        arrays = {
            group: {name: value.detach().cpu().numpy() for name, value in values.items()}
            for group, values in groups.items()
        }
        is_before_1 = arviz.__version__.startswith("0.")
        return arviz.from_dict(**arrays) if is_before_1 else arviz.from_dict(arrays)

    def takes_few_steps(self) -> bool:
        return False

    def algorithm(self, data: Data) -> Sampling | Hosted:
        schedule = Schedule(warmup=self.warmup, thin=self.thin, draws=self.draws)
        return Sampling(self._chains(data), schedule, self._checked)

    def _chains(self, data: Data) -> Chains:
        raise NotImplementedError

    def _trace(self, state: SampledFit) -> dict[str, Tensor]:
        return {
            name: value.transpose(0, 1) for name, value in vars(kept_draws(state, "trace")).items()
        }

    def _checked(self, state: SampledFit) -> dict[str, Tensor]:
        """The part of the trace that diagnostics cover."""
        return self._trace(state)

    def scalars(self, monitored: Monitored) -> dict[str, float]:
        return {
            name if value.numel() == 1 else f"{name}_{index}": float(entry)
            for name, value in monitored.items()
            for index, entry in enumerate(value.flatten()[:LOGGED_ENTRIES])
        }

    def figure(self, x: Tensor) -> Figure:
        from torchbayes.plots import traces

        return traces(self)

    def final_scalars(self) -> dict[str, float]:
        return {f"rhat/{name}": value for name, value in self.fitted["rhat"].items()}

    def _headline(self) -> str:
        chains, draws = next(iter(self._checked(self.fitted).values())).shape[:2]
        return f"{super()._headline()}; {chains} chains of {draws:,} draws"

    def _table(self, member: int) -> str:
        return self._interval_table(member)

    def _interval_table(self, member: int, most: int = 40) -> str:
        """Posterior means, central 95% credible intervals and diagnostics."""
        state, rows = self.fitted, []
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
