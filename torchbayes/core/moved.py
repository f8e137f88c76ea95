"""Classes that have moved since a release, under the names by which its pickles ask for them."""

from __future__ import annotations

import importlib
import sys
import types
from collections.abc import Callable

#: For each module that is gone, the present home of the classes that a user may have pickled.
GONE = {
    "clustering.frozen": "clustering.mixture.frozen",
    "families.normal_gamma": "families.gaussian.normal_gamma",
    "families.normal_known_covariance": "families.gaussian.normal_known_covariance",
    "families.normal_wishart": "families.gaussian.normal_wishart",
    "families.statistics": "families.gaussian.statistics",
    "models.clustering": "clustering.model",
    "models.sources": "data.sources",
    "nn.functional": "nn.student",
}


def lookup(module: str, home: str, *names: str) -> Callable[[str], object]:
    """A ``__getattr__`` for a ``module``, which finds classes at their present ``home``.

    It knows the given ``names``, or all that are there if none is given.
    """

    def find(name: str) -> object:
        is_known = name in names if names else name.lstrip("_")[:1].isupper()
        if not is_known:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"torchbayes.{home}"), name)

    return find


def add_stand_ins() -> None:
    """Let the modules that are gone be imported. Nothing is loaded until a class is asked for."""
    for former, home in GONE.items():
        stand_in = types.ModuleType(f"torchbayes.{former}")
        vars(stand_in)["__getattr__"] = lookup(stand_in.__name__, home)
        sys.modules[stand_in.__name__] = stand_in
