"""Functions that a higher layer hands down, for public calls such as `Policy.save` that start below their work.

`adp/__init__.py` lists them all. Each is loaded on first use, so that importing stays instant.
"""

import os
import pkgutil
from collections.abc import Callable
from typing import Any

PathLike = str | os.PathLike[str]
"""A file, which only `adp.formats` opens."""

_ADDRESSES: dict[str, str] = {}


def hand_down(**addresses: str) -> None:
    """Offer functions by name, each as "module:function"."""
    _ADDRESSES.update(addresses)


def handed(name: str) -> Callable[..., Any]:
    return pkgutil.resolve_name(_ADDRESSES[name])
