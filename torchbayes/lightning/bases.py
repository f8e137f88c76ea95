"""The classes to extend, so that the trainers of both of Lightning's packages accept ours."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable
from types import FunctionType
from typing import TYPE_CHECKING

import pytorch_lightning


class _Method:
    """A method of both packages, taken from the one whose trainer holds the object.

    A trainer tells that a hook is overridden by comparing it with its own package's.
    """

    def __init__(self, plain: FunctionType, unified: FunctionType) -> None:
        self.plain, self.unified = plain, unified

    def __get__(self, instance: object, owner: type) -> Callable[..., object]:
        attributes = getattr(instance, "__dict__", {})
        trainer = attributes.get("_trainer") or attributes.get("trainer")
        is_unified = any(c.__module__.startswith("lightning.") for c in trainer.__class__.__mro__)
        return (self.unified if is_unified else self.plain).__get__(instance, owner)


def _in_each_package(name: str) -> type:
    """The two packages are copies, which reject each other's objects."""
    plain = getattr(pytorch_lightning, name)
    try:
        unified = getattr(importlib.import_module("lightning.pytorch"), name)
    except ImportError:
        return plain
    methods = {}
    for key in dir(plain):
        pair = [inspect.getattr_static(base, key, None) for base in (plain, unified)]
        if key[0] != "_" and pair[0] is not pair[1] and all(map(inspect.isfunction, pair)):
            methods[key] = _Method(*pair)
    return type(name, (plain, unified), methods)


if TYPE_CHECKING:
    LightningModule = pytorch_lightning.LightningModule
    LightningDataModule = pytorch_lightning.LightningDataModule
else:
    LightningModule = _in_each_package("LightningModule")
    LightningDataModule = _in_each_package("LightningDataModule")
