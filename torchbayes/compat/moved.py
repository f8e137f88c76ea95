"""Classes that have moved since a release, under the names by which its pickles ask for them."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

#: For each former module, the present home of the classes that it has lost. It may still exist.
HOMES = {
    "clustering.frozen": "clustering.mixture.frozen",
    "clustering.numbering": "clustering.steer.numbering",
    "families.components": "families.gaussian.densities",
    "families.normal_gamma": "families.gaussian.normal_gamma",
    "families.normal_known_covariance": "families.gaussian.normal_known_covariance",
    "families.normal_wishart": "families.gaussian.normal_wishart",
    "families.statistics": "families.gaussian.statistics",
    "inference.variational": "inference.variational.elbo",
    "models.bases.frozen": "models.frozen",
    "models.clustering": "clustering.model",
    "models.sources": "data.sources",
    "models.student": "models.gaussian",
    "nn.classifier": "compat.heads",
    "nn.functional": "nn.student",
}


class Forwarder:
    """An import hook, which gives each former module a ``__getattr__`` for the classes it lost.

    A module that is gone is made empty. One that is still there is loaded as ever.
    """

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith("torchbayes.") or name.removeprefix("torchbayes.") not in HOMES:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader_state, spec.loader = spec.loader, self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own kind of module will do."""

    def exec_module(self, module: ModuleType) -> None:
        spec, home = module.__spec__, HOMES[module.__name__.removeprefix("torchbayes.")]
        assert spec is not None
        if spec.loader_state is not None:
            spec.loader = module.__loader__ = spec.loader_state
            spec.loader_state.exec_module(module)

        def find(name: str) -> object:
            if not name.lstrip("_")[:1].isupper():
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return getattr(importlib.import_module(f"torchbayes.{home}"), name)

        vars(module)["__getattr__"] = find


def install() -> None:
    sys.meta_path.insert(0, Forwarder())
