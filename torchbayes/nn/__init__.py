"""Layers, losses and differentiable fits for networks."""

from torchbayes.nn.chains import forward_backward
from torchbayes.nn.classifier import GaussianClassifier
from torchbayes.nn.layer import DPMixtureLayer
from torchbayes.nn.loss import StudentTLoss
from torchbayes.nn.mixture import fit_mixture
from torchbayes.nn.mixture_fit import MixtureFit
from torchbayes.nn.regressor import GaussianRegressor
from torchbayes.nn.student import StudentTFit, fit_student_t

__all__ = [
    "DPMixtureLayer",
    "GaussianClassifier",
    "GaussianRegressor",
    "MixtureFit",
    "StudentTFit",
    "StudentTLoss",
    "fit_mixture",
    "fit_student_t",
    "forward_backward",
]
