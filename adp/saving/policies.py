"""Policies on disk. docs/file-formats.md describes the format."""

import dataclasses
from typing import Any

import jax
import numpy as np

from adp.model.problem import Problem
from adp.policy import Policy
from adp.saving.archive import expect, indices, opened_archive, shaped, write_archive
from adp.saving.problems import Tree, decode_definition, encode_definition
from adp.training.baselines import lookahead_rule
from adp.training.log import Gap, Training
from fitting.family import ValueFunction, check_stack
from fitting.grid import Grid
from fitting.neural import Neural
from fitting.planes import Cuts, Planes
from fitting.quadratic import Quadratic
from markov.errors import InputError
from markov.reading.files import PathLike
from policies.greedy import Greedy, Rule
from policies.lookahead import Lookahead
from policies.schedule import Schedule
from policies.stage.solve import choose_backend

FORMAT, VERSION = "jax-adp policy", 1
_FAMILIES: dict[str, type[ValueFunction]] = {
    "planes": Planes,
    "cuts": Cuts,
    "grid": Grid,
    "quadratic": Quadratic,
    "neural": Neural,
}


def save_policy(policy: Policy, path: PathLike) -> None:
    trials = policy._trials
    parents = [int(policy.problem._compiled.graph._branchings.groups[group].parents[0]) for group in trials]
    write_archive(
        path,
        {
            "format": FORMAT,
            "version": VERSION,
            "name": policy.name,
            "problem": encode_definition(policy.problem._definition),
            "training": dataclasses.asdict(policy.training),
            "rule": _encode_rule(policy._rule),
            "trial_nodes": np.repeat(np.array(parents, dtype=int), [len(states) for states in trials.values()]),
            "trial_states": np.vstack([np.empty((0, policy.problem.program.n_states)), *trials.values()]),
        },
    )


def load_policy(path: PathLike, problem: Problem | None = None, *, family: ValueFunction | None = None) -> Policy:
    """Read a saved policy, which carries its own problem.

    Parameters
    ----------
    problem
        If given, the policy must have been trained on this one.
    family
        For a family of your own, any member of it, such as its `zero`.
    """
    with opened_archive(path, FORMAT, VERSION) as tree:
        own = Problem._of(decode_definition(tree["problem"]))
        graph, nodes = own._compiled.graph, tree["trial_nodes"]
        states = shaped(tree["trial_states"], (len(nodes), own.program.n_states), "the trial states")
        groups = indices(
            graph._branchings.group[indices(nodes, graph.n_nodes, "the trials")], graph.n_nodes, "the trials"
        )
        trials = {group: states[groups == group] for group in dict.fromkeys(groups.tolist())}
        policy = Policy(
            own, str(tree["name"]), _decode_training(tree["training"]), _decode_rule(tree["rule"], own, family), trials
        )
    return policy if problem is None else policy._on(problem)


def _decode_training(tree: Tree) -> Training:
    gap = tree["gap"] and Gap(**{key: value + 0 for key, value in tree["gap"].items()})
    training = dataclasses.replace(Training(**tree), gap=gap)
    numbers = (training.predicted, training.bound, training.guarantee, training.seconds)
    counts = (training.iterations, training.stage_solves, training.fallbacks, training.seed)
    expect(all(isinstance(number, float | None) for number in numbers) and training.seconds >= 0, "the training log")
    expect(all(type(count) is int and count >= 0 for count in counts), "the training log")
    shaped(training.progress, (len(training.progress), 2), "the training log")
    return training


def _encode_rule(rule: Rule) -> Tree:
    tree: Tree = {"values": _encode_values(rule.values)}
    if isinstance(rule, Lookahead):
        return tree | {"kind": "lookahead", "horizon": rule.horizon}
    if isinstance(rule, Schedule):
        plan = _encode_rule(rule.plan) if isinstance(rule.plan, Greedy) else rule.plan
        return tree | {"kind": "schedule", "held": rule.held, "plan": plan}
    assert isinstance(rule, Greedy)
    return tree | {"kind": "greedy", "backend": rule.backend}


def _decode_rule(tree: Tree, problem: Problem, family: ValueFunction | None) -> Any:
    program, n_nodes = problem.program, problem._compiled.graph.n_nodes
    values = _decode_values(tree["values"], family)
    check_stack(values, n_nodes, program.n_states)
    if tree["kind"] == "lookahead":
        return lookahead_rule(problem._compiled, values, tree["horizon"])
    if tree["kind"] == "schedule":
        plan = tree["plan"]
        plan = (
            _decode_rule(plan, problem, family)
            if isinstance(plan, dict)
            else shaped(plan, (n_nodes, program.n_states), "the plan")
        )
        expect(isinstance(plan, Greedy | np.ndarray) and tree["held"].ndim == 1, "the plan")
        return Schedule(program, values, indices(tree["held"], program.n_states, "the held states"), plan)
    expect(tree["kind"] == "greedy", "the kind of policy")
    choose_backend(program, values, tree["backend"])
    return Greedy(program, values, tree["backend"])


def _encode_values(values: ValueFunction) -> Tree:
    for name, family in _FAMILIES.items():
        if type(values) is family:
            fields = {field.name: getattr(values, field.name) for field in dataclasses.fields(values)}
            return {"family": name, "fields": fields}
    return {"family": "own", "class": type(values).__name__, "leaves": list(map(np.asarray, jax.tree.leaves(values)))}


def _decode_values(tree: Tree, family: ValueFunction | None) -> ValueFunction:
    if tree["family"] != "own":
        fields = {name: tuple(own) if isinstance(own, list) else own for name, own in tree["fields"].items()}
        return _FAMILIES[tree["family"]](**fields)
    if type(family).__name__ != tree["class"]:
        raise InputError(f"this policy holds the family {tree['class']!r:.60}; pass a member of it as `family`")
    return jax.tree.unflatten(jax.tree.structure(family), tree["leaves"])
