"""The order in which components join, and how good a cut is at each number of clusters.

With up to three features a person sees densities, so components join wherever no valley parts them.
With more, valleys cannot be estimated well, and the cut is the best partition of a neighbour graph.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from torchbayes.clustering.forest import Array, Forest

#: Components are one cluster if the density between them stays above this share of the lower peak.
FLAT = 0.72
#: Two groups' valley is the mean over their border, which counts as deep below this many rows.
FAINTEST_BORDER = 0.001
#: A curve of this many components has many places for a chance gap. So where it borders on another
#: group in fewer than so many rows, the valley counts as this much shallower.
LONG, NARROW_BORDER, LENIENCE = 3, 6.0, 1.7
#: A group with less than this share of its edges leading out stands alone.
ISOLATED = 0.01
#: Such a group's parts are apart if they share less than this part of the edges of chance.
NECK = 0.16
#: A group is a curve if its components have this share of their variance along one axis.
CURVE = 0.8
#: Under the graph, a group below this share of the mean size is never a cluster.
GUARD = 0.15
#: A sparse component is background if it spans clusters that are this much denser, or a single one
#: that is far denser.
SPARSER, FAR_SPARSER = 4.0, 50.0
#: With valleys, a tiny component this much sparser than the rest holds outliers wherever it lies.
SCATTERED = 10.0
#: The largest share of the rows in a background component, with valleys and under the graph.
BACKGROUND, GRAPH_BACKGROUND = 0.25, 0.03


class Evidence(NamedTuple):
    """What is known of K components.

    Attributes:
        size: (K,), in rows of the sample.
        contact: (K, K), the rows or edges that they share.
        valley: (K, K), from 0 for a gap to 1 for none.
        level: (K,), their log density, as it would be in two dimensions.
        spans: (K, K), whether one reaches over another's centre.
        curve: (K,), the share of their variance that lies along one axis.
        centres: (K, F), among the features; they order what does not touch at all.
        tiny: the size below which a group is a few outliers.
    """

    size: Array
    contact: Array
    valley: Array
    level: Array
    spans: Array
    curve: Array
    centres: Array
    tiny: float


class Rule(NamedTuple):
    """How to group under the graph.

    Attributes:
        neighbours: of each row, if the rows are ten times as many.
        overlap: the part that shared responsibilities play beside the edges.
        resolution: groups are apart if they share less than this part of the edges that chance
            would give, at 1,000 rows. None cuts by the map equation, which finds finer clusters.
        ward: whether to join by Ward's criterion, as rows of categories often share no edges.
    """

    neighbours: int
    overlap: float
    resolution: float | None
    ward: bool


class Hierarchy(NamedTuple):
    """``merges`` (K - 1, 4) as a :class:`Forest` lists them; ``scores[k - 1]`` rates k clusters."""

    merges: Array
    scores: Array


def by_valleys(found: Evidence) -> Hierarchy:
    dense = ~_scattered(found, SCATTERED)  # the others join nothing, and so stay tiny
    found = found._replace(valley=found.valley * np.outer(dense, dense))
    forest = _flat_groups(found, _background(found, BACKGROUND))
    flat = len(forest.merges)
    _set_aside(forest, np.flatnonzero(forest.live & (forest.size < found.tiny)), 1.0)
    chosen, scores = int(forest.live.sum()), np.full(len(found.size), -np.inf)
    # Another cut is as doubtful as the valleys that it has to overrule.
    depths = [1 - height - FLAT for _, _, height, aside in forest.merges[:flat] if not aside]
    finer = [*[0.5] * (len(forest.merges) - flat), *(depth + 0.01 for depth in reversed(depths))]
    scores[chosen - 1 : chosen + len(finer)] = -np.cumsum([0, *finer])
    if chosen > 1:
        before = Forest(
            **{
                name: value[np.ix_(*[forest.live] * value.ndim)]
                for name, value in forest.sums.items()
            }
        )
        before.agglomerate(_flatness, lambda value: FLAT - value + 0.01)
        scores[: chosen - 1] = -np.cumsum([max(merge[2], 0.01) for merge in before.merges])[::-1]
    forest.agglomerate(functools.partial(_strength, table="pull"), _height)
    return _finished(forest, scores)


def by_graph(found: Evidence, rule: Rule) -> Hierarchy:
    """Cut by modularity (Reichardt and Bornholdt, 2006), or by the map equation."""
    background = _background(found, GRAPH_BACKGROUND) | _scattered(found, SPARSER)
    forest = _planted(found, background)
    if found.curve.any():
        _join_populations(forest, _flat_groups(found, background))
    scores = np.full(len(found.size), -np.inf)
    # Fewer rows have neighbours further away, and so more edges between their clusters.
    resolution = (rule.resolution or 0) * (1000 / np.clip(found.size.sum(), 300, 4000)) ** 0.25

    def rate(now: Forest) -> None:
        contact, live = now.sums["contact"], now.live
        volume = (contact @ live)[live]
        inside, volume = contact.diagonal()[live] / volume.sum(), volume / volume.sum()
        if rule.resolution is None:
            scores[len(inside) - 1] = _map_equation(inside, volume)
        else:
            scores[len(inside) - 1] = inside.sum() - resolution * np.square(volume).sum()

    rate(forest)
    linkage = _ward if rule.ward else functools.partial(_strength, table="contact")
    forest.agglomerate(linkage, _height, 0, GUARD, rate)
    return _finished(forest, scores)


def _join_populations(forest: Forest, flat: Forest) -> None:
    """A population with no valley in it and nothing near it is parted only at a narrow neck.

    A curve is all neck, and so is never parted.
    """
    contact, group = flat.sums["contact"], flat.slots
    isolated = (contact.diagonal() > (1 - ISOLATED) * (contact @ flat.live))[group]
    curved = (flat.sums["curve"] > 0)[group]

    def linkage(now: Forest, slot: int) -> Array:
        strength = now.sums["contact"][slot] * flat.size[group] / (now.size * now.size[slot])
        return np.where((group == group[slot]) & isolated, strength + NECK * curved, -np.inf)

    forest.agglomerate(linkage, lambda strength: _height(strength) - 1, NECK)


def _map_equation(inside: Array, volume: Array) -> float:
    """Minus the code length of a random walk, less a constant (Rosvall and Bergstrom, 2008)."""

    def information(p: Array) -> float:
        return np.sum(p * np.log(np.maximum(p, 1e-300)))

    leaving = np.maximum(volume - inside, 0)
    return 2 * information(leaving) - information(leaving.sum()) - information(leaving + volume)


def _planted(found: Evidence, background: Array) -> Forest:
    """Each component alone, but for the background, which is set aside and links nothing."""
    kept = ~background
    size, products = found.size * kept + 1e-12, found.centres @ found.centres.T
    apart = np.maximum(products.diagonal() + products.diagonal()[:, None] - 2 * products, 0)
    faint = 1e-20 / (1e-3 + apart / (apart.mean() + 1e-300)) ** 2
    contact = found.contact * np.outer(kept, kept) + faint + np.diag(1e-12 * found.size)
    # The root of a density, so that a cluster may thin out somewhat and stay whole.
    root = np.exp((found.level - found.level.max()) / 2)
    forest = Forest(
        size=size,
        products=products * np.outer(size, size) / (size @ apart @ size + 1e-300) * size.sum(),
        contact=contact,
        pull=contact * found.valley**4,
        saddle=contact * found.valley * np.minimum.outer(root, root),
        peak=root * size,
        pieces=kept,
        curve=(found.curve - CURVE) * size,
    )
    for slot in np.flatnonzero(background):
        near = np.where(kept, found.contact[slot] + faint[slot], -1)
        forest.join(int(near.argmax()), int(slot), 0.0, aside=True)
    return forest


def _flat_groups(found: Evidence, background: Array) -> Forest:
    forest = _planted(found, background)
    forest.agglomerate(_flatness, lambda value: 1 - min(value, 1), FLAT)
    return forest


def _flatness(forest: Forest, slot: int) -> Array:
    """The density on the border of two groups, over that of the sparser group."""
    sums = forest.sums
    peak = sums["peak"] / forest.size
    border = sums["saddle"][slot] / (sums["contact"][slot] + FAINTEST_BORDER)
    long = (sums["pieces"] >= LONG) & (sums["curve"] > 0)
    lenient = (long | long[slot]) & (sums["contact"][slot] < NARROW_BORDER)
    return (
        border / np.maximum(np.minimum(peak, peak[slot]), 1e-300) * np.where(lenient, LENIENCE, 1)
    )


def _strength(forest: Forest, slot: int, table: str) -> Array:
    """Average linkage: what two groups share, over what they would if rows mixed at random."""
    total = forest.size[forest.live].sum()
    return forest.sums[table][slot] * total / (forest.size * forest.size[slot])


def _ward(forest: Forest, slot: int) -> Array:
    """The reciprocal of the scatter that joining adds (Ward, 1963), as a share of the whole."""
    size, products = forest.size, forest.sums["products"]
    squares = products.diagonal() / size**2
    apart = squares + squares[slot] - 2 * products[slot] / (size * size[slot])
    return 0.01 / np.maximum(apart * size * size[slot] / (size + size[slot]), 1e-12)


def _height(strength: float) -> float:
    return 1 + np.log10(1 + 1 / (strength + 1e-6)) / 3


def _background(found: Evidence, most: float) -> Array:
    """Which components (K,) are scattered rows around the clusters, and no cluster themselves."""
    ratio = found.level - found.level[:, None]
    over = found.spans & (ratio > np.log(SPARSER)) & (found.size >= found.tiny)
    over &= (found.size < most * found.size.sum())[:, None]
    suspects = over.any(1)
    if not suspects.any():
        return suspects
    slots = _flat_groups(found, suspects).slots
    several = [len(set(slots[row & ~suspects])) > 1 for row in over]
    return np.array(several) | (over & (ratio > np.log(FAR_SPARSER))).any(1)


def _scattered(found: Evidence, factor: float) -> Array:
    """The tiny components (K,) that are sparser than a typical row by this ``factor``."""
    typical = np.average(found.level, weights=found.size)
    return (found.size < found.tiny) & (found.level < typical - np.log(factor))


def _set_aside(forest: Forest, slots: Array, height: float) -> None:
    """Attach each of these groups to the nearest of the others, the smallest first."""
    hosts = forest.live.copy()
    hosts[slots] = False
    for slot in slots[forest.size[slots].argsort()] if hosts.any() else ():
        near = np.where(hosts, forest.sums["contact"][slot], -1)
        forest.join(int(near.argmax()), slot, height, aside=True)


def _finished(forest: Forest, scores: Array) -> Hierarchy:
    merges = np.array(forest.merges, np.float64).reshape(-1, 4)
    merges[:, 2] = np.maximum.accumulate(merges[:, 2]) + 1e-6 * np.arange(len(merges))
    return Hierarchy(merges, scores)
