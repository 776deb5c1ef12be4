"""What components use to write one stage."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from adp.model.stage import Stage, State
from adp.power.core.component import Component, Connected, values_of, varying_of
from adp.power.core.horizon import Horizon
from adp.power.core.series import Series
from markov.errors import InputError, unknown
from markov.graphs.outcomes import Shapes
from markov.public import public

# Past this many components of a kind, a parameter for each would make compiling slow.
MAX_DESIGNED = 50


class Loss(NamedTuple):
    """The size of a site's most negative inflow, and any given price for what the river cannot supply of it."""

    m3s: float
    cost_per_hm3: float | None


@dataclass
class Shared:
    """What all the stages of one system have in common. `corrections` become those of the problem's `Definition`."""

    horizon: Horizon
    areas: list[str]
    random: Shapes
    commits: bool = False
    states: dict[str, State] = field(default_factory=dict)
    data: dict[str, np.ndarray] = field(default_factory=dict)
    values: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    fitted: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    components: Sequence[Component] = ()
    largest_losses: dict[str, Loss] = field(default_factory=dict)
    corrections: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # By area, what a unit of each reservoir's water yields on its way to the sea; zero for those of other areas.
    stored_energy: dict[str | None, np.ndarray] = field(default_factory=dict)


def placement(rows: Sequence[int] | np.ndarray, count: int) -> sparse.csr_array:
    """(count, len(rows)): adds entry k of a vector to row `rows[k]`."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(count, len(rows)))


def constants(units: Sequence[Any], name: str) -> np.ndarray:
    """(n_units, 1) a field that is a plain number; zero where it is not set."""
    return np.array([[getattr(unit, name) or 0.0] for unit in units], dtype=float)


def having(units: Sequence[Component], name: str) -> list[int]:
    """The places of the units in which a field is set."""
    return [index for index, unit in enumerate(units) if getattr(unit, name) is not None]


def require_within(stage: "StageBuilder", unit: Component, field: str, limit: str) -> None:
    values, most = (stage._ledger.known(unit, name) for name in (field, limit))
    excesses = np.argwhere(values > most * (1 + 1e-9))
    if len(excesses):
        place = tuple(excesses[0])
        raise InputError(
            f"{unit.section} {unit.name!r}: {field} = {values[place]:g} in stage {place[0]} "
            f"is above {limit} = {most[place]:g}"
        )


@public("adp.power")
class StageBuilder:
    """One stage under construction, to which each component adds its variables, constraints and costs.

    `System.problem` makes it. Most arrays have the shape (n_units, n_blocks), or (n_units,) if they are constant within
    the stage.

    Attributes
    ----------
    hours : ndarray of shape (n_blocks,)
        The length of each block, in hours.
    index : int
        The first of the stages that this one stands for. Stages that differ only in their data are built once.
    horizon : Horizon
        The system's horizon.
    expressions : dict of str to cvxpy.Expression
        The variables and outputs so far, by name.

    Examples
    --------
    >>> def limit_gas(stage):
    ...     stage.constrain("pipeline", stage.of("thermal_mw", "gas") <= 60)
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Import(name="border", price_per_mwh=90),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=1, hours=1), components=parts)
    >>> round(adp.deterministic_equivalent(system.problem(limit_gas)))
    6600
    """

    def __init__(self, shared: Shared, index: int) -> None:
        self.index = index
        self.horizon = shared.horizon
        self.hours = shared.horizon.block_hours[index]
        self.expressions: dict[str, cp.Expression] = {}
        self._ledger = Ledger(shared, self)

    def variable(
        self, name: str, units: Sequence[Component], *, per_block: bool = True, nonneg: bool = True
    ) -> cp.Variable:
        """Add a variable, with a row for each of `units`.

        Parameters
        ----------
        name : str
            The name under which it is recorded.
        units : sequence of Component
            The components that label its rows.
        per_block : bool, default True
            Whether it has a column for each block.
        nonneg : bool, default True
            Whether it is bounded below by zero.

        Returns
        -------
        cvxpy.Variable
            Of shape (n_units, n_blocks), or (n_units,) unless `per_block`.
        """
        self._ledger.labels[name] = [unit.name for unit in units]
        shape = (len(units), len(self.hours)) if per_block else (len(units),)
        self.expressions[name] = cp.Variable(shape, name=name, nonneg=nonneg)
        return self.expressions[name]

    def state(self, name: str, units: Sequence[Component | str], initial: ArrayLike, worth: ArrayLike = 0.0) -> State:
        """Add a state with an entry for each of `units`. Bound its outgoing value with `bound`.

        Parameters
        ----------
        name : str
            Its name, by which all the stages share it.
        units : sequence of Component or str
            The components or names that label its entries.
        initial : array_like of shape (n_units,)
            Its value before the first stage.
        worth : array_like, default 0.0
            How much the myopic policy likes to keep a unit, as in `State`.

        Returns
        -------
        State
            The state, whose `incoming` and `outgoing` have the shape (n_units,).
        """
        state = self._ledger.shared.states.setdefault(name, State(name, np.ravel(initial), worth=worth))
        self._ledger.labels[name] = [unit if isinstance(unit, str) else unit.name for unit in units]
        self.expressions[name] = state.outgoing
        return state

    def numbers(self, units: Sequence[Component], name: str) -> np.ndarray:
        """Look up a field that must not be random.

        Parameters
        ----------
        units : sequence of Component
            Components of one kind.
        name : str
            The field.

        Returns
        -------
        ndarray of shape (n_stages, n_units, n_blocks)
            Its values, in the field's unit.
        """
        for unit in units:
            if f"{unit.name}.{name}" in self._ledger.shared.random:
                raise InputError(
                    f"{unit.section} {unit.name!r}: {name} cannot be random together with its other fields"
                )
        return np.stack([self._ledger.known(unit, name) for unit in units], axis=1)

    def data(self, name: str, values: np.ndarray) -> cp.Expression:
        """Express values that are known, and may differ by stage.

        Parameters
        ----------
        name : str
            A name for their parameter.
        values : ndarray of shape (n_stages, n_rows, ...)
            The values.

        Returns
        -------
        cvxpy.Expression
            Of shape (n_rows, ...): a parameter for the rows that vary, and constants for the others.
        """
        varies = np.ptp(values, axis=0).reshape(values.shape[1], -1).any(axis=1)
        fixed = cp.Constant((values[0].T * ~varies).T)
        if not varies.any():
            return fixed
        stored = self._ledger.shared.data[name] = values[:, varies]
        return fixed + placement(np.flatnonzero(varies), len(varies)) @ cp.Parameter(stored.shape[1:], name=name)

    def is_random(self, unit: Component, name: str) -> bool:
        """Find whether a source of uncertainty sets a field.

        Parameters
        ----------
        unit : Component
            The component.
        name : str
            The field.

        Returns
        -------
        bool
            Whether it is random.
        """
        return f"{unit.name}.{name}" in self._ledger.shared.random

    def quantity(self, units: Sequence[Component], name: str) -> cp.Expression:
        """Express a field of `units`, whether it is a number, a series or random.

        Parameters
        ----------
        units : sequence of Component
            Components of one kind.
        name : str
            A field of the type `Amount`, `Profile`, `Price` or `Tariff`.

        Returns
        -------
        cvxpy.Expression
            Of shape (n_units, n_blocks), or (n_units,) if the field is constant within a stage. It is in the field's
            unit, and zero where the field is not set.

        Raises
        ------
        InputError
            If the field cannot vary, or its values do not fit the horizon.
        """
        per_block = varying_of(units[0], name).per_block
        count = len(units)
        values = np.stack([self._ledger.known(unit, name) for unit in units], axis=1)
        rows = []
        parameters = []
        for row, unit in enumerate(units):
            key = f"{unit.name}.{name}"
            given = getattr(unit, name)
            if key in self._ledger.shared.random:
                parameter = cp.Parameter(self._ledger.shared.random[key], name=key)
            elif (
                name in unit.design_fields
                and isinstance(given, float)
                and count <= MAX_DESIGNED
                and name in unit.model_fields_set
            ):
                parameter = cp.Parameter(name=key, value=given)
            else:
                continue
            values[:, row] = 0.0
            rows.append(row)
            parameters.append(parameter * np.ones(len(self.hours)) if per_block and not parameter.shape else parameter)
        known = self.data(
            f"{units[0].name}.{name} and others" if count > 1 else f"{units[0].name}.{name}",
            values if per_block else values[..., 0],
        )
        if not rows:
            return known
        return known + placement(rows, count) @ (cp.vstack(parameters) if per_block else cp.hstack(parameters))

    def in_blocks(self, expression: cp.Expression) -> cp.Expression:
        """Repeat a quantity for every block.

        Parameters
        ----------
        expression : cvxpy.Expression of shape (n_units,)
            What is constant within the stage.

        Returns
        -------
        cvxpy.Expression
            Of shape (n_units, n_blocks).
        """
        return cp.reshape(expression, (expression.size, 1), order="C") @ np.ones((1, len(self.hours)))

    def scaled(self, factors: ArrayLike, expression: cp.Expression) -> cp.Expression:
        """Multiply each row of an expression by a number of its own.

        Parameters
        ----------
        factors : array_like of shape (n_units,)
            The numbers.
        expression : cvxpy.Expression of shape (n_units, ...)
            The rows.

        Returns
        -------
        cvxpy.Expression
            The product, of the same shape.
        """
        return sparse.diags_array(np.ravel(factors).astype(float)).tocsr() @ expression

    def constrain(self, name: str, constraint: cp.Constraint, units: Iterable[Component | str] = ()) -> None:
        """Add a constraint.

        Parameters
        ----------
        name : str
            The name under which its price is recorded.
        constraint : cvxpy.Constraint
            The constraint.
        units : iterable of Component or str, optional
            The components or names that label its rows.

        Raises
        ------
        InputError
            If the name is taken.
        """
        if name in self._ledger.constraints:
            raise InputError(f"two constraints are named {name!r}; rename one")
        self._ledger.constraints[name] = constraint
        self._ledger.labels.setdefault(name, [unit if isinstance(unit, str) else unit.name for unit in units])

    def bound(
        self,
        name: str,
        expression: cp.Expression,
        units: Sequence[Component],
        lower: str | None = None,
        upper: str | None = None,
    ) -> None:
        """Hold an expression between two fields, for the units that set them.

        Parameters
        ----------
        name : str
            The constraints are named "NAME lower bound" and "NAME upper bound".
        expression : cvxpy.Expression of shape (n_units, n_blocks) or (n_units,)
            What is bounded, in the unit of the fields.
        units : sequence of Component
            One component for each row.
        lower, upper : str, optional
            The names of the fields.
        """
        for side, key, sign in (("lower", lower, -1), ("upper", upper, 1)):
            rows = [
                row
                for row, unit in enumerate(units)
                if key and (getattr(unit, key) is not None or self.is_random(unit, key))
            ]
            if key and rows:
                limit = self.quantity(units, key)
                limit = self.in_blocks(limit) if limit.ndim < expression.ndim else limit
                self.constrain(
                    f"{name} {side} bound", sign * expression[rows] <= sign * limit[rows], [units[row] for row in rows]
                )

    def add_cost(self, cost: cp.Expression) -> None:
        """Add to the stage's cost.

        Parameters
        ----------
        cost : cvxpy.Expression
            Of any shape, in the system's currency. Its entries are summed.
        """
        self._ledger.costs.append(cp.sum(cost))

    def add_energy_cost(self, price: cp.Expression | np.ndarray, power: cp.Expression) -> None:
        """Add the cost of the energy that some power amounts to over the stage.

        Parameters
        ----------
        price : cvxpy.Expression or ndarray of shape (n_units, n_blocks)
            In the system's currency per MWh.
        power : cvxpy.Expression of shape (n_units, n_blocks)
            In MW.
        """
        self.add_cost(cp.multiply(price, power) @ self.hours)

    def inject(self, units: Sequence[Connected], power: cp.Expression) -> None:
        """Add power to the balance of each unit's area.

        Parameters
        ----------
        units : sequence of Connected
            One component for each row.
        power : cvxpy.Expression of shape (n_units, n_blocks)
            In MW. A negative one draws.

        Raises
        ------
        InputError
            If a unit's area is missing or unknown.
        """
        self._ledger.injections.append(self.to_areas(units) @ power)
        self._ledger.energies.append(([unit.technology or unit.section for unit in units], power @ self.hours))

    def to_areas(self, units: Sequence[Component], name: str = "area") -> sparse.csr_array:
        """Make the matrix that sums over the units in each area.

        Parameters
        ----------
        units : sequence of Component
            Components of one kind.
        name : str, default "area"
            The field that names a unit's area.

        Returns
        -------
        scipy.sparse.csr_array
            Of shape (n_areas, n_units).
        """
        areas = self._ledger.shared.areas
        index: dict[str | None, int] = {area: row for row, area in enumerate(areas)}
        if len(areas) == 1:
            index[None] = 0
        for unit in units:
            if (area := getattr(unit, name)) not in index:
                problem = (
                    f"is missing; the areas are {areas[:20]}"
                    if area is None
                    else f"= {area!r}: " + unknown("area", area, areas)
                )
                raise InputError(f"{unit.section} {unit.name!r}: {name} {problem}")
        return placement([index[getattr(unit, name)] for unit in units], len(areas))

    def output(self, name: str, expression: cp.Expression, units: Iterable[Component | str] = ()) -> None:
        """Record an expression in simulations.

        Parameters
        ----------
        name : str
            The name under which it is recorded.
        expression : cvxpy.Expression
            It must be affine.
        units : iterable of Component or str, optional
            The components or names that label its rows.
        """
        self._ledger.outputs[name] = self.expressions[name] = expression
        self._ledger.labels[name] = [unit if isinstance(unit, str) else unit.name for unit in units]

    def of(self, name: str, unit: str) -> cp.Expression:
        """Look up one unit's row of a variable or output, as in `of("thermal_mw", "gas")`.

        Parameters
        ----------
        name : str
            The variable or output.
        unit : str
            The component's name.

        Returns
        -------
        cvxpy.Expression
            Of shape (n_blocks,), or a scalar if it is constant within the stage.

        Raises
        ------
        InputError
            If either name is unknown.
        """
        if name not in self.expressions:
            raise InputError(unknown("variable or output", name, self.expressions))
        if unit not in self._ledger.labels[name]:
            raise InputError(f"{name}: " + unknown("component", unit, self._ledger.labels[name]))
        return self.expressions[name][self._ledger.labels[name].index(unit)]


class Ledger:
    """What a stage has gathered so far, and what the built-in components leave for one another."""

    def __init__(self, shared: Shared, stage: StageBuilder) -> None:
        self.shared, self.stage = shared, stage
        self.outputs: dict[str, cp.Expression] = {}
        self.constraints: dict[str, cp.Constraint] = {}
        self.labels: dict[str, list[str]] = {}
        self.costs: list[cp.Expression] = []
        self.final_values: list[cp.Expression] = []
        self.injections: list[cp.Expression] = []
        self.energies: list[tuple[list[str], cp.Expression]] = []
        self.offered: dict[str, list[tuple[Sequence[Any], Any]]] = {}

    def known(self, unit: Component, name: str) -> np.ndarray:
        if (unit.name, name) not in self.shared.values:
            if isinstance(given := getattr(unit, name, None), Series) and (given.file or given.yearly):
                self.shared.corrections["dated rows are read as intervals"] = ("data", "stages")
            self.shared.values[unit.name, name] = values_of(unit, name, self.shared.horizon, self.shared.notes)
        return self.shared.values[unit.name, name]

    def carried(self, state: State) -> tuple[cp.Expression, cp.Expression]:
        """(n_units, n_blocks) a quantity whose last value is `state`, and the same one block earlier."""
        inner = [cp.Variable((state.initial.size, len(self.stage.hours) - 1))] if len(self.stage.hours) > 1 else []
        return cp.hstack([*inner, state.outgoing[:, None]]), cp.hstack([state.incoming[:, None], *inner])

    def offer(self, what: str, units: Sequence[Any], expression: Any) -> None:
        """Leave `expression`, with a row for each of `units` or their names, for kinds that are added later."""
        self.offered.setdefault(what, []).append((units, expression))

    def lookup(self, what: str, name: str) -> Any:
        """The row that was offered under `what` for the unit called `name`."""
        rows = {
            getattr(unit, "name", unit): (expression, row)
            for units, expression in self.offered.get(what, [])
            for row, unit in enumerate(units)
        }
        if name not in rows:
            raise InputError(unknown(what, name, rows))
        expression, row = rows[name]
        return expression[row]

    def by_area(self, what: str) -> cp.Expression:
        zero = cp.Constant(np.zeros((len(self.shared.areas), len(self.stage.hours))))
        return sum((self.stage.to_areas(units) @ power for units, power in self.offered.get(what, [])), zero)


def finish(stage: StageBuilder, maximise: bool) -> Stage:
    ledger = stage._ledger
    if not ledger.injections:
        raise InputError("the system has nothing that supplies or draws power; add a demand and a plant")
    # A price is the objective's derivative, so under a profit the balance is turned round to keep the price's sign.
    supplied = sum(ledger.injections) @ sparse.diags_array(stage.hours).tocsr()
    stage.constrain("balance", (-supplied if maximise else supplied) == 0, ledger.shared.areas)
    headings = list(dict.fromkeys(heading for names, _ in ledger.energies for heading in names))
    totals = [
        placement([headings.index(one) for one in names], len(headings)) @ energy for names, energy in ledger.energies
    ]
    stage.output("energy_mwh", sum(totals), headings)
    if not ledger.shared.states or "nothing stored" in ledger.shared.states:
        stage.constrain("nothing stored", stage.state("nothing stored", [], 0.0).outgoing == 0)
    is_last = stage.horizon.is_last[stage.index]
    cost = sum(ledger.costs, cp.Constant(0.0)) - (sum(ledger.final_values) if is_last else 0)
    return Stage(
        cp.Maximize(-cost) if maximise else cost, ledger.constraints, outputs=ledger.outputs, labels=ledger.labels
    )
