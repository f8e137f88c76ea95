"""Fitting any model through ``Trainer.fit``, and watching a network's clusters."""

from torchbayes.lightning.data import FitData
from torchbayes.lightning.mixtures import MixtureMonitor
from torchbayes.lightning.module import FitModule
from torchbayes.lightning.monitor import ClusterMonitor

__all__ = ["ClusterMonitor", "FitData", "FitModule", "MixtureMonitor"]
