"""What a back end must provide, the back ends that exist, and the table in which callers look them up.

To add a back end, write a subclass of `Backend` and enter an instance in `BACKENDS`. A solver that works on NumPy
arrays subclasses `HostBackend`, which supplies the calls from JAX.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import jax
import numpy as np

from fitting.additive import Additive
from fitting.closed_form import ClosedForm, closed_form, has_closed_form
from fitting.family import ValueFunction
from fitting.planes import Planes
from policies.stage.backends import chunks, custom_call, in_jax, linear, segments, smooth
from policies.stage.backends.library.warm_starts import WarmStarts
from policies.stage.program.scaled import Program
from policies.stage.subproblems.batch import (
    CutTable,
    ScaledSolutions,
    Status,
    Subproblems,
    Turn,
    as_fallback,
    select,
    store,
)


class Backend(ABC):
    """A method of solving batches of subproblems.

    In every method, `subproblems.node` indexes `stack`, a stack of cost-to-go functions: cuts (`Planes`) or a smooth
    family. Every solution must have passed the certificate, or else have a status that says why not.

    Attributes
    ----------
    name
        What users pass as `backend`.
    can_smooth
        Whether `solve_traced` accepts a positive barrier weight.
    """

    name: ClassVar[str]
    can_smooth: ClassVar[bool] = False

    @abstractmethod
    def refusal(self, program: Program, value: ValueFunction) -> str | None:
        """Why this back end does not apply to `program` under `value`, as a message for users; None if it does."""

    @abstractmethod
    def solve(
        self,
        program: Program,
        stack: ValueFunction,
        subproblems: Subproblems,
        warm_starts: WarmStarts | None = None,
        breaks_ties: bool = True,
    ) -> ScaledSolutions:
        """Solve from NumPy. `warm_starts` holds bases from earlier batches, and `breaks_ties` asks for the tie rule."""

    @abstractmethod
    def solve_traced(
        self, program: Program, stack: ValueFunction, subproblems: Subproblems, barrier: float
    ) -> ScaledSolutions:
        """Solve under JAX tracing, with this scaled `barrier` weight. The caller attaches the derivatives."""

    def cold_start(self, program: Program, stack: ValueFunction) -> tuple:
        """The first `warm_start` of a sequence of traced batches. Most back ends carry nothing."""
        return ()

    def solve_in_turn(
        self, program: Program, stack: ValueFunction, subproblems: Subproblems, barrier: float, turn: Turn
    ) -> tuple[ScaledSolutions, tuple]:
        """`solve_traced` as one batch of a sequence. Also returns the `warm_start` for the next."""
        return self.solve_traced(program, stack, subproblems, barrier), turn.warm_start


class HostBackend(Backend):
    """A back end that runs outside JAX, which reaches it by callbacks. It supplies one solver for each kind of value.

    Both solvers get contiguous, writable arrays in which the subproblems of one node are adjacent.
    """

    @property
    def solve_with_cuts(self) -> linear.CutSolver:
        """The function that solves a batch under cuts, and so also under additive values. HiGHS's takes any stage."""
        return linear.by_highs

    @abstractmethod
    def solve_smooth(
        self,
        program: Program,
        form: ClosedForm,
        subproblems: Subproblems,
        warm_starts: WarmStarts | None,
        breaks_ties: bool,
    ) -> ScaledSolutions:
        """Solve a batch under the smooth values in `form`, which is scaled and `filled`."""

    def solve(
        self,
        program: Program,
        stack: ValueFunction,
        subproblems: Subproblems,
        warm_starts: WarmStarts | None = None,
        breaks_ties: bool = True,
    ) -> ScaledSolutions:
        if isinstance(stack, Planes):
            table = CutTable.of(stack)
            return linear.solve_in_order(program, table, subproblems, self.solve_with_cuts, warm_starts, breaks_ties)
        if isinstance(stack, Additive):
            return segments.solve(program, stack, subproblems, self.solve_with_cuts, warm_starts, breaks_ties)
        if not has_closed_form(stack):
            # Only JAX can differentiate a user's family.
            return chunks.by_newton(program, stack, subproblems, self.solve_smooth)
        nodes, members = np.unique(subproblems.node, return_inverse=True)
        stack_in_use = jax.tree.map(lambda leaf: np.asarray(leaf)[nodes], stack)
        form = closed_form(stack_in_use, program.n_states).in_units(program.state_scale, program.scales.cost)
        renumbered = subproblems._replace(node=members)
        return smooth.solve_smooth(program, form, renumbered, self.solve_smooth, warm_starts, breaks_ties)

    def solve_traced(
        self, program: Program, stack: ValueFunction, subproblems: Subproblems, barrier: float
    ) -> ScaledSolutions:
        if isinstance(stack, Planes):
            return in_jax.cuts_on_host(program, stack, subproblems, self.solve_with_cuts)
        if isinstance(stack, Additive):
            return in_jax.segments_on_host(program, stack, subproblems, self.solve_with_cuts)
        return in_jax.smooth_on_host(program, stack, subproblems, self.solve_smooth)


