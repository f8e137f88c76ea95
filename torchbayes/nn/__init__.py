"""Layers, losses and differentiable fits for networks."""

from torchbayes.nn.layer import DPMixtureLayer
from torchbayes.nn.loss import StudentTLoss
from torchbayes.nn.mixture import MixtureFit, fit_mixture
from torchbayes.nn.student import StudentTFit, fit_student_t

__all__ = [
    "DPMixtureLayer",
    "MixtureFit",
    "StudentTFit",
    "StudentTLoss",
    "fit_mixture",
    "fit_student_t",
]
