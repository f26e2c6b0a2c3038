"""A disk cache of machine code, keyed on every source file that the code was compiled from.

numba's own cache looks only at the entry point's file, so it would go on running the old code of a
helper that has changed in another file. It also raises an error if its files are damaged or cannot
be written. Here any such trouble costs a compilation and nothing else.
"""

import hashlib
import math
import pickle
import re
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numba
from numba.core import caching, compiler, serialize

from gpugbs._core.errors import tell_terminal

# This is the folder that holds the package, so a module's dotted name is a path below it.
_ROOT = Path(__file__).resolve().parents[3]
# This matches "from gpugbs.a import b, c", with or without brackets, and "import gpugbs.a". Its
# groups are the parent "gpugbs.a" and the members "b, c" of the first form, and the whole name of
# the second.
_IMPORT = re.compile(r"^ *(?:from (gpugbs\S*) import (\([^)]*|.*)|import (gpugbs[\w.]*))", re.M)
_DIGEST_BYTES = 32  # the length of a SHA-256 hash
# A compilation that starts this soon after another has ended is not announced again. The time is
# chosen to span the pauses between the compilations of one job.
_QUIET_SECONDS = 5.0


@cache
def _read(module: str) -> tuple[bytes, frozenset[str]] | None:
    """Return a module's hash and the names that it imports from this package.

    An imported name may be a module or just a member of one. The text does not tell which, so both
    "gpugbs.a" and "gpugbs.a.b" are listed. If `module` has no file "module.py", return None. That
    is so for a member, and also for a folder, whose `__init__.py` is therefore not followed. So
    compiled code must take nothing from such a file.
    """
    try:
        source = _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    except OSError:
        return None
    names = set()
    for parent, members, whole in _IMPORT.findall(source.decode()):
        names |= {whole or parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", members))}
    return hashlib.sha256(source).digest(), frozenset(names)


def source_hashes(module: str) -> dict[str, bytes]:
    """Return the hashes of a module and of all that it imports from this package, at any depth."""
    hashes, waiting = {}, [module]
    while waiting:
        name = waiting.pop()
        if name not in hashes and (found := _read(name)):
            hashes[name], imports = found
            waiting += imports
    return hashes


class MachineCodeCache(caching.NullCache):
    """The cache of one function, through the interface that numba's dispatcher expects.

    There is one file for each signature, processor and version of Python. It holds the hash of the
    sources, a checksum, and the pickled code.

    The dispatcher is the object that stands for a compiled function. When it meets a new
    *signature*, which is a list of argument types, it calls `load_overload`. If that returns None,
    it compiles the function and calls `save_overload`. The checksum covers both the hash and the
    code.

    The base class is numba's cache that stores nothing, and supplies the rest of the interface.
    `tell_terminal` prints a message to standard error, but only for a user at a terminal.
    """

    # This is when the last compilation of any function ended, by `time.monotonic`.
    _last_compilation: ClassVar[float] = -math.inf

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        # The sources are hashed on import, since they may change on disk before the first call.
        hashes = sorted(source_hashes(function.__module__).items())
        self._sources = hashlib.sha256(f"{numba.__version__} {hashes}".encode()).digest()
        # numba's own cache is made only to ask it for its folder, which respects NUMBA_CACHE_DIR.
        # If no source file was found, a change could not be noticed, so nothing is cached.
        self._folder = None
        with suppress(RuntimeError, OSError):  # no folder is writable
            self._folder = Path(caching.FunctionCache(function).cache_path) if hashes else None

    def _file_name(self, signature: Any, codegen: Any) -> str:
        """Name the file for this signature and processor, which `magic_tuple` identifies.

        `codegen` is numba's code generator, and `cache_tag` names the version of Python. The name
        keeps 16 hexadecimal digits, or 64 bits, of their hash, which is ample to tell them apart.
        """
        variant = f"{signature} {codegen.magic_tuple()} {sys.implementation.cache_tag}"
        return f"{self._name}-{hashlib.sha256(variant.encode()).hexdigest()[:16]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached code for this signature, or None, which makes numba compile it.

        `context` is numba's description of the target machine. `_announce` returns None, so each
        return through it means that there is no usable code.
        """
        # As in numba's own cache, this loads what has been registered with numba so far.
        context.refresh()
        if self._folder is None:
            return self._announce("no cache folder is writable; set NUMBA_CACHE_DIR to one that is")
        try:
            stored = (self._folder / self._file_name(signature, context.codegen())).read_bytes()
        except OSError:
            return self._announce("this is its first use; later runs load it from a cache")
        sources, checksum = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES : 2 * _DIGEST_BYTES]
        code = stored[2 * _DIGEST_BYTES :]
        if checksum != hashlib.sha256(sources + code).digest():
            return self._announce("its cached copy is damaged")
        if sources != self._sources:
            return self._announce("gpugbs or numba has changed since it was cached")
        # numba's `_rebuild` undoes the `_reduce` by which `save_overload` made the code storable.
        return compiler.CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store newly compiled code. The file appears whole or not at all."""
        MachineCodeCache._last_compilation = time.monotonic()
        # Code with dynamic globals holds addresses, which are valid only in this process.
        if self._folder is None or result.library.has_dynamic_globals:
            return
        code = serialize.dumps(result._reduce())
        path = self._folder / self._file_name(signature, result.codegen)
        # The random name keeps apart processes that save the same function at once.
        temporary = path.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            checksum = hashlib.sha256(self._sources + code).digest()
            temporary.write_bytes(self._sources + checksum + code)
            temporary.replace(path)
        except OSError as error:
            tell_terminal(f"the compiled code cannot be saved in {self._folder}: {error.strerror}")
        finally:
            with suppress(OSError):
                temporary.unlink()

    def _announce(self, reason: str) -> None:
        """Tell a user at a terminal why there will be a wait, once for a series of compilations."""
        if time.monotonic() - self._last_compilation > _QUIET_SECONDS:
            tell_terminal(f"compiling the CPU code, which can take half a minute, because {reason}")