class Simplex(HostBackend):
    """Our dense dual simplex, followed by reduced gradients under a smooth value. It needs linear stage costs."""

    name = "simplex"

    @property
    def solve_with_cuts(self) -> linear.CutSolver:
        return linear.by_simplex

    def cold_start(self, program: Program, stack: ValueFunction) -> tuple:
        return custom_call.cold_start(program, stack) if custom_call.applies(stack) else ()

    def solve_in_turn(
        self, program: Program, stack: ValueFunction, subproblems: Subproblems, barrier: float, turn: Turn
    ) -> tuple[ScaledSolutions, tuple]:
        if custom_call.applies(stack):
            return custom_call.solve(program, stack, subproblems, turn)
        return super().solve_in_turn(program, stack, subproblems, barrier, turn)

    def refusal(self, program: Program, value: ValueFunction) -> str | None:
        if message := _refuse_integers_and_cones(program, value):
            return message
        if not program.is_linear:
            return f"the back end {self.name!r} needs a stage with linear costs; use 'interior' or 'highs'"
        return None

    def solve_smooth(
        self,
        program: Program,
        form: ClosedForm,
        subproblems: Subproblems,
        warm_starts: WarmStarts | None,
        breaks_ties: bool,
    ) -> ScaledSolutions:
        return smooth.by_simplex(program, form, subproblems, warm_starts, breaks_ties)


class SparseSimplex(Simplex):
    """Our dual simplex on sparse factors, for large linear stages under cuts, and for any under additive values."""

    name = "sparse"

    @property
    def solve_with_cuts(self) -> linear.CutSolver:
        return linear.by_sparse_simplex

    # JAX reaches it by a callback, whose cost is small beside a large stage's.
    cold_start = Backend.cold_start
    solve_in_turn = Backend.solve_in_turn

    def refusal(self, program: Program, value: ValueFunction) -> str | None:
        if not is_piecewise_linear(value):
            return "the back end 'sparse' needs cuts or an additive value; use 'simplex' or 'highs'"
        return super().refusal(program, value)


class Highs(HostBackend):
    """HiGHS from warm starts. It accepts any stage, and passes to Clarabel what HiGHS cannot solve or is slow at."""

    name = "highs"

    def refusal(self, program: Program, value: ValueFunction) -> str | None:
        return _refuse_nonlinear_integers(program, value)

    def solve_smooth(
        self,
        program: Program,
        form: ClosedForm,
        subproblems: Subproblems,
        warm_starts: WarmStarts | None,
        breaks_ties: bool,
    ) -> ScaledSolutions:
        if program.is_linear and program.n_states <= smooth.DECOMPOSED_STATES:
            return smooth.by_decomposition(program, form, subproblems, warm_starts, breaks_ties)
        return smooth.by_clarabel(program, form, subproblems)


