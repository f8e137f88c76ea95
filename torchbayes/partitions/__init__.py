"""Priors on partitions of the rows."""

from torchbayes.partitions.base import PartitionPrior
from torchbayes.partitions.dirichlet_process import DirichletProcess
from torchbayes.partitions.finite import FiniteDirichlet
from torchbayes.partitions.pitman_yor import PitmanYor, process
from torchbayes.partitions.unknown_number import UnknownNumber

__all__ = [
    "DirichletProcess",
    "FiniteDirichlet",
    "PartitionPrior",
    "PitmanYor",
    "UnknownNumber",
    "process",
]
