"""Keep compiled kernels on disk, and load one only if compiling would give the same code.

Numba's own cache watches the kernel's file alone, although the machine code also holds the
functions that the kernel calls, the values of their global constants and the compiler's options.
It also trusts its files, and raises if it cannot write them. Here each entry is stored with a
checksum of itself and of all those inputs, and any trouble with the files only costs a compilation.
"""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numba.extending import is_jitted

# Numba has its own versions of these packages' functions, so their Python code does not matter.
_BUILT_IN = {"numba", "numpy", *sys.stdlib_module_names}


class CheckedCache(FunctionCache):
    """Numba's disk cache of one kernel, with a checksum on each entry.

    The constructor raises if there is no folder to write to.
    """

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        self._kernel = kernel

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the kernel compiled for these argument types, or None if it must be compiled."""
        target_context.refresh()
        with suppress(Exception):  # unpickling a damaged file can raise anything
            key = self._index_key(sig, target_context.codegen())
            checksum, code = self._cache_file.load(key)
            if checksum == self._checksum(key, code):
                return self._impl.rebuild(target_context, pickle.loads(code))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store a compiled kernel if the disk allows."""
        with suppress(Exception):
            if not self._impl.check_cachable(data):
                return
            self._impl.locator.ensure_cache_path()
            key, code = self._index_key(sig, data.codegen), dumps(self._impl.reduce(data))
            entry = self._checksum(key, code), code
            try:
                self._cache_file.save(key, entry)
            except Exception:
                self._cache_file.flush()  # replace the index, which may be damaged
                self._cache_file.save(key, entry)

    def _checksum(self, key: Any, code: bytes) -> bytes:
        # Numba writes the index before the entry, so after a failed write the index can point at
        # the code for other inputs or argument types. The checksum therefore covers both.
        settings = [getattr(numba.config, name) for name in ("OPT", "BOUNDSCHECK")]
        versions = numba.__version__, np.__version__
        inputs = [key, settings, versions, *_fingerprint(self._kernel, (), set())]
        return hashlib.sha256(repr(inputs).encode() + code).digest()


def _fingerprint(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[Any]:
    """Yield the parts of a value that affect compiled code, each with the same repr in any process.

    `names` are the global and attribute names in the code that uses the value. Only those members
    of a module or a class are followed. `seen` holds what has been visited, and so ends recursion.
    """
    if is_jitted(value):
        yield sorted(value.locals.items())
        yield from _fingerprint(sorted(value.targetoptions.items()), (), seen)
        yield from _fingerprint(value.py_func, (), seen)
    elif isinstance(value, ModuleType | type | FunctionType):
        module_name = value.__name__ if isinstance(value, ModuleType) else value.__module__
        yield module_name, getattr(value, "__qualname__", ""), getattr(value, "_fields", ())
        visit = value if isinstance(value, FunctionType) else (value, names)
        if visit not in seen and module_name.partition(".")[0] not in _BUILT_IN:
            seen.add(visit)
            yield from _fingerprint_members(value, names, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_exceptiontable
        yield from _fingerprint(value.co_consts, (), seen)
    elif isinstance(value, tuple | list | set | frozenset):
        yield type(value).__name__, getattr(value, "_fields", ()), len(value)
        for item in value if isinstance(value, tuple | list) else sorted(value, key=repr):
            yield from _fingerprint(item, names, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.strides, hashlib.sha256(value.tobytes()).digest()
    else:
        # A repr with an address differs between processes, which only costs a compilation.
        yield repr(value)


def _fingerprint_members(owner: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[Any]:
    """Fingerprint a function's code and all that it reads, or a module's or class's `names`."""
    if isinstance(owner, FunctionType):
        names, members = _used_names(owner.__code__), owner.__globals__
        enclosed = [cell.cell_contents for cell in owner.__closure__ or ()]
        keywords = sorted((owner.__kwdefaults__ or {}).items())
        parts = [owner.__code__, owner.__defaults__, keywords, enclosed]
        yield from _fingerprint(parts, names, seen)
    else:
        members = {name: getattr(owner, name) for name in names if hasattr(owner, name)}
    used = [(name, members[name]) for name in names if name in members]
    yield from _fingerprint(used, names, seen)


def _used_names(code: CodeType) -> tuple[str, ...]:
    """Return the global names and attributes in some code, and in the functions defined in it."""
    inner = (name for part in code.co_consts if inspect.iscode(part) for name in _used_names(part))
    return tuple(sorted({*code.co_names, *inner}))
