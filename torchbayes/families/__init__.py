"""Conjugate families, and the interface that a new one implements."""

from torchbayes.families.base import Family
from torchbayes.families.components import Components
from torchbayes.families.discrete.categorical import DirichletCategorical
from torchbayes.families.discrete.multinomial import DirichletMultinomial
from torchbayes.families.discrete.poisson import GammaPoisson
from torchbayes.families.gaussian.normal_gamma import NormalGamma
from torchbayes.families.gaussian.normal_known_covariance import NormalKnownCovariance
from torchbayes.families.gaussian.normal_wishart import NormalWishart
from torchbayes.families.gaussian.statistics import Statistics
from torchbayes.families.low_rank.family import NormalLowRank
from torchbayes.families.product import Product
from torchbayes.families.summary import Summary

__all__ = [
    "Components",
    "DirichletCategorical",
    "DirichletMultinomial",
    "Family",
    "GammaPoisson",
    "NormalGamma",
    "NormalKnownCovariance",
    "NormalLowRank",
    "NormalWishart",
    "Product",
    "Statistics",
    "Summary",
]
