"""What was released keeps working: things may be added, and nothing removed or changed."""

import json

import pytest
import surface


def broken(released, now, place):
    """The ways in which `now` fails a program that was written against `released`."""
    if not isinstance(released, dict) or not isinstance(now, dict):
        gained_a_default = _is_required(released) and str(now).startswith(released.removesuffix("required"))
        return [] if released == now or gained_a_default else [f"{place} was {released!r}, and is {now!r}"]
    found = [f"{place} {key} is gone" for key in released.keys() - now.keys()]
    found += [f"{place} {key} is new, and required" for key in now.keys() - released.keys() if _is_required(now[key])]
    return found + [
        fault for key in released if key in now for fault in broken(released[key], now[key], f"{place} {key}")
    ]


def _is_required(entry):
    return isinstance(entry, str) and entry.endswith("required")


@pytest.mark.slow
@pytest.mark.parametrize("part", surface.PARTS)
@pytest.mark.parametrize("sample", sorted(surface.SAMPLES.glob("surface-*.json")), ids=lambda path: path.stem)
def test_the_released_surface_holds(sample, part):
    assert broken(json.loads(sample.read_text())[part], surface.PARTS[part](), part) == []


@pytest.mark.parametrize(
    ("function", "n_breaks"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, 0),
        (lambda a, b=2: 0, 1),
        (lambda a, c=2, b=1: 0, 1),
        (lambda a: 0, 1),
        (lambda a, b=1, *, d: 0, 1),
    ],
)
def test_the_pin_lets_a_function_grow_but_not_change(function, n_breaks):
    assert len(broken(surface.signature(lambda a, b=1: 0), surface.signature(function), "f")) == n_breaks
