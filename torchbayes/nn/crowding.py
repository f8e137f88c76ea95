"""What a stream does when all its places are taken: a faded cluster gives way to a new one."""

from __future__ import annotations

from torch import Tensor

from torchbayes.core import draws
from torchbayes.data.rows import Rows
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.variational.elbo import Settings
from torchbayes.inference.variational.stream import Stream, fit_afresh

#: A cluster has faded when it holds less than this share of the mean cluster's rows.
FADED_SHARE = 0.05
#: A batch asks for a new cluster if this share of its rows do, and at least two.
NOVEL_SHARE = 0.05


def is_full(stream: Stream, settings: Settings) -> bool:
    return int((stream.statistics.count > 0).sum()) >= settings.max_clusters


def make_room(stream: Stream, rows: Tensor, settings: Settings) -> tuple[Stream, bool]:
    """Free a faded cluster's place if the rows (N, D) need one.

    Also say if they are left without.
    """
    counts = stream.statistics.count[0]
    mixture = posterior_predictive(stream.prior, stream.statistics, settings.partition)
    choices = mixture.scores(rows[None], False)[0].argmax(0)
    takers = choices.bincount(minlength=len(counts) + 1)
    if takers[-1] < max(NOVEL_SHARE * len(rows), 2):
        return stream, False
    is_used = counts > 0
    is_faded = is_used & (counts < FADED_SHARE * counts[is_used].mean()) & (takers[:-1] == 0)
    if not is_faded.any():
        return stream, True
    is_kept = counts != counts[is_faded].min()
    past = stream.past.widened(len(counts))[:, : len(counts)]
    statistics = stream.statistics.scaled(is_kept[None].double())
    return stream.replace(statistics=statistics, past=past.scaled(is_kept[None].double())), False


def needs_more_places(stream: Stream, settings: Settings) -> bool:
    """Whether the rows in the window, fitted afresh, hold more clusters than there are places."""
    roomy = settings.replace(max_clusters=2 * settings.max_clusters, decay=1.0)
    rows = Rows.of(stream.window, (stream.weights > 0).double())
    generator = draws.new_generator(0, 0, stream.window.device)
    _, statistics = fit_afresh(rows, stream.prior, roomy, generator)
    return int((statistics.count > 0).sum()) > settings.max_clusters
