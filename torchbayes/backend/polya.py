"""Algorithm 1 of Neal (2000), the Polya urn sweep."""

from __future__ import annotations

from torch import Generator, Tensor

from torchbayes import backend
from torchbayes.backend.launchers.launch_labels import fused_polya
from torchbayes.backend.reference import urn as reference
from torchbayes.core import draws
from torchbayes.core.records import concatenate
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.families.gaussian.densities import Normals
from torchbayes.partitions import PartitionPrior


def polya(
    rows: Rows,
    prior: Family,
    statistics: Summary,
    labels: Tensor,
    partition: PartitionPrior,
    generator: Generator | None,
) -> Tensor:
    """Each row takes another row's parameter, or a new one from its own one-row posterior.

    The clusters' parameters are first redrawn given all their rows; without that they would
    change only when a cluster dies.
    """
    keys = draws.new_keys(len(labels), generator, labels.device)
    x = rows.load()[0].double()
    labels = labels.clone()
    alone = prior.summarise_each(x, x.new_ones(labels.shape))
    atoms = prior.posterior(concatenate([statistics, alone], 1)).draw(generator)
    fresh = prior.predictive().log_prob(x)[:, 0]
    urn = partition.kernel_form()
    if isinstance(atoms, Normals) and urn and backend.usable(x):
        return fused_polya(x, atoms, fresh, labels, keys, partition.concentration(fresh), urn[1])
    return reference.polya(x, atoms, fresh, statistics.count, labels, keys, partition)
