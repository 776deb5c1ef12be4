"""The one way past a public object's private names."""

from typing import Protocol, TypeVar

Insides = TypeVar("Insides", covariant=True)


class HasInside(Protocol[Insides]):
    @property
    def _inside(self) -> Insides: ...


def inside(public: HasInside[Insides]) -> Insides:
    """What our own code needs of a `Graph`, `Problem`, `Policy`, `State`, `StageProgram` or `StageBuilder`.

    Every plain name on those is promised to users for good. Names behind this door may change.
    """
    return public._inside
