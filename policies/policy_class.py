"""What a policy class declares, and the check of its options."""

import dataclasses
import inspect
import numbers
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fitting.family import ValueFunction
from markov.errors import InputError
from policies.policy import BasePolicy, on_problem
from policies.problem.base import BaseProblem
from policies.rule import Greedy, Rule
from policies.stage.program import clock

_PLAIN = {
    bool: (bool, "true or false"),
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    str: (str, "text"),
    type(None): (type(None), "None"),
}


class Options(dict[str, Any]):
    """The type of each option of a class. If it `is_open`, its trainer takes any other option too."""

    is_open = False

    def takes(self, name: str) -> bool:
        return self.is_open or name in self


@dataclass(frozen=True)
class PolicyClass:
    """One way to get from a problem to a policy.

    Attributes
    ----------
    train
        A function of the problem. Its keyword-only parameters are the class's options. They come from case files and
        the command line too, so their types are checked against its annotations.
    passes_on_to
        The function whose options `train` takes as `**options`.
    rule, families
        What a saved policy may hold: the way it decides, and value functions by their name in the file.
    builds_on
        An option that takes a policy or a class's name. `train` is then given a second argument, which trains a class
        by name, and a comparison offers it the policy that it has already trained.
    learns_values
        Whether its policies are greedy on an estimate of the cost-to-go, as sensitivities and penalised bounds need.
    makes_feasibility_cuts
        Whether `train` adds those itself. Other classes are given a problem with the cuts that a search has found.
    is_smooth
        Whether it decides with smooth values. A comparison then has their solver compiled meanwhile.
    outside_family
        A member of the user's own family that the policies of a registered class hold.
    load_kernels
        Compiles what else it needs for a problem. A comparison calls it while it would wait for that solver.
    """

    train: Callable[..., BasePolicy]
    passes_on_to: Callable[..., BasePolicy] | None = None
    rule: type[Rule] = Greedy
    families: Mapping[str, type[ValueFunction]] = field(default_factory=dict)
    builds_on: str = ""
    learns_values: bool = True
    makes_feasibility_cuts: bool = False
    is_smooth: bool = False
    outside_family: ValueFunction | None = None
    load_kernels: Callable[[BaseProblem], None] = lambda problem: None

    @classmethod
    def from_outside(cls, name: str, trainer: Callable[..., BasePolicy], family: ValueFunction | None) -> "PolicyClass":
        """The class that `adp.register` makes of a user's `trainer`."""
        if not callable(trainer) or not inspect.signature(trainer).parameters:
            raise InputError(f"the trainer of {name!r} must be a function of a problem, not {trainer!r:.80}")
        if not isinstance(family, ValueFunction | None):
            raise InputError(f"family must be a member of a ValueFunction class, such as its zero, not {family!r:.80}")
        return cls(_OutsideTrainer(name, trainer), learns_values=False, outside_family=family)

    @property
    def options(self) -> Options:
        """Each option's type."""
        if isinstance(self.train, _OutsideTrainer):
            return self.train.options
        return option_types(function for function in (self.train, self.passes_on_to) if function)


@dataclass(frozen=True)
class _OutsideTrainer:
    """A user's trainer, whose policies get the name of its class and the time that it took."""

    name: str
    function: Callable[..., BasePolicy]

    def __call__(self, problem: BaseProblem, **options: Any) -> BasePolicy:
        try:
            inspect.signature(self.function).bind(problem, **options)
        except TypeError as error:
            raise InputError(f"the policy {self.name!r}: {error}; pass it as an option") from None
        started = clock.now()
        with clock.without_deadline():
            policy = self.function(problem, **options)
        if not isinstance(policy, BasePolicy):
            raise InputError(f"the trainer of {self.name!r} returned {policy!r:.80}; return a Policy, as `greedy` does")
        training = dataclasses.replace(policy.training, seconds=clock.now() - started)
        return dataclasses.replace(on_problem(policy, problem), name=self.name, training=training)

    @property
    def options(self) -> Options:
        """The parameters after the problem. Only the annotations that `check_option` understands are kept."""
        try:
            signature = inspect.signature(self.function, eval_str=True)
        except NameError:
            signature = inspect.signature(self.function)
        options = Options()
        for parameter in list(signature.parameters.values())[1:]:
            if parameter.kind is parameter.VAR_KEYWORD:
                options.is_open = True
            elif parameter.kind is not parameter.VAR_POSITIONAL:
                is_plain = all(kind in _PLAIN for kind in _choices(parameter.annotation))
                options[parameter.name] = parameter.annotation if is_plain else Any
        return options


def option_types(functions: Iterable[Callable]) -> Options:
    """The annotation of each keyword-only parameter."""
    options = Options()
    for function in functions:
        annotations = typing.get_type_hints(function)
        options.update({name: annotations[name] for name in function.__kwdefaults__ or ()})
    return options


def _choices(annotation: Any) -> tuple[Any, ...]:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return typing.get_args(annotation) if is_union else (annotation,)


def _fits(value: Any, kind: Any) -> bool:
    if typing.get_origin(kind) is Sequence:
        return isinstance(value, list | tuple) and all(_fits(item, typing.get_args(kind)[0]) for item in value)
    if kind in _PLAIN:
        return isinstance(value, _PLAIN[kind][0]) and isinstance(value, bool) == (kind is bool)
    return isinstance(value, typing.get_origin(kind) or kind)


def _in_words(kind: Any) -> str:
    if typing.get_origin(kind) is Sequence:
        return f"a list, each item {_in_words(typing.get_args(kind)[0])}"
    if typing.get_origin(kind) is Callable:
        return "a function"
    return _PLAIN[kind][1] if kind in _PLAIN else f"a {kind.__name__.removeprefix('Base')}"


def check_option(name: str, value: Any, annotation: Any) -> None:
    if annotation is not Any and not any(_fits(value, kind) for kind in _choices(annotation)):
        raise InputError(f"{name} must be {' or '.join(map(_in_words, _choices(annotation)))}, not {value!r:.80}")
