"""From a sample of rows and their scores under the components to a tree."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbayes.clustering import affinity, hierarchy, valleys
from torchbayes.clustering.tree import Tree

#: Up to this many features, clusters are parted by valleys in the density.
VISIBLE_FEATURES = 3
#: How rows of each kind are grouped under the neighbour graph.
RULES = {
    "numbers": hierarchy.Rule(neighbours=20, overlap=0.6, resolution=0.3, ward=False),
    "embedding": hierarchy.Rule(neighbours=50, overlap=0.0, resolution=None, ward=False),
    "categories": hierarchy.Rule(neighbours=20, overlap=0.0, resolution=0.45, ward=True),
}
#: Rows in the neighbour graph, whose cost is their square: at least so many, or for each component.
GRAPH_ROWS, COMPONENT_ROWS = 4096, 17
#: A cluster has at least this many rows, and this share of the root of their number.
FEWEST_ROWS, ROOT_SHARE = 3.5, 0.3


class Sample(NamedTuple):
    """Distinct rows of one data set.

    Attributes:
        z: (n, F), the family's features.
        rounding: (F,), their rounding variance.
        scores: (n, K), log weight plus log density.
        weights: (n,), in rows of evidence.
        size: the rows of evidence in the whole data set.
    """

    z: Tensor
    rounding: Tensor
    scores: Tensor
    weights: Tensor
    size: float


def responsibilities(scores: Tensor) -> Tensor:
    """Float32 (n, K), without the denormal numbers that would slow every product."""
    gaps = (scores - scores.amax(-1, keepdim=True)).float().clamp(min=-31)
    odds = torch.threshold_(gaps.exp(), math.exp(-30), 0.0)
    return odds / odds.sum(-1, keepdim=True)


def tree(sample: Sample, weights: Tensor, kind: str) -> Tree:
    """The tree over components with these ``weights`` (K,), for rows of one of :data:`RULES`."""
    used = weights > 0
    if int(used.sum()) == 1:
        return Tree(weights, weights.new_zeros(0, 4), weights.new_zeros(1))
    z, own, scores, rule = sample.z, sample.weights.float(), sample.scores[:, used], RULES[kind]
    r, total, dim = responsibilities(scores), float(own.sum()), z.shape[-1]
    mass, visible = r * own[:, None], dim <= VISIBLE_FEATURES and kind == "numbers"
    contact = affinity.overlap(r, own)
    level = _mean_by_component(scores.logsumexp(-1) * min(2 / dim, 1), mass)
    if not visible:
        most = max(GRAPH_ROWS, COMPONENT_ROWS * r.shape[1])
        some = slice(None, None, math.ceil(len(z) / most))
        graph = affinity.neighbour_graph(z[some], r[some], own[some], rule.neighbours)
        contact = torch.lerp(graph.contact * (total / own[some].sum()), contact, rule.overlap)
        level = _mean_by_component(-2 * graph.radius.log(), mass[some])
    centres = (mass.mT @ (z - z.mean(0)).float()).double() / mass.sum(0).clamp(min=1e-9)[:, None]
    valley, spans = torch.full_like(contact, valleys.DEEPEST), torch.zeros_like(contact).bool()
    curve = torch.zeros_like(level)
    if kind == "numbers":  # tiles and categories have no shape of their own
        shapes = valleys.Shapes.of(z, sample.rounding, mass)
        valley = valleys.valleys(shapes, mass, contact)
        reach = shapes.z.shape[-1] + 2 * math.sqrt(2 * shapes.z.shape[-1])  # about 95% of its rows
        spans, curve = shapes.distances() < reach, shapes.curve
    tiny = max(FEWEST_ROWS, ROOT_SHARE * math.sqrt(sample.size)) * total / sample.size
    tables = weights[used] * total, contact, valley, level, spans, curve, centres
    arrays: list[Any] = [table.cpu().numpy() for table in tables]
    # Where all is tiny, nothing is: a few rows, or a few values repeated.
    found = hierarchy.Evidence._make([*arrays, min(tiny, arrays[0].max() / 2)])
    result = hierarchy.by_valleys(found) if visible else hierarchy.by_graph(found, rule)
    return Tree(weights, weights.new_tensor(result.merges), weights.new_tensor(result.scores))


def _mean_by_component(values: Tensor, mass: Tensor) -> Tensor:
    """(K,); a component that the sample missed gets the lowest value."""
    values, count = values.double(), mass.sum(0).double()
    return (values @ mass.double() + 1e-6 * values.min()) / (count + 1e-6)
