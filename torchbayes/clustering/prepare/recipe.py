"""How the rows are to be compared and modelled: one value, chosen once for a fit."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from torchbayes.clustering.partition import islands
from torchbayes.clustering.prepare.points import COMPONENTS
from torchbayes.clustering.prepare.sample import Sample
from torchbayes.clustering.sizes import JUDGED_POINTS
from torchbayes.core.records import Record
from torchbayes.data.columns import column_statistics
from torchbayes.data.prepared import Data
from torchbayes.data.projection import WIDE, Projection
from torchbayes.data.rows import Rows

METRICS = ("auto", "euclidean", "cosine")
#: The wider columns of an embedding have at most this many times the variance of the narrower,
EVEN_VARIANCES = 25.0
#: and no column has more than this share of the whole, as one in another unit would.
LARGEST_SHARE = 0.15
#: The rank correlation of variance and place that marks columns as principal components.
ORDERED_VARIANCES = 0.8
#: Rows this wide may be coarse, as quantised embeddings and pixels are.
VERY_WIDE = 200
#: Rows on which that is judged.
JUDGED_ROWS = 256
#: Islands whose gaps are this many times their deviations could not be clearer.
AMPLE_GAP = 3.0
#: A gap that keeps this share of its width under the cosine is about as clear.
KEPT_GAP = 2 / 3


@dataclass(eq=False)
class Recipe(Record):
    """The treatment of a fit's rows.

    Attributes:
        kind: "table", whose columns each have a unit; "vectors", whose columns share one; or
            "words", which are sparse counts.
        metric: "euclidean" or "cosine".
        covariance: the form of the components' covariances.
    """

    kind: str
    metric: str
    covariance: str


def choose_recipe(data: Data, samples: list[Sample], metric: str) -> Recipe:
    """From the columns' kinds and scales. The number of rows plays no part."""
    if data.words:
        are_counts = all(bool((s.x >= 0).all() and (s.x == s.x.round()).all()) for s in samples)
        if are_counts and metric != "cosine":
            return Recipe("words", "euclidean", "diag")
        return Recipe("vectors", "cosine", "spherical")
    if metric == "cosine" and data.kinds:
        raise ValueError('metric="cosine" is for numbers alone; leave it at "auto" for these rows.')
    is_wide = data.n_features >= WIDE
    is_embedding = (
        is_wide and not (data.kinds or data.rows.missing) and all(map(_has_one_unit, samples))
    )
    if metric == "cosine" or is_embedding:
        if metric == "auto":
            n_clearer = sum(map(_is_clearer_with_lengths, samples))
            metric = "euclidean" if 2 * n_clearer >= len(samples) else "cosine"
        return Recipe("vectors", metric, "spherical" if is_wide else "full")
    # Beside categories, numbers are independent within a component too, or they would rule it.
    is_full = not data.kinds and data.n_features <= WIDE
    return Recipe("table", "euclidean", "full" if is_full else "diag")


def _is_clearer_with_lengths(sample: Sample) -> bool:
    """Whether the rows lie on islands whose narrowest gap shrinks much at length 1.

    Otherwise the cosine is taken, since it discounts the many rows that are merely extreme.
    """
    x = sample.x[:JUDGED_POINTS].double().cpu()
    labels = islands.find(x.numpy())
    if not labels.any():
        return False
    projections = [Projection.fit(x, x.shape[1], COMPONENTS, cosine) for cosine in (False, True)]
    plain, by_cosine = (islands.gaps(one(x[None])[0].numpy(), labels).min() for one in projections)
    return bool(by_cosine < min(max(KEPT_GAP * plain, islands.WIDE_GAP), AMPLE_GAP))


def _has_one_unit(sample: Sample) -> bool:
    """Many continuous columns on one scale, as no table of measurements has."""
    columns = column_statistics(Rows.of(sample.x[None, :JUDGED_ROWS]), False)
    variances = columns.variance[~columns.constant]
    if len(variances) < WIDE:
        return False
    low, high = variances.quantile(torch.tensor([0.1, 0.9]).to(variances))
    is_even = high < EVEN_VARIANCES * low and variances.max() < LARGEST_SHARE * variances.sum()
    # Principal components share a unit however much they differ, and come from the widest down.
    ranks = torch.stack(
        [variances.argsort().argsort(), torch.arange(len(variances)).to(variances.device)]
    )
    are_components = ranks.double().corrcoef()[0, 1] < -ORDERED_VARIANCES
    # With few rows the gaps between their values pass for a grid, so ties are what tells.
    is_continuous = (
        columns.tied.double().mean() < 0.5 or (columns.rounding / columns.variance).median() < 1e-4
    )
    return bool((is_even or are_components) and (is_continuous or sample.x.shape[-1] >= VERY_WIDE))
