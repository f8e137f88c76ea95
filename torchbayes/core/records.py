"""Immutable bundles of tensors, and their translation to plain, code-free data."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbayes.core import constants
from torchbayes.core.aliases import Saved

#: What picks entries along one dimension, or along several.
Place = int | slice | Tensor | list[int] | None
Index = Place | tuple[Place, ...]
#: An older compiler can look a name up in a new object's ``__dict__``, but not list that.
COMPILER_LISTS_FIELDS = torch.__version__ >= "2.13"


class Record:
    """Named tensors (or nested records) that share their leading dimensions.

    Saved files hold the names of its class and fields, so a new name needs a step in ``compat``.
    """

    registry: ClassVar[dict[str, type[Record]]] = {}
    stored_name: ClassVar[str]
    _annotated: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Classes defined elsewhere cannot shadow the library's own.
        is_ours = cls.__module__.startswith("torchbayes.")
        cls.stored_name = cls.__name__ if is_ours else f"{cls.__module__}.{cls.__name__}"
        if Record.registry.get(cls.stored_name, cls).__module__ != cls.__module__:
            raise TypeError(f"There is a record named {cls.stored_name} already.")
        Record.registry[cls.stored_name] = cls
        names = (name for base in cls.__mro__[::-1] for name in inspect.get_annotations(base))
        cls._annotated = tuple(dict.fromkeys(names))

    @classmethod
    def unchecked(cls, **fields: object) -> Self:
        """Build an instance without running its constructor's validation."""
        record = object.__new__(cls)
        for name, value in fields.items():  # torch 2.11 cannot compile a write to __dict__
            setattr(record, name, value)
        return record

    def _contents(self) -> dict[str, Saved]:
        if not COMPILER_LISTS_FIELDS and torch.compiler.is_compiling():
            return {name: getattr(self, name) for name in self._annotated if name in self.__dict__}
        return self.__dict__

    def replace(self, **changes: object) -> Self:
        """A copy with the named fields changed."""
        return self.unchecked(**{**self._contents(), **changes})

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply ``function`` to each tensor, together with its counterparts in ``others``."""
        fields = {}
        for name, value in self._contents().items():
            if isinstance(value, Tensor):
                value = function(value, *[getattr(other, name) for other in others])
            elif isinstance(value, Record):
                value = value.map(function, *[getattr(other, name) for other in others])
            fields[name] = value
        return self.unchecked(**fields)

    def tensors(self) -> list[Tensor]:
        """Every tensor, in the order in which :meth:`map` visits them."""
        found = []

        def note(value: Tensor) -> Tensor:
            found.append(value)
            return value

        self.map(note)
        return found

    def __getitem__(self, index: Index) -> Self:
        return self.map(lambda value: value[index])

    def to(self, device: torch.device) -> Self:
        """A copy with every tensor on that device."""
        return self.map(lambda value: value.to(device))

    def where(self, mask: Tensor, other: Self) -> Self:
        """Take this record where ``mask``, over the leading dimensions, holds, else ``other``."""
        return self.map(lambda a, b: torch.where(trailing(mask, max(a.ndim, b.ndim)), a, b), other)

    def put(self, index: Tensor | tuple[Tensor, ...], other: Self) -> Self:
        """Return a copy with the entries at ``index`` (one or several index tensors) replaced."""
        indices = index if isinstance(index, tuple) else (index,)
        return self.map(lambda a, b: a.index_put(indices, b), other)

    def take(self, slots: Tensor) -> Self:
        """Pick components ``slots`` (S, ...) from a record of shape (S, K)."""
        return self[trailing(constants.slots(len(slots), slots), slots.ndim), slots]


R = TypeVar("R", bound=Record)


def trailing(value: Tensor, ndim: int) -> Tensor:
    """Append unit dimensions until ``value`` has ``ndim``."""
    return value if value.ndim == ndim else value.reshape(value.shape + (1,) * (ndim - value.ndim))


def concatenate(records: Sequence[R], dim: int = 0) -> R:
    return records[0].map(lambda *parts: torch.cat(parts, dim), *records[1:])


def stack(records: Sequence[R], dim: int = 0) -> R:
    return records[0].map(lambda *parts: torch.stack(parts, dim), *records[1:])


def map_tensors(value: Saved, function: Callable[[Tensor], Tensor]) -> Saved:
    """Apply ``function`` to each tensor in nested records and dictionaries."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, Record):
        return value.map(function)
    if isinstance(value, dict):
        return {name: map_tensors(item, function) for name, item in value.items()}
    return value


def pack(value: object, tensors: dict[str, Tensor], path: str = "") -> Saved:
    """Move the tensors in ``value`` to ``tensors`` and return a JSON-ready outline of the rest."""

    def children(items: Iterable[tuple[object, object]]) -> dict[str, Saved]:
        prefix = f"{path}_" if path else ""
        return {str(key): pack(item, tensors, f"{prefix}{key}") for key, item in items}

    if isinstance(value, Tensor):
        while path in tensors:
            path += "_"
        tensors[path] = value.detach() if value.requires_grad else value
        return {"tensor": path}
    if isinstance(value, Record):
        return {"record": value.stored_name, "fields": children(vars(value).items())}
    if isinstance(value, dict):
        return {"fields": children(value.items())}
    if isinstance(value, list | tuple):
        return list(children(enumerate(value)).values())
    return value.item() if isinstance(value, np.generic) else value


def tensor_names(outline: Saved) -> list[str]:
    """The names under which :func:`pack` put the tensors of an outline."""
    if isinstance(outline, dict):
        return (
            [outline["tensor"]]
            if "tensor" in outline
            else tensor_names(list(outline["fields"].values()))
        )
    return (
        [name for item in outline for name in tensor_names(item)]
        if isinstance(outline, list)
        else []
    )


def unpack(outline: Saved, tensors: Mapping[str, Tensor | None]) -> Saved:
    """Invert :func:`pack`. Only known record classes are built, and no code of theirs runs."""
    if isinstance(outline, list):
        return [unpack(item, tensors) for item in outline]
    if not isinstance(outline, dict):
        return outline
    if "tensor" in outline:
        return tensors[outline["tensor"]]
    fields = {name: unpack(item, tensors) for name, item in outline["fields"].items()}
    if "record" not in outline:
        return fields
    if outline["record"] not in Record.registry:
        raise ValueError(f"The saved model uses {outline['record']}; import that class first.")
    return Record.registry[outline["record"]].unchecked(**fields)
