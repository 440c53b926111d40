"""Compiled kernels on disk. Whatever is wrong with that copy costs a compilation, and never the run.

Numba's own cache raises on a damaged file or a full disk, and misses an edit to anything but the kernel's own
file. It has no public way to change that, so this extends its classes, and does without them if they change.
"""

from __future__ import annotations

import hashlib
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

_PACKAGES = ("waveforms", "calibrations", "hardware")
# Parsing the sources would slow every start.
_IMPORT = re.compile(r"^(?:from|import) ([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


def keep_on_disk(compiled: Any, function: Callable[..., Any]) -> None:
    """Give the dispatcher of a `function` a cache, if any folder can be written."""
    with suppress(Exception):
        compiled._cache = _Cache(function)


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(
            self.cache_path, self._impl.filename_base, source_digest(function.__module__)
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load a kernel without first importing the whole compiler.

        Numba would, and that takes longer than a build.
        """
        # Unpickling answers damage with errors of many unrelated types.
        with suppress(Exception):
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


class _CheckedFiles(IndexDataCacheFile):
    """Machine code is run only if its checksum is right, for this signature and these sources.

    The index is written before the code, so after a failed write it may name the code of older sources.
    """

    def save(self, key: Any, data: Any) -> None:
        code = dumps(data)
        super().save(key, (self._checksum(key, code), code))

    def load(self, key: Any) -> Any:
        checksum, code = super().load(key) or (None, b"")
        return pickle.loads(code) if checksum == self._checksum(key, code) else None

    def _checksum(self, key: Any, code: bytes) -> bytes:
        return hashlib.sha256(repr((self._source_stamp, key)).encode() + code).digest()

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return dict(super()._load_index())
        return {}


def source_digest(module: str) -> str:
    """A hash of a module, and of all that it imports from this project, however indirectly."""
    packages, sources, waiting = {*_PACKAGES, module.partition(".")[0]}, {}, [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and name.partition(".")[0] in packages:
            sources[name], imported = _read(name)
            waiting += imported
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()


@cache
def _read(module: str) -> tuple[bytes, tuple[str, ...]]:
    """A module's source and what it may import. Both are empty for a name that is no module."""
    package, *inner = module.split(".")
    if package not in sys.modules:
        return b"", ()
    top = Path(str(sys.modules[package].__file__))
    place = top.parent.joinpath(*inner)
    for path in (place / "__init__.py", place.with_suffix(".py")) if inner else (top,):
        if path.is_file():
            source = path.read_bytes()
            return source, tuple(_imports(source.decode()))
    return b"", ()


def _imports(source: str) -> Iterator[str]:
    for module, names in _IMPORT.findall(source):
        yield module
        yield from (f"{module}.{name}" for name in re.findall(r"\w+", names))
