"""What a mixture says of the points: whether they are one population, and what their clusters are.

The tests by neighbours and by scatter average over the points. So they miss a small group, a tight
one inside a broad one, and classes that overlap but differ in shape. A mixture sees all three.
"""

from __future__ import annotations

from torchbayes.clustering.partition import islands, labelings, quick_mixtures
from torchbayes.clustering.partition.geometry import Geometry
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.population import Comparison
from torchbayes.clustering.partition.score import DECISIVE_VOTE, VOTE
from torchbayes.clustering.prepare import unimodal
from torchbayes.clustering.prepare.points import Points

#: The nats that a mixture must gain over one population,
LEAST_GAIN = 30.0
#: and that it must on a few wide rows, or once the columns are made normal.
SMALL_GAIN = 5.0
#: Of more clusters than this, some are skewed, and a mixture would cut those into several.
FEW_CLUSTERS = 4
#: Among a few wide rows, the graph cannot see a class that is smaller than a neighbourhood.
FEW_VECTORS_VOTE = 1.2


def ask(
    points: Points, geometry: Geometry, comparison: Comparison, so_far: Array
) -> Geometry | None:
    """The geometry with a further mixture's clusters, if one is worth its time and finds any."""
    if geometry.has_known_classes or (geometry.mixture is not None and geometry.mixture.is_plateau):
        return None
    if comparison.evidence > 1:
        components = _beside_the_graph(points, so_far)
        vote = FEW_VECTORS_VOTE if points.are_few_vectors else VOTE
    else:  # the graph's communities are then slices
        components, geometry = _against_one_population(points, geometry)
        vote = DECISIVE_VOTE if points.has_true_gaps else VOTE
    if components is None or not components.any():
        return None
    return geometry._replace(components=components, vote=vote)


def _against_one_population(points: Points, geometry: Geometry) -> tuple[Array | None, Geometry]:
    """A mixture's labels (n,) if they show several groups, and the geometry with their islands."""
    if geometry.islands.any():  # these are a mixture's already
        return geometry.islands, geometry
    # Gaussians would gain on the levels of categories alone, and on a line only dips count.
    if points.is_categorical or points.values.shape[1] == 1:
        return None, geometry
    labels, gain = quick_mixtures.of_numbers(points)
    apart = islands.among(points.values, labels)
    if apart.any() and not points.are_components:
        return apart, geometry._replace(islands=apart) if points.has_true_gaps else geometry
    return labels if _beats_one(points, labels, gain) else None, geometry


def _beats_one(points: Points, labels: Array, gain: float) -> bool:
    """Whether a mixture with these ``labels`` has gained more than it could on one population."""
    if points.are_few_vectors:
        return gain > SMALL_GAIN
    if gain < LEAST_GAIN:
        return False
    # A mixture also gains on skew and long tails, and on the two poles that the cosine makes of one
    # long population. So it must gain without those too.
    plain = points.with_lengths() if points.with_lengths else points._replace(is_spherical=False)
    columns = plain.columns if plain.are_components else unimodal.normal_scores(plain.columns)
    plain = plain._replace(values=plain.from_columns(columns), columns=columns)
    return quick_mixtures.of_numbers(plain, labels).gain > SMALL_GAIN


def _beside_the_graph(points: Points, by_graph: Array) -> Array | None:
    """A mixture's labels (n,) for clustered points, where they may beat those ``by_graph``."""
    if (points.categories >= 0).all():
        return quick_mixtures.of_categories(points)
    if points.are_few_vectors:
        return quick_mixtures.of_numbers(points).labels
    is_table = not (points.is_categorical or points.are_components or points.is_low_dimensional)
    if is_table and labelings.count(by_graph) <= FEW_CLUSTERS:
        return quick_mixtures.about_as_few(points, labelings.count(by_graph))
    return None
