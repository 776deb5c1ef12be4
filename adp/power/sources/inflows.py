"""A system's inflows: a record, real or synthetic, and the model that is fitted to it."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

import cvxpy as cp
import numpy as np
from pydantic import Field, model_validator

from adp.formats.tables.records import read_record
from adp.model.inflows import InflowProcess
from adp.power.core.builder import Loss, StageBuilder
from adp.power.core.component import blaming_field
from adp.power.core.horizon import Horizon
from adp.power.core.schema import Count, Index, Number, Positive, Table
from adp.power.core.series import Amount, Numbers, Series, raw_values
from adp.power.core.source import Fitted, Source
from adp.power.water.network import HM3_PER_M3S_HOUR
from markov.errors import InputError, unknown
from markov.graphs.paths import Paths
from markov.public import public
from markov.records.autoregression import FORMS, Autoregression, initial_lags
from markov.records.chain import InflowChain
from markov.records.record import Record
from markov.records.states import STATE_MODELS, GivenStates, StateModel, WeightedStates
from markov.records.synthetic import synthetic_record

# A foot is exactly 0.3048 m. USGS and CAMELS publish flows in cubic feet, and rivers here are in m³/s.
_M3_PER_FT3 = 0.3048**3


@public("adp.power")
class Synthetic(Table):
    """A generated record: lognormal inflows around seasonal medians, with a fast and a slow AR(1) anomaly.

    Attributes
    ----------
    median_m3s : dict of str to Amount
        By site, the median inflow: a list with one value a period.
    log_spread : dict of str to Amount
        By site, the standard deviation of the inflow's logarithm: one number, or one a period.
    persistence, slow_persistence : float
        The lag-1 correlations of the fast and the slow anomaly.
    slow_share : float, default 0.0
        The slow anomaly's share of the variance.
    correlation : float or array_like of shape (n_sites, n_sites), default 0.0
        The correlation between the sites' anomalies: a matrix, or one number for every pair.
    years : int, default 100
        The length of the record.
    seed : int, default 0
        Fixes the record.

    Examples
    --------
    >>> made_up = power.Synthetic(median_m3s={"north": [50] * 12}, log_spread={"north": 0.4}, persistence=0.7)
    >>> power.Inflows(synthetic=made_up).synthetic.years
    100
    """

    median_m3s: Annotated[dict[str, Amount], Field(min_length=1)]
    log_spread: dict[str, Amount]
    persistence: Annotated[float, Field(ge=0, lt=1)]
    slow_persistence: Annotated[float, Field(ge=0, lt=1)] = 0.0
    slow_share: Annotated[float, Field(ge=0, le=1)] = 0.0
    correlation: Numbers = 0.0
    years: Annotated[Count, Field(le=10_000)] = 100
    seed: Index = 0

    def _record(self) -> Record:
        if self.log_spread.keys() != self.median_m3s.keys():
            raise InputError(
                f"log_spread has the sites {list(self.log_spread)}, but median_m3s {list(self.median_m3s)}"
            )
        given = [table[site] for table in (self.median_m3s, self.log_spread) for site in self.median_m3s]
        arrays = [
            value.scale * raw_values(value).ravel() if isinstance(value, Series) else np.array([value])
            for value in given
        ]
        lengths = {len(array) for array in arrays} - {1}
        if len(lengths) != 1:
            raise InputError(f"median_m3s and log_spread need one value a period, but have {sorted(lengths) or 1}")
        medians, spreads = np.split(np.column_stack(np.broadcast_arrays(*arrays)), 2, axis=1)
        anomalies = [(self.persistence, 1 - self.slow_share), (self.slow_persistence, self.slow_share)]
        return synthetic_record(
            tuple(self.median_m3s), medians, spreads, self.correlation, anomalies, self.years, self.seed
        )


class _Model(NamedTuple):
    """The sites, any autoregression, each site's `least` inflow, and whether the source had a negative one."""

    sites: list[str]
    process: InflowProcess | None
    least: np.ndarray
    was_signed: bool


def _in_m3s(record: Record, state_column: str | None) -> Record:
    """Cubic feet are converted. Any other unit that the file states is named, since it is likely a slip."""
    units = {site: unit for site, unit in record.units.items() if site != state_column and unit != "m³/s"}
    factors = [_M3_PER_FT3 if units.get(site) == "ft³/s" else 1.0 for site in record.sites]
    notes = [
        f"{record.source} is in {unit}, "
        + ("and was converted to m³/s." if unit == "ft³/s" else "but is TAKEN AS m³/s.")
        for unit in dict.fromkeys(units.get(site) for site in record.sites)
        if unit
    ]
    return dataclasses.replace(record, values=record.values * factors, notes=(*record.notes, *notes), units={})


