"""Policies on disk. docs/reference/file-formats.md describes the format."""

import dataclasses
import warnings

import jax
import numpy as np

from adp.formats.reading import PathLike
from adp.formats.saved.archive import opened_archive, write_archive
from adp.formats.saved.problems import Tree, decode_definition, encode_definition
from adp.model.problem import Problem
from fitting.family import ValueFunction, check_stack
from fitting.planes import Planes
from markov.consistency import expect, indices, shaped
from markov.errors import InputError
from policies.classes.lookup import policy_class
from policies.classes.table import CLASSES, class_names
from policies.policy import BasePolicy, PartialBatch
from policies.problem.base import problem_of
from policies.problem.compiled import Compiled
from policies.rule import Greedy, Rule
from policies.work.record import Gap, Training

FORMAT, VERSION = "jax-adp policy", 3


def _families() -> dict[str, type[ValueFunction]]:
    return {"planes": Planes} | {key: family for name in CLASSES for key, family in policy_class(name).families.items()}


def save_policy(policy: BasePolicy, path: PathLike) -> None:
    trials, unfinished = policy._trials, policy._unfinished
    parents = [int(policy.problem._compiled.topology.node_groups.groups[group].parents[0]) for group in trials]
    definition = policy.problem._compiled.original
    dates = None if definition.dates is None else definition.dates.astype(np.int64)
    for name in {name for source, name, _ in definition.graph.laws if not source.has_name}:
        message = (
            f"the distribution of {name!r} is not one of SciPy's named ones, so it is saved as a table of quantiles"
        )
        warnings.warn(message, stacklevel=3)
    write_archive(
        path,
        {
            "format": FORMAT,
            "version": VERSION,
            "name": policy.name,
            "problem": encode_definition(definition) | {"dates": dates},
            "fences": list(policy.problem._compiled.feasibility_cuts.items()),
            "training": dataclasses.asdict(policy.training),
            "rule": _encode_rule(policy._rule),
            "trial_nodes": np.repeat(np.array(parents, dtype=int), [len(states) for states in trials.values()]),
            "trial_states": np.vstack([np.empty((0, policy.problem.program.n_states)), *trials.values()]),
            "unfinished": unfinished and dict(zip(unfinished._fields, unfinished)),
        },
    )


def read_policy(path: PathLike, family: ValueFunction | None) -> BasePolicy:
    """The policy in a file, with the problem that it carries. `family` is a member of any family of the user's own."""
    with opened_archive(path, FORMAT, VERSION) as tree:
        if family is None and tree["rule"]["values"]["family"] == "own" and tree["name"] in class_names():
            family = policy_class(tree["name"]).outside_family
        problem = problem_of(Problem, decode_definition(tree["problem"]))
        if feasibility_cuts := dict(tree.get("fences", ())):
            width = len(problem._compiled.initial) + len(problem._compiled.definition.design) + 1
            indices(np.array(list(feasibility_cuts)), problem._compiled.graph.n_nodes, "the feasibility cuts")
            problem = problem_of(
                Problem,
                problem._compiled.original,
                None,
                {
                    node: shaped(rows, (len(rows), width), "the feasibility cuts")
                    for node, rows in feasibility_cuts.items()
                },
            )
        graph, nodes = problem._compiled.graph, tree["trial_nodes"]
        states = shaped(tree["trial_states"], (len(nodes), problem.program.n_states), "the trial states")
        groups = indices(
            graph._topology.node_groups.group[indices(nodes, graph.n_nodes, "the trials")], graph.n_nodes, "the trials"
        )
        trials = {group: states[groups == group] for group in dict.fromkeys(groups.tolist())}
        policy = BasePolicy(
            problem,
            str(tree["name"]),
            _decode_training(tree["training"], tree["version"]),
            _decode_rule(tree["rule"], problem._compiled, family),
            trials,
        )
        if tree.get("unfinished") is not None:
            policy = dataclasses.replace(policy, _unfinished=_decode_unfinished(tree["unfinished"], policy))
    return policy


