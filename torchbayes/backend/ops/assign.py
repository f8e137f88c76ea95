"""The step that every mixture shares: give rows to components, and add up their statistics."""

from __future__ import annotations

from collections.abc import Callable

from torch import Generator, Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.backend.ops.assignment import Assignment, Drawing
from torchbayes.backend.ops.chunked import local_assign, one_hot
from torchbayes.core import draws
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Statistics, Summary


def assign(
    rows: Rows,
    components: Components,
    log_weights: Tensor,
    family: Family,
    *,
    keys: Tensor | None = None,
    mask: Tensor | None = None,
    preset: Tensor | None = None,
    generator: Generator | None = None,
    scored: bool = False,
) -> Assignment:
    """Share each row among components (S, K), in proportion to weight times density.

    Args:
        rows: the data of the S members.
        components: the densities.
        log_weights: (S, K); -inf leaves a slot out.
        family: it says what the statistics are.
        keys: (S,). If given, each row draws one label instead of being shared.
        mask: (S, N) weights by member, which replace the rows' own.
        preset: (S, N) labels that rows keep, or -1 where they are to be drawn.
        generator: for the missing cells, when labels are drawn.
        scored: whether the entropy is wanted of drawn labels too.
    """
    drawing = None
    if keys is not None:
        keys = keys + rows.offset if rows.offset else keys
        generator = draws.fork(generator, rows.offset) if rows.missing else generator
        drawing = Drawing(keys, preset, generator, scored)
    result = local_assign(rows, components, log_weights, family, mask, drawing)
    return result._replace(
        statistics=rows.reduce(result.statistics), entropy=rows.total(result.entropy)
    )


@operation
def repeated_assign(
    rows: Rows, family: Family, start: Summary, count: int
) -> Callable[[Components, Tensor], Assignment]:
    """:func:`assign` for ``count`` passes in a row, the first under the statistics ``start``.

    A back end may keep what one pass has shown it, to shorten the next.
    """
    return lambda components, log_weights: assign(rows, components, log_weights, family)


def label_statistics(
    rows: Rows, labels: Tensor, width: int, family: Family, near: Tensor
) -> Summary:
    """Statistics (S, width) of complete rows under ``labels`` (S, N).

    Sums are taken about the rows ``near`` (S, 1 or width, D), where that saves digits.
    """
    return rows.reduce(local_label_statistics(rows, labels, width, family, near))


@operation
def local_label_statistics(
    rows: Rows, labels: Tensor, width: int, family: Family, near: Tensor
) -> Summary:
    """The same of this rank's rows alone."""
    members = len(labels)
    dim = rows.shape[-1]
    has_matrices = type(family.empty((0, 0))) is Statistics and not family.diagonal
    cells = members * (width * dim if has_matrices else width + dim)
    statistics = None
    for part, x, weights in rows.chunks(cells):
        addition = family.summarise(x, one_hot(labels[:, part], width, weights, x.dtype))
        statistics = addition if statistics is None else statistics.merge(addition)
    return family.empty((members, width)) if statistics is None else statistics


@operation
def best_scores(x: Tensor, components: Components, log_weights: Tensor, missing: bool) -> Tensor:
    """Each row's (S, N) highest log weight plus log density, for contiguous rows (S, N, D)."""
    best = log_weights.new_empty(x.shape[:2])
    cells = components.work_cells(log_weights.shape, x.shape[-1], missing)
    for part, chunk, _ in Rows.of(x, None, missing).chunks(cells):
        best[:, part] = components.scores(chunk, log_weights, missing).amax(1)
    return best


@operation
def responsibilities(
    x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Tensor:
    """The responsibilities (S, K, N) of a small sample (S, N, D)."""
    return components.scores(x, log_weights, missing).clamp(min=-1e30).softmax(1)
