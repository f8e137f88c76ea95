"""What TensorBoard shows beyond the monitored curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchbayes import diagnostics
from torchbayes.core.aliases import Options
from torchbayes.inference.algorithm import Monitored
from torchbayes.report.loggers import Logger

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

#: The quantities that samplers log for each chain.
BY_CHAIN = ("log_joint", "n_clusters", "alpha")
#: Rows that the projector gets.
PROJECTED_ROWS = 2000


def writer_of(logger: Logger) -> SummaryWriter | None:
    """The logger's TensorBoard writer, or None."""
    writer = getattr(logger, "experiment", None)
    return writer if hasattr(type(writer), "add_figure") else None


def overlay_chains(writer: SummaryWriter, tags: list[str]) -> None:
    """One chart for each quantity, with all its chains, under Custom Scalars."""
    charts = {
        name: ["Multiline", [f"^{name}/chain_"]] for name in BY_CHAIN if f"{name}/chain_0" in tags
    }
    if charts:
        writer.add_custom_scalars({"chains": charts})


def convergence(history: list[Monitored]) -> dict[str, float]:
    """The worst R-hat and bulk ESS over the second half of the sweeps so far."""
    recent = history[len(history) // 2 :]
    scalars = {}
    for name in BY_CHAIN:
        if len(recent) >= 4 and name in recent[0]:
            draws = torch.stack([step[name] for step in recent], 1)
            scalars[f"running_rhat/{name}"] = min(float(diagnostics.rhat(draws).max()), 10.0)
            scalars[f"running_ess/{name}"] = float(diagnostics.ess_bulk(draws).min())
    return scalars


def as_code(text: str) -> str:
    """Markdown that shows the text as it is."""
    return "\n".join(f"    {line}" for line in text.splitlines())


def describe(
    writer: SummaryWriter, summary: str, options: Options, last: dict[str, float], step: int
) -> None:
    """The summary as text, and the options with the ``last`` values under HParams."""
    writer.add_text("summary", as_code(summary), step)
    plain = {
        name: v if isinstance(v, int | float | str) else str(v)[:100] for name, v in options.items()
    }
    metrics = {f"final/{name}": value for name, value in last.items() if "/chain_" not in name}
    writer.add_hparams(plain, metrics, run_name=".", global_step=step)


def project(writer: SummaryWriter, rows: Tensor, labels: Tensor, step: int) -> None:
    rows = rows[:PROJECTED_ROWS].float().cpu()
    labels = labels[:PROJECTED_ROWS]
    writer.add_embedding(
        rows, [f"cluster {k}" for k in labels.tolist()], global_step=step, tag="rows"
    )
