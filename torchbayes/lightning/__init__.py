"""Fitting any model through ``Trainer.fit``."""

from torchbayes.lightning.data import FitData
from torchbayes.lightning.module import FitModule

__all__ = ["FitData", "FitModule"]
