"""Writing files whole or not at all, and JSON that is safe to read and write."""

import json
import math
import os
import secrets
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from markov import limits
from markov.errors import InputError
from markov.reading.files import PathLike


def write_atomically(path: PathLike, content: bytes) -> None:
    """Replace the file at `path` in one step, or leave it as it was."""
    write_together({Path(path): content})


def write_together(contents: Mapping[Path, bytes]) -> None:
    """Write all the files beside their places, and move them in only once every one is whole."""
    require_unused(contents, overwrite=True)
    drafts = {path: path.with_name(f".{secrets.token_hex(6)}.tmp") for path in contents}
    try:
        for path, draft in drafts.items():
            if path.exists() and not path.is_file():
                raise InputError(f"cannot write {path}: it is not a regular file")
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("xb") as stream:
                stream.write(contents[path])
                stream.flush()
                os.fsync(stream.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; free some space or choose another place") from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def require_unused(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, to replace results or to write where nothing can be written."""
    for path in paths:
        folder = next(own for own in path.absolute().parents if own.exists())
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"cannot write {path}: it is a folder, or {folder} is not a writable one")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; choose another place, or pass --overwrite (overwrite=True) to replace it")


def parse_json(text: str, source: PathLike) -> Any:
    """JSON in which no key repeats, since one of the two values would be dropped silently."""

    def as_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{source}: the key {repeated!r} appears twice in one object; remove one")
        return found

    try:
        return check_nesting(json.loads(text, object_pairs_hook=as_object), source)
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{source} is nested deeper than the limit of {limits.NESTING} levels") from None
    except ValueError as error:
        raise InputError(f"{source} is not valid JSON: {error}") from None


def check_nesting(tree: Any, source: PathLike) -> Any:
    """`tree`, unless its lists and tables are nested too deeply."""
    level = [tree]
    for _ in range(limits.NESTING):
        level = [
            item
            for branch in level
            for item in (branch.values() if isinstance(branch, dict) else branch if isinstance(branch, list) else ())
            if isinstance(item, dict | list)
        ]
    if level:
        raise InputError(f"{source} is nested deeper than the limit of {limits.NESTING} levels")
    return tree


def without_nan(tree: Any) -> Any:
    """`tree` in plain Python types, with None for whatever JSON cannot hold."""
    tree = tree.tolist() if hasattr(tree, "tolist") else tree
    if isinstance(tree, dict):
        return {key: without_nan(value) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [without_nan(item) for item in tree]
    return None if isinstance(tree, float) and not math.isfinite(tree) else tree
