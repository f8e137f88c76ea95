"""The tuned constants by which candidates are scored and one is chosen, each with its reason."""

from __future__ import annotations

from typing import NamedTuple


class Prices(NamedTuple):
    """What a candidate pays for cutting every edge, and for being a single cluster."""

    cut: float
    coarseness: float


#: The weight of agreement with known classes, which outweighs everything else.
CLASS_VOTE = 4.0

#: A silhouette counts as a share of the best one, unless even that is below this.
FAINT_SILHOUETTE = 0.02

#: For numbers. Silhouettes and cuts both favour a few large clusters, so coarseness has a price.
NUMBER_PRICES = Prices(cut=2.0, coarseness=1.2)
#: The weight of all the resolutions' votes, beside the silhouette's 1.
SWEEP_VOTE = 0.5
#: Among partitions of one size, modularity alone does as well. These prices give it.
MODULARITY = Prices(cut=1.0, coarseness=1.0)

#: For categories, where any level parts the graph, so cuts say nothing. The evidence rises with
#: every dependence among the columns, and so favours many clusters: coarseness is rewarded.
CATEGORY_PRICES = Prices(cut=0.0, coarseness=-1.0)
#: That reward favours cutting off a few rows, so a candidate needs this share of the best evidence.
LEAST_EXPLAINED = 0.3
#: The weight of agreement with a mixture of latent classes, beside the evidence's 1.
LATENT_CLASS_VOTE = 0.5
#: So many of the best candidates are also offered after some variational passes.
REFINED_CANDIDATES = 3

#: For low-dimensional points. In a plane even slices cut few edges, so each one counts for more.
LOW_DIMENSIONAL_PRICES = Prices(cut=6.0, coarseness=0.3)
#: The weight of the mixture's peaks against all of HDBSCAN's votes.
PEAK_VOTE = 0.6
#: The weight of the silhouette of its components, which are the clusters if those are compact.
COMPONENT_MERIT = 0.7
#: Components that agree less than this with the best candidate cut across clusters of other shapes.
ROUGH_AGREEMENT = 0.45
#: Two components are two clusters if the middle between them is at most this full, beside either.
DIP_SHARE = 0.8
#: What calling the points one cluster loses, once they are known not to be one population.
WHOLE_COST = 0.35
#: One peak that takes more components than this is a curve, such as a ring.
MOST_BLOB_COMPONENTS = 4
#: A curve is divided only where the gaps are this much wider than those along it.
LEAST_SEPARATION = 0.1
#: More than any vote can make up for.
VETO = 2.0

#: Two partitions are different levels if their numbers of clusters differ by this factor,
LEVEL_RATIO = 1.5
#: and their adjusted Rand index is below this.
LEVEL_AGREEMENT = 0.9
#: Groups of islands are a level if the gaps between them are this many times those within.
#: Equal gaps vary by less.
LEVEL_GAP_RATIO = 1.5
#: Embeddings are runs of near-duplicates if they form so many clusters of this silhouette,
FEWEST_RUNS = 20
RUN_SILHOUETTE = 0.7
#: and those fall into classes of so many runs, with this silhouette.
RUNS_IN_A_CLASS = 3
CLASS_SILHOUETTE = 0.25
#: With fewer features than this, mere slices have such a silhouette too.
FEWEST_RUN_FEATURES = 20
#: Borders that a model redraws are kept if they cut at most this many times the edges,
REFINED_CUT_FACTOR = 2.0
#: and this share more. Otherwise it is cutting through curved clusters.
REFINED_CUT_MARGIN = 0.02
