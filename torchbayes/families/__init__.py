"""Conjugate families, and the interface that a new one implements."""

from torchbayes.families.base import Family
from torchbayes.families.components import Components
from torchbayes.families.gaussian.normal_gamma import NormalGamma
from torchbayes.families.gaussian.normal_known_covariance import NormalKnownCovariance
from torchbayes.families.gaussian.normal_wishart import NormalWishart
from torchbayes.families.gaussian.statistics import Statistics
from torchbayes.families.summary import Summary

__all__ = [
    "Components",
    "Family",
    "NormalGamma",
    "NormalKnownCovariance",
    "NormalWishart",
    "Statistics",
    "Summary",
]