class Clarabel(HostBackend):
    """Clarabel's conic interior-point method, one subproblem at a time: the fallback under a smooth value."""

    name = "clarabel"

    def refusal(self, program: Program, value: ValueFunction) -> str | None:
        if is_piecewise_linear(value):
            return "the back end 'clarabel' needs a smooth value; use 'highs', which calls Clarabel where it must"
        return _refuse_nonlinear_integers(program, value)

    def solve_smooth(
        self,
        program: Program,
        form: ClosedForm,
        subproblems: Subproblems,
        warm_starts: WarmStarts | None,
        breaks_ties: bool,
    ) -> ScaledSolutions:
        return smooth.by_clarabel(program, form, subproblems)


class Interior(Backend):
    """Our predictor-corrector interior-point method, in pure JAX. It alone can stop on the central path."""

    name = "interior"
    can_smooth = True

    def refusal(self, program: Program, value: ValueFunction) -> str | None:
        if isinstance(value, Additive):
            return "an additive value takes neither the back end 'interior' nor smoothing; leave those options out"
        return _refuse_integers_and_cones(program, value)

    def solve(
        self,
        program: Program,
        stack: ValueFunction,
        subproblems: Subproblems,
        warm_starts: WarmStarts | None = None,
        breaks_ties: bool = True,
    ) -> ScaledSolutions:
        solutions = chunks.by_interior(program, stack, subproblems)
        if isinstance(stack, Planes):
            # Under cuts, the compiled function has its fallback inside.
            return solutions
        failed = np.flatnonzero(solutions.status != Status.SOLVED)
        if failed.size:
            store(solutions, failed, as_fallback(CLARABEL.solve(program, stack, select(subproblems, failed))))
        return solutions

    def solve_traced(
        self, program: Program, stack: ValueFunction, subproblems: Subproblems, barrier: float
    ) -> ScaledSolutions:
        if isinstance(stack, Planes):
            return in_jax.cuts_by_interior(program, stack, subproblems, barrier)
        if barrier:
            # No other solver finds a point of the central path, so there is no fallback.
            return in_jax.by_interior(program, stack, subproblems, barrier)
        return in_jax.smooth_by_interior(program, stack, subproblems, CLARABEL.solve_smooth)


def is_piecewise_linear(value: ValueFunction) -> bool:
    """Whether a linear stage stays linear under `value`."""
    return isinstance(value, Planes | Additive)


def integers_or_cones(program: Program) -> str:
    """What a message calls the feature that only the library solvers handle; empty if `program` has neither."""
    if program.is_integer:
        return "integers"
    if program.has_cones:
        return "cones"
    return ""


def _refuse_nonlinear_integers(program: Program, value: ValueFunction) -> str | None:
    if program.is_integer and not is_piecewise_linear(value):
        return (
            f"a {type(value).__name__} value makes an integer stage nonlinear, which HiGHS cannot solve; use a class "
            "with piecewise-linear values or none, or `Problem.relaxed()` (--relax)"
        )
    return None


def _refuse_integers_and_cones(program: Program, value: ValueFunction) -> str | None:
    if message := _refuse_nonlinear_integers(program, value):
        return message
    if feature := integers_or_cones(program):
        return f"a stage with {feature} has one back end, and no smoothing; leave those options out"
    return None


BACKENDS: dict[str, Backend] = {backend.name: backend for backend in (Simplex(), SparseSimplex(), Interior(), Highs())}
"""The back ends that users may name. Policies save the name, so an entry must keep its key."""

CLARABEL = Clarabel()
"""It is outside the table because it is only a fallback, which users cannot name."""


def host_backend(name: str) -> HostBackend:
    """The back end of this name, for a caller that holds its cuts as a `CutTable`."""
    backend = BACKENDS[name]
    assert isinstance(backend, HostBackend), f"the back end {name!r} takes no table of cuts"
    return backend
