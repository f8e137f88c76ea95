"""Variational inference: passes, the search over splits and merges, and streams."""

from typing import TYPE_CHECKING

from torchbayes.core import moved

if not TYPE_CHECKING:  # for pickles of format 1
    __getattr__ = moved.lookup(__name__, "inference.variational.elbo", "Settings")
