"""Conjugate families, and the interface that a new one implements."""

from torchbayes.families.base import Family
from torchbayes.families.components import Components
from torchbayes.families.normal_gamma import NormalGamma
from torchbayes.families.normal_known_covariance import NormalKnownCovariance
from torchbayes.families.normal_wishart import NormalWishart
from torchbayes.families.statistics import Statistics

__all__ = [
    "Components",
    "Family",
    "NormalGamma",
    "NormalKnownCovariance",
    "NormalWishart",
    "Statistics",
]
