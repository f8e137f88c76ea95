"""A module whose buffers take whatever names and shapes its state needs."""

from __future__ import annotations

import contextlib
import copy
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Self, TypeVar, cast

import torch
from torch import Tensor, nn

from torchbayes.compat import pickles
from torchbayes.compat.formats import FORMAT_VERSION, require_known_format, restore
from torchbayes.core import linalg, products
from torchbayes.core.aliases import Saved
from torchbayes.core.records import pack, tensor_names, unpack
from torchbayes.engine.derived import Derived

EXTRA = "_extra_state"
#: The key of the format version in a pickle.
PICKLED_FORMAT = "_format"
M = TypeVar("M", bound=nn.Module)
T = TypeVar("T")
HALVES = (torch.float16, torch.bfloat16)


class Stateful(nn.Module):
    """Keeps a tree of records as buffers, and the tree's outline as JSON in ``state_dict``.

    Buffers follow ``.to(device)`` but never change precision: a count would stall in bfloat16.
    """

    #: The device that the module was last sent to, which it keeps even while it has no buffers.
    _home: torch.device | None = None
    #: Each buffer beside a second tensor on its memory, which a cast in place leaves alone.
    _originals: tuple[tuple[Tensor, Tensor], ...] = ()

    _derived: Derived | None = None

    def __init__(self) -> None:
        super().__init__()
        self._outline: Saved = None

    def __getstate__(self) -> dict[str, object]:
        outline, buffers = self._to_save()
        return {**self._attributes(), "_outline": outline, "_buffers": buffers}

    def _attributes(self) -> dict[str, object]:
        self._undo_casts()
        attributes = {**super().__getstate__(), PICKLED_FORMAT: FORMAT_VERSION}
        attributes.pop("_originals", None)
        attributes.pop("_derived", None)
        return attributes

    def __setstate__(self, attributes: dict[str, Saved]) -> None:
        super().__setstate__(attributes)
        version = vars(self).pop(PICKLED_FORMAT, 1)
        if version != FORMAT_VERSION:
            state = restore(self._outline, self._buffers, version)
            pickles.upgrade_stateful(library_class(self), vars(self), state)
            self._replace_state(state)
        self._note_originals()

    def _note_originals(self) -> None:
        buffers = (buffer for buffer in self._buffers.values() if buffer is not None)
        self._originals = tuple((buffer, buffer.detach()) for buffer in buffers)

    def _undo_casts(self) -> None:
        """FSDP moves and casts a buffer by setting its ``data``, without asking the module."""
        if torch.compiler.is_compiling():
            return
        for buffer, original in self._originals:
            if buffer.dtype != original.dtype:
                buffer.data = original.to(buffer.device)
            if buffer.data_ptr() != original.data_ptr():
                original.data = buffer

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        self._undo_casts()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        outline, buffers = self._to_save()
        for name in self._buffers.keys() - buffers.keys():
            del destination[prefix + name]
        changed = {name: one for name, one in buffers.items() if one is not self._buffers.get(name)}
        destination.update({prefix + name: one for name, one in changed.items()})
        destination[prefix + EXTRA] = self._header(outline)

    def _whole_state(self) -> dict[str, Tensor | None]:
        """As ``state_dict``, but with any rows."""
        self._undo_casts()
        return {**self._buffers, EXTRA: self.get_extra_state()}

    def _fit_to_save(self, state: Saved) -> Saved:
        """The state without whatever would give rows away."""
        return state

    def _to_save(self) -> tuple[Saved, Mapping[str, Tensor | None]]:
        """The outline and the buffers of that state."""
        is_overridden = type(self)._fit_to_save is not Stateful._fit_to_save
        if not is_overridden or self._outline is None or next(self.buffers()).is_meta:
            return self._outline, self._buffers
        tensors: dict[str, Tensor] = {}
        with plain_arithmetic(next(self.buffers()).device):
            outline = pack(self._fit_to_save(self._read()), tensors)
        return outline, {name: one.contiguous() for name, one in tensors.items()}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """A copy in memory keeps the whole state, and so goes on exactly as this one would."""
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self._attributes(), memo))
        return twin

    def _read(self) -> Saved:
        self._undo_casts()
        return unpack(self._outline, self._buffers)

    def _kept(self, name: str, derive: Callable[[], T]) -> T:
        """What ``derive`` gives, which is worked out again only once the buffers have changed."""
        if not linalg.is_plain_autograd():  # a tracer's tensors must not outlive it
            return derive()
        buffers = [buffer for buffer in self._buffers.values() if buffer is not None]
        if self._derived is None or not self._derived.is_current(buffers, self._code_in_use()):
            if not buffers or any(buffer.requires_grad for buffer in buffers):
                return derive()
            self._undo_casts()
            self._derived = Derived(buffers, self._code_in_use())
        values = self._derived.values
        if name not in values:
            with plain_arithmetic(buffers[0].device):
                values[name] = derive()
        return cast(T, values[name])

    def _code_in_use(self) -> object:
        """A user's function on which derived values depend, besides the buffers."""
        return None

    def _write(self, state: object) -> None:
        """Replace the buffers. Old ones are left intact, since a backward pass may need them."""
        tensors: dict[str, Tensor] = {}
        outline = pack(state, tensors)
        owned = {id(buffer) for buffer in self._buffers.values()}
        with torch.inference_mode(False):
            fresh = {name: _owned(value, owned) for name, value in tensors.items()}
        self._buffers.clear()
        self._buffers.update(fresh)
        self._outline, self._derived = outline, None
        self._note_originals()

    def _overwrite(self, state: object) -> None:
        """Copy ``state``, which has the layout of the present one, into the buffers."""
        tensors: dict[str, Tensor] = {}
        pack(state, tensors)
        with torch.no_grad():
            named = list(self.named_buffers(remove_duplicate=False))
            pairs = [
                (buffer, tensors[name]) for name, buffer in named if tensors[name] is not buffer
            ]
            storages = {buffer.untyped_storage().data_ptr() for buffer, _ in pairs}
            values = [  # some are views of the buffers
                value.clone() if value.untyped_storage().data_ptr() in storages else value
                for _, value in pairs
            ]
            torch._foreach_copy_([buffer for buffer, _ in pairs], values)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = fn(torch.empty(0, device=self._home))
        if self._home is not None or probe.device.type != "cpu":
            if self._buffers:
                require_float64(probe.device)
            self._home = None if probe.device.type in ("cpu", "meta") else probe.device

        def move(tensor: Tensor) -> Tensor:
            probe = fn(tensor.new_empty(0))
            return fn(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)

        self._undo_casts()
        super()._apply(move, recurse)
        self._derived = None
        self._note_originals()
        return self

    def get_extra_state(self) -> Tensor:
        return self._header(self._outline)

    def _header(self, outline: Saved) -> Tensor:
        header = {
            "format": FORMAT_VERSION,
            "class": library_class(self).__name__,
            "outline": outline,
        }
        return torch.frombuffer(bytearray(json.dumps(header).encode()), dtype=torch.uint8).clone()

    def set_extra_state(self, state: Saved) -> None:
        """Nothing is left to do: the outline is read together with the buffers."""

    def _load_from_state_dict(
        self,
        state_dict: Mapping[str, Tensor],
        prefix: str,
        local_metadata: object,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        if prefix + EXTRA not in state_dict:
            missing_keys.append(prefix + EXTRA)
            return
        header = json.loads(state_dict[prefix + EXTRA].cpu().numpy().tobytes())
        require_known_format(header["format"])
        if header["class"] != library_class(self).__name__:
            error_msgs.append(f"This state is a {header['class']}'s; load it into one of those.")
            return
        saved = {
            key.removeprefix(prefix): value
            for key, value in state_dict.items()
            if key.startswith(prefix)
        }
        # A checkpoint may have been halved as a whole, and no statistic works in 16 bits.
        saved = {
            name: value.double() if value.dtype in HALVES else value
            for name, value in saved.items()
        }
        expected = {EXTRA, *tensor_names(header["outline"])}
        unexpected_keys += [prefix + name for name in saved if name not in expected]
        try:
            state = restore(header["outline"], saved, header["format"])
        except KeyError as error:
            missing_keys.append(prefix + error.args[0])
            return
        self._load(state)

    def _load(self, state: Saved) -> None:
        """Take the state from a ``state_dict``."""
        self._replace_state(state)

    def _replace_state(self, state: Saved) -> None:
        """Write ``state``, on the device of the present buffers if they have any."""
        device = next((buffer.device for buffer in self.buffers() if not buffer.is_meta), None)
        self._write(state)
        self.to(device or self._home)


def require_float64(device: torch.device) -> None:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        raise ValueError(
            f"Statistics need float64, which {device} lacks. Keep this model on the CPU, and send "
            "a copy from freeze() to that device."
        ) from None


def library_class(module: M) -> type[M]:
    """The module's class or, for a user's subclass, the library class that it extends."""
    return next(cls for cls in type(module).__mro__ if cls.__module__.startswith("torchbayes."))


def _owned(value: Tensor, owned: set[int]) -> Tensor:
    return value if id(value) in owned else value.clone(memory_format=torch.contiguous_format)


@contextlib.contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """No gradients, autocast, TF32 or inference mode, whatever the caller has switched on."""
    without_autocast = torch.autocast(device.type, enabled=False)
    with torch.inference_mode(False), torch.no_grad(), without_autocast, products.exact():
        yield
