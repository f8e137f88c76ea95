"""What TensorBoard shows beyond the monitored curves."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchbayes import diagnostics
from torchbayes.core.aliases import Options
from torchbayes.inference.algorithm import Monitored
from torchbayes.report.reporting import Logger, WriterLogger

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

#: The quantities that samplers log for each chain.
BY_CHAIN = ("log_joint", "n_clusters", "alpha")
#: More chains than this would crowd a chart.
DRAWN_CHAINS = 8
#: The quantities that are sums over the rows, and too large for a chart's axis to tell apart.
TOTALS = ("bound", "log_joint", "log_likelihood")
#: Rows that the projector gets.
PROJECTED_ROWS = 2000


def writer_of(logger: Logger) -> SummaryWriter | None:
    """The logger's TensorBoard writer, or None."""
    writer = getattr(logger, "experiment", None)
    return writer if hasattr(type(writer), "add_figure") else None


def per_row(monitored: Monitored, n_rows: Tensor) -> Monitored:
    """Each total log probability (chains or 1, B), over its data set's ``n_rows`` (B,)."""
    return {
        name: monitored[name].reshape(-1, len(n_rows)) / n_rows
        for name in TOTALS
        if name in monitored and n_rows.all()
    }


def per_row_scalars(values: Monitored) -> dict[str, float]:
    """Their means and, for a batch, those of its worst data set."""
    scalars = {}
    for name, value in values.items():
        scalars[f"per_row/{name}"] = float(value.mean())
        if value.shape[1] > 1:
            scalars[f"batch/worst_{name}_per_row"] = float(value.mean(0).min())
    return scalars


def draw_chains(writer: SummaryWriter, monitored: Monitored, step: int) -> None:
    """Each chain is a run of its own, so that a chart shows them together in different colours."""
    for name in BY_CHAIN:
        if name in monitored:
            values = monitored[name].reshape(len(monitored[name]), -1)[:DRAWN_CHAINS]
            by_chain = enumerate(values.double().mean(1).tolist())
            tag = f"chains/{name}{'_per_row' * (name in TOTALS)}"
            writer.add_scalars(tag, {f"chain_{chain}": value for chain, value in by_chain}, step)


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


class EventLogger(WriterLogger):
    """Writes TensorBoard events, and hides any that an interrupted run wrote from ``step`` on."""

    def __init__(self, folder: Path, step: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        super().__init__(SummaryWriter(str(folder), purge_step=step, flush_secs=5))
