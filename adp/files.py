"""Writing files whole or not at all, and reading JSON within limits."""

import json
import os
import secrets
from collections import Counter
from pathlib import Path
from typing import Any

from markov import limits
from markov.errors import InputError
from markov.reading.files import PathLike


def write_atomically(path: PathLike, content: bytes) -> None:
    """Replace the file at `path` in one step, or leave it as it was."""
    target = Path(path)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp") if target.name else target
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file; give a file's name")
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; free some space or choose another place") from None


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
