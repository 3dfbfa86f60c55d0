"""The one way to compile a kernel with Numba. Importing this module loads Numba.

It relies on private parts of Numba, so pyproject.toml admits only the versions that have been tried.
"""

import hashlib
import pickle
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Lock
from types import ModuleType
from typing import Any, TypeVar, cast, overload

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime.nrt import rtsys
from numba.extending import intrinsic

from lowrank_cli.runtime.interruption import uninterrupted

F = TypeVar("F", bound=Callable[..., Any])
_BARE: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_digests: dict[str, str] = {}  # by module, of all that its kernels are compiled from


@overload
def compiled(function: F, /) -> F: ...
@overload
def compiled(*, allocates: bool) -> Callable[[F], F]: ...
def compiled(function: Any = None, /, *, allocates: bool = True) -> Any:
    """A kernel that releases the GIL and is cached on disk.

    Arithmetic is IEEE's, in the order written. Nothing checks an index or a divisor.
    The cache lies beside the source, or else in the user's cache folder, or else nowhere.
    A kernel that makes and returns no array is quicker if it says so: it then counts no references.
    """
    if function is None:
        return lambda function: _kernel(function, {} if allocates else {"_nrt": False})
    return _kernel(function, {})


def _kernel(function: F, options: dict[str, Any]) -> F:
    # Numba looks for changes in the kernel's own file only. The name of the cache covers the rest.
    function.__qualname__ += "_" + _digest(function)
    kernel = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        with suppress(RuntimeError):  # no folder is writable
            kernel.enable_caching()
            kernel._cache.__class__, kernel._cache._cache_file.__class__ = _QuickCache, _CheckedFiles
    return cast(F, kernel)


class _QuickCache(FunctionCache):
    """Numba's own first imports all that it could compile, and SciPy. Machine code needs only the runtime."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)  # type: ignore[no-untyped-call]

    def save_overload(self, sig: Any, data: Any) -> None:
        with uninterrupted(), suppress(OSError):  # the kernel is in memory, and the next run compiles again
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


class _CheckedFiles(IndexDataCacheFile):
    """Takes a damaged file for an absent one, so that it is compiled and written again.

    Numba writes the index before the code. A failure between the two leaves the index pointing at
    older code, so the checksum also covers what the code was compiled from.
    """

    def save(self, key: Any, data: Any) -> None:
        code = self._dump(data)  # type: ignore[no-untyped-call]
        super().save(key, (self._checksum(key, code), code))  # type: ignore[no-untyped-call]

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            checksum, code = super().load(key)  # type: ignore[no-untyped-call]
            if checksum == self._checksum(key, code):
                return pickle.loads(code)
        return None

    def _load_index(self) -> Any:
        with suppress(Exception):
            return super()._load_index()  # type: ignore[no-untyped-call]
        return {}

    def _checksum(self, key: Any, code: bytes) -> int:
        return zlib.crc32(code, zlib.crc32(repr((key, self._source_stamp, self._version)).encode()))


def inlined(function: F) -> F:
    """A part of a kernel, compiled into each kernel that calls it. It cannot allocate or return an array.

    That spares it the counting of references, which would cost more than a small function's work.
    """
    _digest(function)
    return cast(F, numba.njit(error_model="numpy", forceinline=True, **_BARE)(function))


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """An operation for kernels that writes its own LLVM instructions: a Numba intrinsic."""
    _digest(definition)
    return cast(Callable[..., Any], intrinsic(prefer_literal=True)(definition))


def _digest(function: Callable[..., Any]) -> str:
    """Of the constants in the function's module, and of the modules whose kernels that imports."""
    module, digest = function.__module__, hashlib.sha256()
    for name, value in function.__globals__.items():
        if isinstance(value, int | float | np.number | np.ndarray):
            digest.update(name.encode() + np.asarray(value).astype(str).tobytes())
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        if home != module and home in _digests:
            digest.update(_digests[home].encode())
    source = b""
    with suppress(OSError, KeyError, TypeError, AttributeError):  # without a file there is no cache either
        source = Path(cast(str, sys.modules[module].__file__)).read_bytes()
    _digests[module] = hashlib.sha256(digest.digest() + source).hexdigest()
    return digest.hexdigest()[:8]


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce, self._once = announce, Lock()

    def on_start(self, event: Any) -> None:
        if self._once.acquire(blocking=False):
            self._announce()

    def on_end(self, event: Any) -> None:
        pass


@contextmanager
def announcing(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once, as soon as any thread has to compile a kernel that is not in the cache."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield
