"""The parts that propose and judge partitions, each against an independent reference."""

import networkx
import numpy as np
import pytest
import torch
from scipy import special, stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.metrics import silhouette_score
from support import ari, close

from benchmarks.samples import blobs
from torchbayes.backend.ops import graphs, kmeans
from torchbayes.clustering.mixture.components import nest
from torchbayes.clustering.mixture.hierarchy import build_tree
from torchbayes.clustering.partition import communities, valley_depths, valleys
from torchbayes.clustering.partition import kmeans as host_kmeans
from torchbayes.clustering.partition.graph import fuzzy_graphs
from torchbayes.clustering.partition.neighbours import nearest_neighbours
from torchbayes.clustering.partition.silhouette import Silhouettes


@pytest.mark.parametrize("seed", range(3))
def test_communities_are_as_modular_as_networkxs(seed):
    points = blobs(400, 5, 6, seed, spread=2.0)[0].numpy()
    (graph,) = fuzzy_graphs([nearest_neighbours(points, torch.device("cpu"))])
    (swept,) = communities.sweep([graph])
    peer = networkx.Graph()
    peer.add_weighted_edges_from(zip(graph.sources, graph.targets, graph.weights, strict=True))
    for place in 2, 6, 10:
        resolution, labels = communities.RESOLUTIONS[place], swept.levels[place]
        ours = [set(np.flatnonzero(labels == label)) for label in np.unique(labels)]
        theirs = networkx.community.louvain_communities(peer, resolution=resolution, seed=0)
        found, wanted = (
            networkx.community.modularity(peer, parts, resolution=resolution)
            for parts in (ours, theirs)
        )
        assert found > wanted - 0.02  # we move whole cells, and it moves single points
        close(1 - graph.cut(labels) - resolution * graph.coarseness(labels[None])[0], found, 1e-9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("least_size", [8, 25])
def test_excess_of_mass_gives_hdbscans_clusters(seed, least_size):
    """With one sample for the core distance, HDBSCAN's tree is that of single linkage."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    points = blobs(300, 2, 5, seed, spread=5.0)[0].numpy()
    tree = minimum_spanning_tree(cdist(points, points)).tocoo()
    order = tree.data.argsort()
    found = graphs.excess_of_mass(
        np.c_[tree.row, tree.col][order], 1 / tree.data[order], least_size
    )
    wanted = HDBSCAN(least_size, min_samples=1, copy=True).fit_predict(points)
    assert wanted.max() > 0 and ((found < 0) == (wanted < 0)).all() and ari(found, wanted) == 1


def test_silhouettes_are_scikit_learns():
    x, truth = blobs(300, 4, 5, spread=2.0)
    points, rng = x.numpy(), np.random.default_rng(0)
    with_singleton = np.where(np.arange(300) == 0, 5, truth)
    stack = np.array([truth, truth % 2, with_singleton, rng.integers(0, 90, 300)])
    stack = np.array([np.unique(labels, return_inverse=True)[1] for labels in stack])
    measure = Silhouettes.of(points)
    close(measure.of_partitions(stack), [silhouette_score(points, one) for one in stack], 1e-5)
    is_kept = rng.random(300) < 0.8
    found = measure.among(is_kept).of_partitions(stack[:2, is_kept])
    close(found, [silhouette_score(points[is_kept], one) for one in stack[:2, is_kept]], 1e-5)


def two_normals(gap):
    rng = np.random.default_rng(0)
    centres = np.array([[0, 0], [gap, 0]])
    points = rng.normal(size=(20_000, 2)) + centres[np.arange(20_000) % 2]
    return points, np.stack([stats.norm.logpdf(points - one).sum(1) for one in centres], 1)


@pytest.mark.parametrize("gap", [1.5, 3.0, 4.0, 5.0])
def test_a_valleys_depth_is_that_of_the_true_density(gap):
    points, scores = two_normals(gap)
    mass = special.softmax(scores, 1)
    found = valley_depths.valleys(valley_depths.Shapes.of(points, mass), mass, mass.T @ mass)
    blurred = stats.norm(scale=np.hypot(1, valley_depths.BANDWIDTH))  # by the kernel estimate
    line = np.linspace(0, gap, 201)
    density = blurred.pdf(line) + blurred.pdf(line - gap)
    close(found[0, 1], density[100] / density.max(), 0.03)


def test_components_are_joined_only_where_no_valley_parts_them():
    assert [len(set(valleys.group_components(*two_normals(gap)))) for gap in (1.5, 5.0)] == [1, 2]


def test_the_tree_over_equal_components_is_scipys_ward():
    centres = np.random.default_rng(0).normal(size=(12, 3))
    weights, whole = torch.full((12,), 1 / 12).double(), np.zeros(12, int)
    found = build_tree(weights, centres, np.zeros(12, bool), [whole]).linkage()
    wanted = hierarchy.ward(centres)
    close(found[:, [0, 1, 3]], wanted[:, [0, 1, 3]])
    close(found[:, 2] / found[-1, 2], wanted[:, 2] / wanted[-1, 2])


def test_a_finer_level_that_crosses_the_clusters_is_nested_without_new_parts():
    points = np.random.default_rng(0).normal(size=(1000, 3))
    outer, inner = host_kmeans.best_partition(points, 4), host_kmeans.best_partition(points, 17)
    nested = nest(points, outer, inner)
    assert len(set(zip(outer, inner, strict=True))) > 25
    assert len(set(zip(outer, nested, strict=True))) == len(set(nested)) == 17


def test_both_lloyd_loops_end_where_scikit_learns_does():
    x = blobs(500, 4, 6, spread=2.0)[0][None]
    wanted = KMeans(6, init=x[0, :6].numpy(), n_init=1, tol=0).fit(x[0].numpy())
    labels, centres = kmeans.lloyd(
        x, torch.ones(1, 500).double(), x[:, :6], 99, x.new_zeros(1, 1, 6)
    )
    on_host = host_kmeans.lloyd(x.numpy(), x[:, :6].numpy(), 99)
    for found in (labels, centres), on_host:
        close(found[0][0], wanted.labels_)
        close(found[1][0], wanted.cluster_centers_)
