"""Layers, losses and differentiable fits for networks."""

from torchbayes.nn.functional import StudentTFit, fit_student_t
from torchbayes.nn.layer import DPMixtureLayer
from torchbayes.nn.loss import StudentTLoss

__all__ = ["DPMixtureLayer", "StudentTFit", "StudentTLoss", "fit_student_t"]
