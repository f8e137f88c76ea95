"""Each kernel of the search, and each shortcut, against the plain tensor code."""

import numpy as np
import pytest
import torch
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist
from support import close, on_both_paths

import torchbayes as tb
from benchmarks.samples import blobs
from torchbayes.backend.cpu import launch_shortlists
from torchbayes.backend.ops.assign import assign, label_statistics
from torchbayes.clustering.partition import density
from torchbayes.clustering.partition.neighbours import nearest_neighbours
from torchbayes.data.rows import Rows
from torchbayes.families.gaussian import tally
from torchbayes.families.gaussian.densities import Normals
from torchbayes.inference.variational import elbo, merges, moves
from torchbayes.partitions import process


def started(size, dim, width, spread, members=1, diagonal=False):
    """Weighted rows, and members that begin at their true clusters."""
    x, truth = blobs(size, dim, width, spread=spread)
    rows = Rows.of(x[None], (torch.arange(size) % 4).double()[None] / 2).repeated(members)
    family = tb.NormalGamma if diagonal else tb.NormalWishart
    prior = family([0] * dim, 0.05, dim + 2, 1).map(lambda v: v.expand(members, 1, *v.shape))
    labels = torch.tensor(truth).expand(members, -1)
    return rows, elbo.unscored(prior, label_statistics(rows, labels, width + 1, prior, x[None, :1]))


def same(first, second, tolerance):
    close(first.elbo, second.elbo, tolerance)
    close(first.statistics.count, second.statistics.count, tolerance)
    first.prior.map(lambda a, b: close(a, b, tolerance) or a, second.prior)


@pytest.mark.parametrize("dim", [1, 3, 9])
@pytest.mark.parametrize("learn", [False, True])
def test_passes(dim, learn):
    (rows, state), settings = started(500, dim, 4, 2.0), elbo.Settings(process(1.0, 0.2), learn, 9)
    same(*on_both_paths(lambda: elbo.passes(state, rows, settings, 2, 1, 2)), 1e-9)


@pytest.mark.parametrize("dim", [2, 9])
def test_shortlists_follow_splits_merges_and_deletions(dim, monkeypatch):
    (rows, state), settings = started(3001, dim, 20, 9.0, 3), elbo.Settings(process(1, 0), True, 99)
    kept = torch.ones(3, 21).double()
    kept[1, 3] = 0
    joined, partner = kept == 2, torch.full((3, 21), 5)
    joined[2, 7] = True
    statistics = merges.merge(state.statistics.scaled(kept), partner, joined, kept)
    statistics = statistics.put((torch.tensor(2), torch.tensor(20)), state.statistics[0, 11])
    state, made, prepared = state.replace(statistics=statistics), [], launch_shortlists._prepare
    monkeypatch.setattr(
        launch_shortlists, "_prepare", lambda *given: made.append(prepared(*given)) or made[-1]
    )
    same(*on_both_paths(lambda: elbo.passes(state, rows, settings, 2, 2)), 1e-6)
    assert 0 < made[0].listed.mean() < 0.3


@pytest.mark.parametrize("width", [1, 2, 7])
def test_partners(width):
    (rows, state), settings = started(700, 3, width, 2.0), elbo.Settings(process(1.0, 0), True, 9)
    fused, plain = on_both_paths(
        lambda: merges.best_partners(
            state.prior,
            state.statistics,
            settings.partition,
            *moves.sample_responsibilities(state, rows, settings),
        )
    )
    possible = plain[1].isfinite()
    assert torch.equal(possible, fused[1].isfinite()) and possible.sum() == width * (width > 1)
    assert torch.equal(fused[0][possible], plain[0][possible])
    close(fused[1][possible], plain[1][possible], 1e-9)


@pytest.mark.parametrize(("diagonal", "spread"), [(False, 3.0), (True, 3.0), (True, 3000.0)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sets", [1, 2])
def test_sums_over_nonzero_weights(diagonal, spread, dtype, sets):
    rows, state = started(17_001, 21, 7, spread, 2, diagonal)
    x, weights = rows.whole()
    if sets == 2:
        rows = Rows.of(torch.cat([x, x.flip(1)]), weights.expand(2, -1))
    rows = rows.replace(dtype=dtype)
    scorer = elbo.expectations(state, elbo.Settings(process(1.0, 0), True, 9))
    assert type(tally.tally_for(scorer[0], dtype, (2, *rows.shape[1:]), 2**19)) is tally.LargeTally
    fused, plain = on_both_paths(lambda: assign(rows, *scorer, state.prior))
    tolerance = 2e-3 if dtype == torch.float32 else 1e-9
    close(fused.entropy, plain.entropy, tolerance)
    found, wanted = (vars(state.prior.posterior(one.statistics)) for one in (fused, plain))
    for name, value in wanted.items():
        unit = value.abs().max().clamp(min=1)
        close(found[name] / unit, value / unit, tolerance)


@pytest.mark.parametrize("dim", [3, 12])
def test_float32_sums_about_a_far_centre_leave_no_negative_scatter(dim):
    x = blobs(500, dim, 1)[0].float()[None]
    x[..., 1:] = 0  # as in a component of counts that are mostly zero
    prior = tb.NormalWishart([0] * dim, 0.05, dim + 2, 1)
    for far in torch.linspace(20, 60, 9).double():
        wide = Normals(far.expand(1, 1, dim), torch.eye(dim).double()[None, None], far.expand(1, 1))
        for found in on_both_paths(lambda c=wide: assign(Rows.of(x), c, c.offset, prior)):
            variances = found.statistics.scatter[0, 0].diagonal() / 500
            assert (variances[1:] >= 0).all() and (variances[1:] < 1e-5 * far**2).all()


def test_spanning_trees_are_as_short_as_scipys_on_all_the_edges():
    points = blobs(300, 2, 3, spread=30.0)[0].numpy()  # no neighbours join the clusters
    neighbours = nearest_neighbours(points, torch.device("cpu"))
    trees = density.spanning_trees(points, neighbours)
    for rank, tree in zip(density.DENSITY_NEIGHBOURS, trees, strict=True):
        cores = neighbours.distances[:, rank - 1]
        reach = np.maximum(cdist(points, points), np.maximum.outer(cores, cores))
        assert len(tree.ends) == 299 and (np.diff(tree.lengths) >= 0).all()
        close(tree.lengths.sum(), minimum_spanning_tree(np.triu(reach, 1)).sum(), 1e-3)