def _decode_unfinished(tree: Tree, policy: BasePolicy) -> PartialBatch:
    unfinished, compiled, what = PartialBatch(**tree), policy.problem._compiled, "the unfinished batch"
    expect(type(unfinished.iterations) is int and 0 < unfinished.iterations < len(policy.training.progress), what)
    n_cuts = shaped(unfinished.n_cuts, (compiled.graph.n_nodes,), what)
    n_trials = shaped(unfinished.n_trials, (len(compiled.topology.node_groups.groups),), what)
    expect(isinstance(policy.values, Planes) and n_cuts.dtype.kind == n_trials.dtype.kind == "i", what)
    expect(((n_cuts >= 1) & (n_cuts <= policy.values.count)).all() and n_trials.min() >= 0, what)  # type: ignore[attr-defined]
    return unfinished


def _decode_training(tree: Tree, version: int) -> Training:
    gap = tree["gap"] and Gap(**{key: value + 0 for key, value in tree["gap"].items()})
    training = dataclasses.replace(Training(**tree), gap=gap)
    numbers = (training.predicted, training.bound, training.guarantee, training.seconds)
    counts = (training.iterations, training.stage_solves, training.fallbacks, training.seed)
    expect(all(isinstance(number, float | None) for number in numbers) and training.seconds >= 0, "the training log")
    expect(all(type(count) is int and count >= 0 for count in counts), "the training log")
    shaped(training.progress, (len(training.progress), 2), "the training log")
    expect(isinstance(training.variant, str), "the training log")
    if version == 2 and training.bound is not None:
        return dataclasses.replace(training, progress=_without_interpolation(training.progress))
    return training


def _without_interpolation(progress: np.ndarray) -> np.ndarray:
    """Version 2 gave a batch's rows one time, and interpolated all but the last. They now repeat the row before them.

    Its first iteration was always a batch of its own, so there is such a row.
    """
    is_computed = np.diff(progress[:, 0], append=np.inf) != 0
    return progress[np.maximum.accumulate(np.where(is_computed, np.arange(len(progress)), 0))]


def saved_rule(policy: BasePolicy) -> Tree | None:
    """All that a file holds of how `policy` decides; None if it cannot be saved."""
    try:
        return _encode_rule(policy._rule) | {"fences": list(policy.problem._compiled.feasibility_cuts.items())}
    except InputError:
        return None


def _encode_rule(rule: Rule) -> Tree:
    fields = {key: _encode_rule(field) if hasattr(field, "decide") else field for key, field in rule.saved().items()}
    return {"values": _encode_values(rule.values), "kind": rule.kind} | fields


def _decode_rule(tree: Tree, compiled: Compiled, family: ValueFunction | None) -> Rule:
    values = _decode_values(tree["values"], family)
    check_stack(values, compiled.graph.n_nodes, len(compiled.initial))
    known: list[type[Rule]] = [Greedy, *(policy_class(name).rule for name in CLASSES)]
    rules = {rule.kind: rule for rule in known}
    expect(tree["kind"] in rules, "the kind of policy")
    inner = {
        key: _decode_rule(field, compiled, family)
        for key, field in tree.items()
        if isinstance(field, dict) and "kind" in field
    }
    return rules[tree["kind"]].restored(compiled, values, tree | inner)


def _encode_values(values: ValueFunction) -> Tree:
    for name, family in _families().items():
        if type(values) is family:
            fields = {field.name: getattr(values, field.name) for field in dataclasses.fields(values)}
            # A function only guides the fit, and no file carries code.
            return {"family": name, "fields": {key: field for key, field in fields.items() if not callable(field)}}
    return {"family": "own", "class": type(values).__name__, "leaves": list(map(np.asarray, jax.tree.leaves(values)))}


def _decode_values(tree: Tree, family: ValueFunction | None) -> ValueFunction:
    if tree["family"] != "own":
        fields = {name: tuple(field) if isinstance(field, list) else field for name, field in tree["fields"].items()}
        return _families()[tree["family"]](**fields)
    if type(family).__name__ != tree["class"]:
        raise InputError(f"this policy holds the family {tree['class']!r:.60}; pass a member of it as `family`")
    return jax.tree.unflatten(jax.tree.structure(family), tree["leaves"])
