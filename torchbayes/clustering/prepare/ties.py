"""Equal and all but equal values, which must not pass for clusters."""

from __future__ import annotations

import numpy as np
import torch

from torchbayes.clustering.partition.neighbours import nearest_neighbours
from torchbayes.clustering.sizes import CLUMP_POINTS, NEAREST, PROBES

Array = np.ndarray
#: Ties are spread over at most this many standard deviations: a column of rare events is no grid.
WIDEST_STEP = 1.0
#: The gaps on the two sides of a value differ by less than this factor, unless one skips a step.
UNEVEN_GAP = 1.75
#: A value that this share of the rows have, in a column of many values, is a spike.
SPIKE_SHARE = 0.25
#: A column with fewer values than this is a scale, and has no spikes.
SCALE_VALUES = 12
#: Points are all but equal if they are closer than this share of the spacing of ordinary points,
NEAR_SHARE = 0.03
#: which is this quantile of the distances to the nearest neighbour.
ORDINARY_QUANTILE = 0.75
#: A pile is spread over at most so many of the points around it.
MOST_HOSTS = 256
#: Those lie around it if they are at most this many times as far off as is usual for their rank.
HOST_REACH = 3.0
_HOST = torch.device("cpu")


def blur_columns(numbers: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Spread equal values over the step to their neighbours, as they were before rounding.

    A column of two values is a flag, and stays as it is. Also says which columns have a spike.
    """
    size = len(numbers)
    has_spike = np.zeros(numbers.shape[1], bool)
    has_ties = (np.diff(np.sort(numbers, 0), axis=0) == 0).any(0)
    for index in np.flatnonzero(has_ties):
        column = numbers[:, index]
        values, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        if len(values) > 2:
            gaps = np.diff(values)
            sides = np.stack([np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]])
            nearer = sides.min(0)
            # On an uneven grid the cells must still meet. A far wider gap is a true one.
            sides = np.where(sides < UNEVEN_GAP * nearer, sides, nearer)
            below, above = (sides.clip(0, WIDEST_STEP) * (counts > 1))[:, places]
            column += rng.random(size) * (below + above) / 2 - below / 2
            has_spike[index] = len(values) >= SCALE_VALUES and counts.max() > SPIKE_SHARE * size
    return numbers, has_spike


def spread_repeats(z: Array, rng: np.random.Generator) -> Array:
    """Move each repeat of a point towards a neighbour, or they would link only each other."""
    keys = (z @ rng.normal(size=z.shape[1])).astype(np.float64).round(11)
    _, firsts, owners = np.unique(keys, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(firsts[owners] != np.arange(len(z)))
    if not len(repeats) or len(firsts) <= 2:
        return z
    # Only the repeated points need their neighbours, and some others for the usual spacing.
    repeated, owners = np.unique(firsts[owners[repeats]], return_inverse=True)
    distinct = z[np.r_[repeated, np.setdiff1d(firsts, repeated)]]
    n_donors = max(min(NEAREST, len(distinct) // 4), 1)
    neighbours = nearest_neighbours(distinct, _HOST, n_donors, len(repeated) + PROBES)
    ranks = rng.integers(0, n_donors, len(repeats))
    distances = neighbours.distances[owners, ranks] + 1e-30
    reach = np.minimum(distances, np.median(neighbours.distances[:, -1])) / 2
    steps = rng.random(len(repeats)) * reach / distances
    z = z.copy()
    z[repeats] += steps[:, None] * (distinct[neighbours.indices[owners, ranks]] - z[repeats])
    return z


def spread_piles(z: Array, rng: np.random.Generator) -> Array:
    """Scatter each pile of all but equal points (n, up to 3) among the ordinary ones around it.

    A phone at rest leaves such a pile. One with nothing around it stays, and may be a cluster.
    """
    from scipy.spatial import KDTree

    if len(z) <= 4 * CLUMP_POINTS:
        return z
    piles = _find_piles(z)
    sizes = np.bincount(piles)
    ordinary = z[sizes[piles] < CLUMP_POINTS]
    if len(ordinary) <= CLUMP_POINTS or len(ordinary) == len(z):
        return z
    tree, z = KDTree(ordinary), z.copy()
    most = min(MOST_HOSTS, sizes.max(), len(ordinary) - 1)
    spacing = np.median(tree.query(ordinary, [2])[0])
    usual_distances = spacing * np.arange(2, most + 2) ** (1 / z.shape[1])
    for pile in np.flatnonzero(sizes >= CLUMP_POINTS):
        members = np.flatnonzero(piles == pile)
        distances, hosts = tree.query(z[members[0]], most)
        hosts = hosts[distances < HOST_REACH * usual_distances][: len(members)]
        if len(hosts) >= CLUMP_POINTS:
            first, second = ordinary[rng.choice(hosts, (2, len(members)))]
            z[members] = first + rng.random((len(members), 1)) * (second - first)
    return z


def _find_piles(z: Array) -> Array:
    """The group (n,) of all but equal points that each belongs to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    neighbours = nearest_neighbours(z, _HOST, CLUMP_POINTS)
    spacing = np.quantile(neighbours.distances[:, 0], ORDINARY_QUANTILE)
    points, ranks = np.nonzero(neighbours.distances <= NEAR_SHARE * spacing)
    ends = points, neighbours.indices[points, ranks]
    return connected_components(coo_array((np.ones(len(points)), ends), (len(z),) * 2), False)[1]
