# The package's public names. Type checkers read them here, and so does __init__.py.

from . import diagnostics as diagnostics
from . import distributions as distributions
from . import families as families
from . import lightning as lightning
from . import nn as nn
from . import plots as plots
from . import sklearn as sklearn
from .backend import use_backend as use_backend
from .clustering.model import Clustering as Clustering
from .core.checks import FitWarning as FitWarning
from .core.checks import NotFittedError as NotFittedError
from .diagnostics import pool as pool
from .families import DirichletCategorical as DirichletCategorical
from .families import DirichletMultinomial as DirichletMultinomial
from .families import GammaPoisson as GammaPoisson
from .families import NormalGamma as NormalGamma
from .families import NormalKnownCovariance as NormalKnownCovariance
from .families import NormalWishart as NormalWishart
from .families import Product as Product
from .inference.tanner_wong import draw_near_curve as draw_near_curve
from .io.saving import load as load
from .io.saving import save as save
from .models import DataAugmentation as DataAugmentation
from .models import Gaussian as Gaussian
from .models import GeneticLinkage as GeneticLinkage
from .models import GibbsDPMixture as GibbsDPMixture
from .models import GibbsMixture as GibbsMixture
from .models import IncompleteNormal as IncompleteNormal
from .models import MixtureOfFiniteMixtures as MixtureOfFiniteMixtures
from .models import NonConjugateDPMixture as NonConjugateDPMixture
from .models import Shard as Shard
from .models import StickyHMM as StickyHMM
from .models import StudentT as StudentT
from .models import StudentTDPMixture as StudentTDPMixture
from .models import StudentTMixture as StudentTMixture
from .models import StudentTRegression as StudentTRegression
from .models import SVDPMixture as SVDPMixture

__version__: str
