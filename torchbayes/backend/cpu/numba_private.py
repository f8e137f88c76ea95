"""Every use of numba's private interfaces.

They make compiling quicker and the cache safe. If a release of numba changes them, kernels still
compile through its public interface, though anew in each process.
"""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numba

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

#: Compiled code that counts no references cannot allocate, and is much quicker to compile.
_LEAN = {"no_cfunc_wrapper": True, "_nrt": False}
#: What a changed interface raises. A RuntimeError also means that no folder can be written.
_CHANGED = (AttributeError, ImportError, KeyError, RuntimeError, TypeError)


def inlined(function: Callable[..., object], options: Mapping[str, object]) -> Dispatcher:
    """A helper that is typed once, and not again for each literal constant that it is passed."""
    lean = _supported({**_LEAN, "no_cpython_wrapper": True, "forceinline": True})
    compiled = numba.njit(**options, **lean)(function)
    with contextlib.suppress(*_CHANGED):
        from numba.core.types import unliteral

        typed = compiled.get_call_template
        compiled.get_call_template = lambda positional, named: typed(
            tuple(map(unliteral, positional)), named
        )
    return compiled


def cached(function: Callable[..., object], options: Mapping[str, object], key: str) -> Dispatcher:
    """A kernel whose cached code is used only under the same ``key``."""
    compiled = numba.njit(**options, **_supported(_LEAN))(function)
    with contextlib.suppress(*_CHANGED):
        compiled._cache = _keyed_cache(function, key)
    return compiled


def _supported(options: dict[str, bool]) -> dict[str, bool]:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _keyed_cache(function: Callable[..., object], key: str) -> object:
    from numba.core.caching import FunctionCache

    class TolerantCache(FunctionCache):
        def load_overload(self, signature: object, context: object) -> object:
            try:
                return super().load_overload(signature, context)
            except Exception:  # a damaged file shows up as many kinds of error
                with contextlib.suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, signature: object, result: object) -> None:
            with contextlib.suppress(OSError):  # a full disk costs the next process time, no more
                super().save_overload(signature, result)

    # Numba writes its index before the code. With the key in the files' names, an index whose code
    # was never written cannot point to the code of another release or another CPU.
    cache = TolerantCache(function)
    files = cache._cache_file
    digest = hashlib.sha256(key.encode()).hexdigest()[:16]
    cache._cache_file = type(files)(
        cache_path=cache._cache_path,
        filename_base=f"{cache._impl.filename_base}.{digest}",
        source_stamp=digest,
    )
    return cache
