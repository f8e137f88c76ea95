"""Bayesian mixtures and robust fits as PyTorch modules.

The names in ``__init__.pyi`` are imported on first use, so that the command line can answer without
loading PyTorch.
"""

import lazy_loader

from torchbayes.compat import moved

__version__ = "0.2.0"
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
_PACKAGES = ("diagnostics", "distributions", "families", "lightning", "nn", "plots", "sklearn")
# A star import takes no subpackage, since some of them are slow to load or need an extra.
__all__ = [name for name in _names if name not in _PACKAGES]

moved.install()
