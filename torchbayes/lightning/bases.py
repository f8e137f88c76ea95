"""The classes to extend, so that the trainers of both of Lightning's packages accept ours."""

from __future__ import annotations

import importlib
import inspect
from typing import Any

import pytorch_lightning


class _Method:
    """A method of both packages, taken from the one whose trainer holds the object.

    A trainer tells that a hook is overridden by comparing it with its own package's.
    """

    def __init__(self, plain: Any, unified: Any) -> None:
        self.plain, self.unified = plain, unified

    def __get__(self, instance: Any, owner: type) -> Any:
        held = getattr(instance, "__dict__", {})
        trainer = held.get("_trainer") or held.get("trainer")
        is_unified = any(c.__module__.startswith("lightning.") for c in trainer.__class__.__mro__)
        return (self.unified if is_unified else self.plain).__get__(instance, owner)


def _in_each_package(name: str) -> Any:
    """The two packages are copies, which reject each other's objects."""
    plain = getattr(pytorch_lightning, name)
    try:
        unified = getattr(importlib.import_module("lightning.pytorch"), name)
    except ImportError:
        return plain
    methods = {}
    for key in dir(plain):
        pair = [inspect.getattr_static(own, key, None) for own in (plain, unified)]
        if key[0] != "_" and pair[0] is not pair[1] and all(map(inspect.isfunction, pair)):
            methods[key] = _Method(*pair)
    return type(name, (plain, unified), methods)


LightningModule: Any = _in_each_package("LightningModule")
LightningDataModule: Any = _in_each_package("LightningDataModule")
