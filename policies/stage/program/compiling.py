"""Numba's cache on disk, where there is a place for it, and a word to the user where it is still empty."""

import functools
import logging
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from policies.stage.program import clock


def cached(function: Callable, **options: Any) -> Any:
    """`function` compiled, without the GIL. Where the cache cannot be written, each process compiles anew."""
    try:
        compiled = numba.njit(nogil=True, cache=True, **options)(function)
    except RuntimeError:
        # A read-only install with no home folder has no place for a cache.
        return numba.njit(nogil=True, **options)(function)
    # Numba has no setting for this: it lets a full disk end the call that it has just compiled.
    if save := getattr(getattr(compiled, "_cache", None), "save_overload", None):
        compiled._cache.save_overload = functools.partial(_save_if_possible, save)
    return compiled


def _save_if_possible(save: Callable, *arguments: Any) -> None:
    try:
        save(*arguments)
    except OSError as error:
        logging.getLogger("adp").warning("Compiled code could not be cached, and will be compiled again: %s", error)


class SlowToCompile:
    """A `cached` function that takes long enough to compile to say so. `what` names it for users."""

    def __init__(self, compiled: Any, what: str) -> None:
        self.compiled = compiled
        self.what = what
        self._lock = threading.Lock()
        self._helper: subprocess.Popen | None = None
        self._is_ready = False

    @functools.cached_property
    def _folder(self) -> Path | None:
        folder = self.compiled.stats.cache_path
        return None if folder is None else Path(folder)

    def _is_on_disk(self) -> bool:
        pattern = f"*{self.compiled.py_func.__qualname__}*.py{sys.version_info.major}{sys.version_info.minor}*.nbc"
        return self._folder is not None and any(self._folder.glob(pattern))

    def compile_elsewhere(self, code: str) -> bool:
        """Start a process whose `code` fills an empty cache. If it fails, the first call compiles as usual."""
        if not (self._is_ready or self._helper or self._folder is None or self._is_on_disk()):
            quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            self._helper = subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parents[3], **quiet)
        return self._helper is not None and not self._is_ready

    def _compile(self, argument_types: tuple) -> None:
        """Compile or load the code for these Numba types. No time limit counts that."""
        with clock.stopped(), self._lock:
            if not (self._is_ready or self._is_on_disk()):
                logging.getLogger("adp").warning("Compiling %s, once after installation: about 20 s.", self.what)
            if self._helper is not None:
                self._helper.wait()
            self.compiled.compile(argument_types)
            self._is_ready = True

    def __call__(self, *arguments: Any) -> Any:
        if not self._is_ready:
            self._compile(tuple(map(numba.typeof, arguments)))
        return self.compiled(*arguments)

    def address(self, argument_types: tuple) -> int:
        """That of the machine code for these Numba types, for other compiled code to call."""
        self._compile(argument_types)
        result = self.compiled.overloads[argument_types]
        return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