@public("adp.power")
class Inflows(Source):
    """Inflows in m³/s by site: a record, and the stochastic model that is fitted to it.

    Attributes
    ----------
    file, record, synthetic : str, Record or Synthetic
        The record. Give exactly one of the three.
    columns, decimal, day_first, time_zone, stamps
        As in `read_record`.
    model : str, default "pca"
        Markov states by "pca", "kmeans", "weighted" or "slow" (`SlowIndexStates`), or "given" in the file; or a
        "multiplicative" or "additive" `Autoregression`.
    state_column : str, optional
        The column that holds the given states.
    n_states : int, default 5
        The number of Markov states.
    seasonal : bool, default False
        Whether each period has a transition matrix of its own.
    weights : dict of str to float, optional
        Each site's weight, for the model "weighted".
    start : int, optional
        The Markov state to start from, as in `InflowChain.graph`.
    lags : int, default 1
        The order of an autoregression.
    n_outcomes : int, default 20
        The number of outcomes of its noise in each stage.
    initial_m3s : dict of str to tuple of float, optional
        For an autoregression: by site, its `lags` inflows before the first stage, the latest first. Sites that are left
        out start from the record's means.
    negative_cost_per_hm3 : float, optional
        The cost of what a dry river cannot give to a negative inflow; by default, twice the most that water is worth.
        The additive form needs it, and also makes up at this cost the negative inflows of a site that has none on
        record.
    clip_negative : bool, default False
        Whether the record's negative inflows count as zero, which creates water.
    fit_until : int, optional
        The last year to fit on. The history is then the years after it.

    Examples
    --------
    >>> flows = np.random.default_rng(0).lognormal(4, 0.5, (30, 12, 2))  # years, months, sites
    >>> record = adp.Record(flows, ["north", "south"])
    >>> parts = [
    ...     power.Demand(name="town", power_mw=100),
    ...     power.Thermal(name="gas", capacity_mw=200, cost_per_mwh=50),
    ...     power.Hydro(name="dam", inflow="north", turbine_m3s=100, mw_per_m3s=1),
    ...     power.Inflows(record=record, model="pca", n_states=3),
    ... ]
    >>> system = power.System(horizon=power.Horizon(stages=12, step="month"), components=parts)
    >>> round(system.problem().graph.n_nodes)  # three states in each month
    36
    """

    section = "inflows"
    _sets_fields = False

    name: str = "inflows"
    file: str | None = None
    record: Record | None = None
    synthetic: Synthetic | None = None
    columns: dict[str, str] | tuple[str, ...] | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    time_zone: str | None = None
    stamps: Literal["start", "end"] | None = None
    model: Literal["pca", "kmeans", "weighted", "slow", "given", "multiplicative", "additive"] = "pca"
    state_column: str | None = None
    n_states: Annotated[Count, Field(le=1000)] = 5
    seasonal: bool = False
    weights: dict[str, Positive] | None = None
    start: Index | None = None
    lags: Count = 1
    n_outcomes: Annotated[Count, Field(le=10_000)] = 20
    initial_m3s: dict[str, tuple[Number, ...]] | None = None
    negative_cost_per_hm3: Positive | None = None
    clip_negative: bool = False
    fit_until: int | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(origin is not None for origin in (self.file, self.record, self.synthetic)) != 1:
            raise ValueError("give one of file, record and synthetic")
        if (self.model == "given") != (self.state_column is not None):
            raise ValueError('give model = "given" and state_column together')
        if self.initial_m3s is not None and self.model not in FORMS:
            raise ValueError(f"initial_m3s is for an autoregression; with model = {self.model!r}, give `start`")
        if self.model == "additive" and self.negative_cost_per_hm3 is None:
            raise ValueError("the additive form can go negative: give negative_cost_per_hm3, above any water value")
        return self

    def _record(self, horizon: Horizon) -> Record:
        if self.synthetic is not None:
            with blaming_field(self, "synthetic"):
                return self.synthetic._record()
        if self.record is not None:
            names = (
                self.columns
                if isinstance(self.columns, dict)
                else {site: site for site in self.columns or self.record.sites}
            )
            with blaming_field(self, "columns"):
                units = {name: self.record.units.get(site, "") for name, site in names.items()}
                return dataclasses.replace(self.record.select(list(names.values())), sites=tuple(names), units=units)
        with blaming_field(self, "file"):
            n_periods = 12 if horizon.step == "month" else None
            return read_record(str(self.file), self.columns, n_periods=n_periods, **self._reading_options)

    @property
    def _reading_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("decimal", "day_first", "time_zone", "stamps")}

    def _states(self, whole: Record, sites: list[str]) -> StateModel:
        if self.state_column is not None:
            return GivenStates(whole.select([self.state_column]).values[..., 0])
        if self.model == "weighted":
            if self.weights is not None and self.weights.keys() != set(sites):
                raise InputError(f"weights has the sites {list(self.weights)}, but the record has {sites}")
            weights = [self.weights[site] for site in sites] if self.weights else None
            return WeightedStates(self.n_states, weights)
        return STATE_MODELS[self.model](self.n_states)

    def _latest(self, model: Autoregression, periods: Sequence[int], sites: list[str]) -> np.ndarray:
        """(lags, n_sites) the inflows before the first stage."""
        latest = initial_lags(model, periods).copy()
        for site, flows in (self.initial_m3s or {}).items():
            if site not in sites:
                raise InputError("initial_m3s: " + unknown("site", site, sites))
            if len(flows) != self.lags:
                raise InputError(f"initial_m3s.{site} has {len(flows)} inflows; give one for each of {self.lags} lags")
            if min(flows) < model.floor_[sites.index(site)] and self.model == "multiplicative":
                raise InputError(
                    f"initial_m3s.{site} reaches {min(flows):g}, below what the multiplicative form allows"
                )
            latest[:, sites.index(site)] = flows
        return latest

    def _fit(self, horizon: Horizon) -> Fitted:
        whole = _in_m3s(self._record(horizon), self.state_column)
        closing = None
        n_negative = int((whole.select([site for site in whole.sites if site != self.state_column]).values < 0).sum())
        if self.clip_negative and n_negative:
            note = f"{n_negative:,} negative inflows count as zero."
            whole = dataclasses.replace(whole, values=np.maximum(whole.values, 0), notes=(*whole.notes, note))
        with blaming_field(self, f"model = {self.model!r}"):
            sites = [site for site in whole.sites if site != self.state_column]
            record = whole.select(sites)
            periods = horizon.periods(whole.n_periods)
            if horizon.repeats and (periods[0] - periods[-1]) % whole.n_periods > 1:
                raise InputError(f"a horizon that repeats must be whole years; these {len(periods)} stages are not")
            fitted = record if self.fit_until is None else record.between(record.first_year, self.fit_until)
            if self.model in FORMS:
                model: Any = Autoregression(self.lags, self.model, self.n_outcomes).fit(fitted)
                process = InflowProcess(model, periods, self._latest(model, periods, sites))
                graph = process.graph
                left_out = [site for site in sites if site not in (self.initial_m3s or sites)]
                notes: tuple[str, ...] = ()
                if left_out:
                    notes = (f"The inflows of {', '.join(left_out)} start from the record's means.",)
            else:
                model = InflowChain(self._states(whole, sites), self.seasonal).fit(fitted)
                process = None
                graph = model.graph(periods, start=self.start)
                notes = model.notes_
                moves = model.transition_[periods[-1]] if self.seasonal else model.transition_
                closing = np.eye(len(moves)) if periods[0] == periods[-1] else moves
        try:
            history = model.history(record, periods, first_year=self.fit_until and self.fit_until + 1)
        except InputError as error:
            history = None
            notes = (*notes, f"There is no history to replay: {error}")
        if self.synthetic is None:
            origin = f"Inflows: {record.source}, {fitted.years[0]}-{fitted.years[-1]}."
        else:
            origin = f"SYNTHETIC inflows: {len(record.years)} generated years, not measurements."
            history = history and Paths(history.nodes, history.values, "synthetic years")
        return Fitted(
            graph,
            history,
            (origin, *record.notes, *notes),
            _Model(sites, process, np.nanmin(record.values, axis=(0, 1)), n_negative > 0),
            closing,
        )

    def _losses(self, fit: Fitted) -> np.ndarray:
        """(n_sites,) minus the least inflow of the model or the history. No autoregression goes below the record."""
        if fit.model.process is not None:
            return -fit.model.least
        on_record = fit.graph.values if fit.history is None else fit.history.values.reshape(-1, len(fit.model.sites))
        return -np.minimum(fit.graph.values.min(axis=0), on_record.min(axis=0))

    def add_to(self, stage: StageBuilder) -> None:
        shared = stage._ledger.shared
        fit = shared.fitted[self.name]
        sites, process, least, was_signed = fit.model
        if self.file is not None:
            shared.corrections["a record's dated rows are read as intervals"] = ("nodes", "outcomes")
        if was_signed:
            shared.corrections["negative inflows are kept"] = ("states", "nodes", "outcomes", "stages")
        shared.largest_losses = {
            site: Loss(loss, self.negative_cost_per_hm3) for site, loss in zip(sites, self._losses(fit)) if loss > 0
        }
        stage._ledger.labels["inflow"] = sites
        if process is None:
            stage._ledger.offer("inflow site", sites, cp.Parameter(len(sites), name="inflow"))
            return
        stage._ledger.shared.states[process.state.name] = process.state
        stage._ledger.labels[process.state.name] = [f"{site} {lag + 1}" for lag in range(self.lags) for site in sites]
        for name, constraint in process.constraints.items():
            stage.constrain(name, constraint, sites)
        inflow = process.inflow
        if self.model == "additive" and self.negative_cost_per_hm3:
            made_up = cp.Variable(len(sites), nonneg=True)
            stage.output("made_up_inflow_m3s", made_up, sites)
            inflow = inflow + made_up
            stage.constrain("inflow lower bound", inflow >= np.minimum(least, 0), sites)
            stage.add_cost(self.negative_cost_per_hm3 * HM3_PER_M3S_HOUR * stage.hours.sum() * made_up)
        stage._ledger.offer("inflow site", sites, inflow)
