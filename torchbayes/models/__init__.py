"""The modules that users fit: they check input, own the buffers and call the algorithms."""

from torchbayes.data.sources import Shard
from torchbayes.models.augmentation import DataAugmentation
from torchbayes.models.bases.model import Model
from torchbayes.models.finite_mixtures import MixtureOfFiniteMixtures
from torchbayes.models.gaussian import Gaussian
from torchbayes.models.gibbs import GibbsMixture
from torchbayes.models.gibbs_dp import GibbsDPMixture
from torchbayes.models.hmm import StickyHMM
from torchbayes.models.incomplete import IncompleteNormal
from torchbayes.models.linkage import GeneticLinkage
from torchbayes.models.nonconjugate import NonConjugateDPMixture
from torchbayes.models.regression import StudentTRegression
from torchbayes.models.student import StudentT
from torchbayes.models.student_dp import StudentTDPMixture
from torchbayes.models.student_mixture import StudentTMixture
from torchbayes.models.svdp import SVDPMixture

__all__ = [
    "DataAugmentation",
    "Gaussian",
    "GeneticLinkage",
    "GibbsDPMixture",
    "GibbsMixture",
    "IncompleteNormal",
    "MixtureOfFiniteMixtures",
    "Model",
    "NonConjugateDPMixture",
    "SVDPMixture",
    "Shard",
    "StickyHMM",
    "StudentT",
    "StudentTDPMixture",
    "StudentTMixture",
    "StudentTRegression",
]
