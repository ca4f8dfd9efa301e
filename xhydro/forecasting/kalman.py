"""An ensemble Kalman filter whose members run in the kernel's lanes.

Observations are taken one at a time by the square-root (ensemble adjustment) update. It moves the members'
predictions of the observation, and then every store by its regression on them.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.signal import lfilter

from xhydro.basin.schema import is_set
from xhydro.calibration.fit import check_amount, check_count, check_members
from xhydro.calibration.objective import Observed, by_variable, paired
from xhydro.engine import columns
from xhydro.engine.plan import Plan
from xhydro.errors import InputError, XhydroWarning, unknown_name
from xhydro.models.base import ModelLike
from xhydro.models.states import quantities_of
from xhydro.routing.reservoirs import route_basin
from xhydro.timeline import DAY, Timeline
from xhydro.variables import FORCING

MEMBER = "member"
_USUAL_MEMBERS = 32


class _Kind(NamedTuple):
    stores: Mapping[str, float]  # those that the observation updates, with the share of the update taken
    error: float  # standard deviation; a share of the value, or K
    least: float  # added to the value before that share is taken


# Most errors of discharge pass within days. A full update of snow and soil would carry them into the
# next flood.
_OBSERVED = {
    "discharge": _Kind({"swe": 0.3, "soil_storage": 0.1, "groundwater": 1.0, "surface_water": 1.0}, 0.1, 0.0),
    "swe": _Kind({"swe": 1.0}, 0.1, 20.0),
    "snow_depth": _Kind({"swe": 1.0}, 0.15, 0.1),
    "soil_temperature": _Kind({"soil_temperature": 1.0}, 0.5, 0.0),
}


class _Noise(NamedTuple):
    daily: float  # standard deviation of a day's error; a share of the store, or K
    first: float  # the same for the error of a first state
    scale: float  # mm above which the error stops growing with the store


_NOISE = {
    "swe": _Noise(0.02, 0.25, 1000.0),
    "soil_storage": _Noise(0.015, 0.04, 100.0),
    "groundwater": _Noise(0.3, 0.3, 30.0),
    "surface_water": _Noise(0.2, 0.3, 10.0),
    "soil_temperature": _Noise(0.3, 1.5, math.inf),
    "channels": _Noise(0.15, 0.3, math.inf),
}
_WEATHER_MEMORY = DAY  # s
# A regression is not trusted further from the ensemble's mean than this many standard deviations.
_LONGEST_MOVE = 4.0
# Standard errors taken off the regression of snow on discharge. Without it, chance correlations would pile
# up snow through a winter of too little baseflow.
_CHANCE = 1.5
# The share of a step's rise in discharge that counts as its error. A storm dated a few hours late would
# otherwise be put into the stores today, and come again tomorrow.
_TIMING = 0.4
_LEAST_THAW = 0.25  # K; a smaller change leaves a layer at 0 °C with its ice
_TEMPERATURES = ("air_temperature", "minimum_temperature", "maximum_temperature")
_EARTH_RADIUS = 6371.0  # km


@dataclass(frozen=True, kw_only=True)
class Perturbation:
    """The random errors that give the members of a Kalman filter their spread.

    Each member's errors are the same in all cells, and they average to zero over the members.

    Parameters
    ----------
    precipitation : float, default 0.25
        Standard deviation of the logarithm of a factor on precipitation. It persists for about a day.
    temperature : float, default 1.0
        Standard deviation of an error in air temperature (K). It persists for about a day.
    stores : float, default 1.0
        A factor on the errors given to the stores at the start and after each update. They stand for
        the faults of the model.
    """

    precipitation: float = 0.25
    temperature: float = 1.0
    stores: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            check_amount(field.name, getattr(self, field.name))
        if self.precipitation > 3 or self.stores > 10:
            raise InputError(f"{self} is too large: give 'precipitation' up to 3 and 'stores' up to 10.")


class _MemberPlan(Plan):
    """A plan for all members. With ``errors``, each has its own weather."""

    errors: tuple[np.ndarray, ...] = ()  # factors on precipitation and K, (member, time)

    @cached_property
    def _all_inputs(self) -> list[xr.Variable]:
        return [array.variable for array in super()._inputs(slice(0, len(self.timeline)))]

    def _inputs(self, window: slice) -> list[xr.DataArray]:
        inputs = dict(
            zip(self.setup.inputs, (each.isel(time=window) for each in self._all_inputs), strict=True)
        )
        for name in inputs.keys() & {"precipitation", *_TEMPERATURES} if self.errors else ():
            is_water, known = name == "precipitation", FORCING[name]
            error = xr.Variable((MEMBER, "time"), self.errors[0 if is_water else 1][:, window])
            changed = error * inputs[name] if is_water else error + inputs[name]
            inputs[name] = changed.copy(data=changed.values.clip(known.minimum, known.maximum))
        return [xr.DataArray(each) for each in inputs.values()]


class _Columns:
    """All columns of all members as one wide block, on which the formulas of the stores work."""

    def __init__(self, plan: Plan, state: np.ndarray) -> None:
        self._plan, self._first_state = plan, state
        weights = plan.setup.weights.transpose("cell", "column").values
        self.cells, self._columns = np.nonzero(weights > 0)
        self.weights, self.members = weights[self.cells, self._columns], len(state)
        self._table = np.empty((state.shape[-1], len(state) * len(self.cells)))
        self._fields: dict[str, np.ndarray] = {}
        first = 0
        for name in plan.setup.state:
            rows = self._table[first : (first := first + len(plan.setup.layout.rows[name]))]
            self._fields[name] = rows if "." in name else rows[0]

    def load(self, state: np.ndarray) -> None:
        """Take a state ``(member, cell, column, slot)``."""
        self._table[:] = state[:, self.cells, self._columns].reshape(-1, state.shape[-1]).T

    def unload(self, state: np.ndarray) -> np.ndarray:
        """A copy of ``state`` with this block's values."""
        state = state.copy()
        state[:, self.cells, self._columns] = self._table.T.reshape(self.members, len(self.cells), -1)
        return state

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._fields:
            # A parameter is the same in all members and steps. The engine's own blocks give it.
            weights, state = self._plan.setup.weights.transpose("cell", "column").values, self._first_state[0]
            chunk = columns._Chunk(self._plan.program, weights, [pack.values for pack in self._plan.packs])
            parts = [chunk.block[name][..., : lanes.used].copy() for lanes in chunk.blocks(state)]
            self._fields[name] = np.tile(np.concatenate(parts, axis=-1), self.members)
        return self._fields[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self[name][...] = value


class Observation(NamedTuple):
    """One value, which is the mean over the steps ``first`` to ``last``."""

    name: str
    first: int
    last: int
    place: int  # position of the gauge or the cell
    layer: float  # position among the layers, which may lie between two
    value: float


def _observations(plan: Plan, carry: xr.Dataset, name: str, given: xr.DataArray) -> list[Observation]:
    """Each observed value with its place and steps. They are found by aligning arrays of positions."""
    place = "gauge" if name == "discharge" else "cell"
    sizes = {"time": len(plan.timeline), place: plan.basin.sizes[place]}
    sizes |= {"depth": len(plan.setup.depths)} if name == "soil_temperature" else {}

    def aligned(dim: str, power: int = 1) -> tuple[xr.DataArray, xr.DataArray]:
        positions = xr.Variable(dim, np.arange(float(sizes[dim])) ** power).set_dims(sizes)
        return paired(plan.describe(xr.Dataset({name: positions}), carry), given, name, None)

    places, observed = aligned(place)
    present = ~np.isnan(observed.values)
    values = observed.values[present]
    lowest, highest = (-80.0, 70.0) if name == "soil_temperature" else (0.0, math.inf)
    for wrong in values[(values < lowest) | (values > highest)]:
        date = observed.indexes["time"][np.argwhere(observed.values == wrong)[0, -1]]
        raise InputError(f"The observed {name!r} is {wrong:g} on {date}. Mark missing values with NaN.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XhydroWarning)
        middle, square = (aligned("time", power)[0].values[present] for power in (1, 2))
        layers = aligned("depth")[0].values[present] if "depth" in sizes else np.zeros(len(values))
    # The variance of n consecutive whole numbers is (n² - 1) / 12.
    half = (np.sqrt(12 * (square - middle**2).clip(0.0) + 1) - 1) / 2
    whole = (np.rint(array).astype(int) for array in (middle - half, middle + half, places.values[present]))
    return [Observation(name, *row) for row in zip(*whole, layers, values, strict=True)]


class Filter:
    """The members of one run, with their observations. `steps` advances and updates them."""

    def __init__(
        self,
        model: ModelLike,
        basin: xr.Dataset,
        forcing: xr.Dataset,
        observed: Observed,
        *,
        state: xr.Dataset | None,
        spinup: int,
        variables: str | Iterable[str] = (),
        members: int | None = None,
        errors: Mapping[str, float] | None = None,
        perturbation: Perturbation | None = None,
        radius: float = 30.0,
        seed: int = 0,
        precision: str = "double",
    ) -> None:
        self.observed = by_variable(observed)
        self.errors = _checked_errors(self.observed, errors)
        self.perturbation, self.radius = perturbation or Perturbation(), radius
        if not isinstance(self.perturbation, Perturbation):
            raise InputError(f"'perturbation' is {perturbation!r}. Give an xhydro.forecasting.Perturbation.")
        check_amount("radius", radius)
        check_count("seed", seed, 0)
        names = dict.fromkeys([*self.observed, *([variables] if isinstance(variables, str) else variables)])
        options: dict[str, Any] = {"variables": list(names), "lazy": False, "precision": precision}
        forcing = forcing.compute() if isinstance(forcing, xr.Dataset) else forcing
        self.plain = plain = Plan(model, basin, forcing, state=state, spinup=spinup, **options)
        self.plan = _MemberPlan(plain.model, plain.basin, forcing, **options)
        labels = self._member_labels(members)
        self.plan.ensemble, self.plan.spinup, self.size = labels, spinup, labels.sizes[MEMBER]
        self.start = plain.start()
        self.observations: dict[int, list[Observation]] = defaultdict(list)
        for name, given in self.observed.items():
            for observation in _observations(plain, self.start, name, given):
                self.observations[observation.last].append(observation)
        # Calls that follow each other in time must not repeat their errors.
        self.random = np.random.default_rng([seed, abs(int(plain.timeline.first_second))])
        self.weather_errors = self._weather_errors()
        self.quantities = quantities_of(plain.model, plain.setup)
        self.updated = {name: self._stores_for(name) for name in self.observed}
        self.stores = list(dict.fromkeys(store for stores in self.updated.values() for store in stores))
        self.carry = self.start.map(self._for_all, keep_attrs=True)
        self.block: Any = _Columns(plain, self.carry["state"].values)
        self._reach: dict[tuple[bool, int], np.ndarray] = {}
        self._innovations: dict[tuple[str, int, float], float] = {}
        self._last_flows: dict[int, Observation] = {}
        self._channels: dict[int, Any] = {}

    def _member_labels(self, members: int | None) -> xr.Dataset:
        given = self.plain.ensemble
        if extra := list(self.plan.ensemble.sizes) or list(set(given.sizes) - {MEMBER}):
            raise InputError(f"Assimilation makes its own members. Select one value of {extra}.")
        size = given.sizes.get(MEMBER, _USUAL_MEMBERS) if members is None else members
        check_count("members", size, 4)
        setup, cells = self.plain.setup, self.plain.basin.sizes["cell"]
        # Several copies of the state, and the water added to each cell in each step.
        values = (
            4 * setup.weights.size * len(self.plain.program.state_rows) + len(self.plain.timeline) * cells
        )
        check_members(size, 8 * values)
        if given.sizes.get(MEMBER, size) != size:
            raise InputError(f"The state has {given.sizes[MEMBER]} members, not {size}. Leave 'members' out.")
        return given if given.sizes else xr.Dataset(coords={MEMBER: np.arange(size)})

    def _for_all(self, array: xr.DataArray) -> xr.DataArray:
        return (
            array.transpose(MEMBER, ...) if MEMBER in array.dims else array.expand_dims({MEMBER: self.size})
        )

    def _stores_for(self, name: str) -> dict[str, float]:
        settable = [store for store, quantity in self.quantities.items() if quantity.write]
        stores = {store: share for store, share in _OBSERVED[name].stores.items() if store in settable}
        if name == "discharge" and "storage" not in self.quantities:
            # A user's own model names its stores freely.
            stores = {store: 0.5 for store in settable if self.quantities[store].description.units == "mm"}
        if not stores:
            kind = type(self.plain.model).__name__
            raise InputError(f"{kind} has no store that {name!r} could update. Leave that observation out.")
        return stores

    def _normal(self, *shape: int) -> np.ndarray:
        """Standard normal values ``(member, ...)`` whose mean over the members is zero."""
        draws = self.random.standard_normal((self.size, *shape))
        return (draws - draws.mean(0)) * math.sqrt(self.size / (self.size - 1))

    def _weather_errors(self) -> tuple[np.ndarray, np.ndarray]:
        timeline = self.plain.timeline
        memory, draws = math.exp(-timeline.seconds / _WEATHER_MEMORY), self._normal(2, len(timeline))
        draws[..., 1:] *= math.sqrt(1.0 - memory**2)
        wetting, warming = lfilter([1.0], [1.0, -memory], draws).swapaxes(0, 1)
        factor = np.exp(self.perturbation.precipitation * wetting)
        return factor / factor.mean(0), self.perturbation.temperature * warming

    def forecast(self, window: slice) -> xr.Dataset:
        """The members' results from their present state, with the weather as given."""
        self.plan.errors = ()
        return self.plan.advance(self.carry, window)[0]

    def steps(self, stops: Iterable[int] = ()) -> Iterator["Leg"]:
        """Run to each step that ends an observation or is among ``stops``, update there, and yield."""
        count, series = len(self.plain.timeline), dict[str, np.ndarray]()
        ends = {*self.observations, *stops, *(window.stop - 1 for window in self.plain.windows())}
        first, is_first = 0, MEMBER not in self.plain.ensemble.sizes
        since: int | None = 0  # the step of the last update, until its errors have been given
        for last in sorted(ends):
            before, window = self.carry, slice(first, last + 1)
            added = np.zeros((self.size, last + 1 - first, self.plain.basin.sizes["cell"]))
            if since is not None:
                following = min((step for step in self.observations if step >= first), default=first - 1)
                added[:, 0] = self._disturb(following + 1 - since, is_first)
            changes = [(first, before, self.carry)]
            self.plan.errors = self.weather_errors
            results, self.carry = self.plan.advance(self.carry, window)
            for name in self.observed:
                values = results[name].values
                series.setdefault(name, np.empty((self.size, count, *values.shape[2:])))[:, window] = values
            first, is_first, since, before = last + 1, False, None, self.carry
            if last in self.observations:
                added[:, -1] += self._update(self.observations[last], series)
                since = first
            yield Leg(window, results, added, [*changes, (last, before, self.carry)])

    def _read(self) -> dict[str, np.ndarray]:
        """The stores as ``(part, member, column)``, and the channels as ``(1, member, slot)``."""
        self.block.load(self.carry["state"].values)
        shape = (-1, self.size, len(self.block.cells))
        stores = {
            name: np.array(self.quantities[name].read(self.block)).reshape(shape) for name in self.stores
        }
        if "discharge" in self.observed and "routing_state" in self.carry:
            stores["channels"] = self.carry["routing_state"].values.reshape(1, self.size, -1).copy()
        return stores

    def _write(self, stores: dict[str, np.ndarray]) -> np.ndarray:
        """Set the stores within their limits. Returns the water added, ``(member, cell)`` in mm."""
        block, carry, added = (
            self.block,
            dict(self.carry.data_vars),
            np.zeros(stores[self.stores[0]].shape[1:]),
        )
        for name in self.stores:
            quantity = self.quantities[name]
            before = np.array(quantity.read(block))
            lowest = quantity.floor(block) if quantity.floor else quantity.description.minimum
            highest = quantity.ceiling(block) if quantity.ceiling else quantity.description.maximum
            after = stores[name].reshape(before.shape)
            after = after.clip(np.minimum(lowest, before), np.maximum(highest, before))
            if name == "soil_temperature":
                after = np.where((before == 0) & (abs(after) < _LEAST_THAW), before, after)
            assert quantity.write
            quantity.write(block, after)
            if quantity.description.units == "mm":
                added += (quantity.read(block) - before).reshape(-1, *added.shape).sum(0)
        carry["state"] = carry["state"].copy(data=block.unload(carry["state"].values))
        if "channels" in stores:
            water = carry["routing_state"].values
            changed = np.maximum(stores["channels"].reshape(water.shape), np.minimum(water, 0.0))
            carry["routing_state"] = carry["routing_state"].copy(data=changed)
        self.carry = xr.Dataset({name: array.variable for name, array in carry.items()})
        by_cell = np.zeros((self.plain.basin.sizes["cell"], self.size))
        np.add.at(by_cell, block.cells, (added * block.weights).T)
        return by_cell.T

    def _disturb(self, steps: int, is_first: bool) -> np.ndarray | float:
        """Give the stores the errors of the ``steps`` until the next observation; at most those of a week."""
        days = min(steps * self.plain.timeline.seconds / DAY, 7.0)
        if not days or not self.perturbation.stores:
            return 0.0
        stores = self._read()
        if "reservoir" in self.plain.basin.dims:
            # A lake holds many days of flow, and an error in proportion to it would swamp the river.
            stores.pop("channels", None)
        for name, values in stores.items():
            noise = _NOISE.get(name, _NOISE["groundwater"])
            spread = self.perturbation.stores * (noise.first if is_first else noise.daily * math.sqrt(days))
            if name == "soil_temperature":
                values += spread * self._normal(1)
            else:
                factor = np.exp(spread * self._normal(1))
                values += (factor / factor.mean() - 1.0) * values / (1.0 + abs(values) / noise.scale)
        return self._write(stores)

    def _update(self, observations: list[Observation], series: Mapping[str, np.ndarray]) -> np.ndarray:
        stores, basin = self._read(), self.plain.basin
        predictions = np.array([_predicted(each, series[each.name]) for each in observations]).T
        outlets = basin["gauge_cell"].values
        cells = [outlets[each.place] if each.name == "discharge" else each.place for each in observations]
        for number, each in enumerate(observations):
            predicted, reach = predictions[:, number].copy(), self._reach_of(each)
            anomalies, variance = predicted - predicted.mean(), predicted.var(ddof=1)
            weights, innovation = reach[self.block.cells], each.value - predicted.mean()
            if math.sqrt(variance) <= 1e-9 * abs(predicted.mean()) + 1e-12:
                # No member has snow, so a regression cannot make any.
                if each.name == "swe" and not predicted.any():
                    stores["swe"] += weights * (each.value - stores["swe"])
                continue
            move = self._moves(each, anomalies, variance, innovation)
            slopes = anomalies / (anomalies @ anomalies)
            predictions += np.outer(move, slopes @ (predictions - predictions.mean(0)) * reach[cells])
            targets = {name: share * weights for name, share in self.updated[each.name].items()}
            if each.name == "discharge" and "channels" in stores:
                targets["channels"] = self._channels_of(each.place)
            for name, weight in targets.items():
                inside = np.flatnonzero(weight)
                values = stores[name][..., inside]
                regression = slopes @ (values - values[:, :1]) * weight[inside]
                if each.name == "discharge" and name != "channels":
                    # Thin snow ripens first, and so gives more flow for some days. Taken at its word, that
                    # would remove snow from a model that is too dry.
                    chance = _CHANCE * values.std(-2) / math.sqrt(anomalies @ anomalies) * weight[inside]
                    regression = (regression - chance * (name == "swe")).clip(0.0)
                stores[name][..., inside] = values + move[:, None] * regression[:, None]
        return self._write(stores)

    def _moves(self, each: Observation, anomalies: np.ndarray, variance: float, innovation: float) -> Any:
        """How far each member's prediction of an observation moves."""
        error = self.errors[each.name]
        if each.name != "soil_temperature":
            error *= each.value - innovation / 2 + _OBSERVED[each.name].least
        if each.name == "discharge":
            last, self._last_flows[each.place] = self._last_flows.get(each.place, each), each
            if last.last + 1 == each.first:
                error = math.hypot(error, _TIMING * max(each.value - last.value, 0.0))
        # Two large innovations of one sign in a row show a lasting error that the members do not span.
        key = (each.name, each.place, each.layer)
        earlier, self._innovations[key] = self._innovations.get(key, 0.0), innovation
        inflated = max(variance, innovation * float(np.clip(earlier, -abs(innovation), abs(innovation))))
        longest = _LONGEST_MOVE * math.sqrt(variance)
        shift = np.clip(innovation * inflated / (inflated + error**2), -longest, longest)
        return shift + anomalies * (error / math.sqrt(variance + error**2) - 1.0)

    def _reach_of(self, each: Observation) -> np.ndarray:
        """The weight of an observation in each cell: a gauge's catchment, or the land around a point."""
        key, basin = (each.name == "discharge", each.place), self.plain.basin
        if key not in self._reach:
            drains = basin["gauge_share"].transpose("cell", "gauge").values > 0
            if each.name == "discharge":
                self._reach[key] = 1.0 * drains[:, each.place]
            else:
                lon, lat = (np.radians(basin[name].values) for name in ("lon", "lat"))
                points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
                distances = _EARTH_RADIUS * np.linalg.norm(points - points[each.place], axis=1)
                weights = (1.0 - (distances / max(self.radius, 1e-6)) ** 2).clip(0.0) ** 2
                self._reach[key] = weights * (drains @ drains[each.place] if is_set(basin) else 1.0)
        return self._reach[key]

    def _route(self, runoff: np.ndarray, state: xr.DataArray | None, variables: list[str]) -> xr.Dataset:
        router, plan = self.plain.model.routing, self.plain
        flows = dict.fromkeys(router.INPUTS, xr.DataArray(runoff, dims=("case", "time", "cell")))
        first, seconds = plan.timeline.index[:1].repeat(runoff.shape[1]), plan.timeline.seconds
        steps = Timeline(first, seconds)  # A trial needs no real dates.
        return route_basin(router, plan.basin, flows, steps, state, variables).transpose("case", ...)

    def _channels_of(self, gauge: int) -> np.ndarray:
        """Which slots of the routing state hold water from a gauge's catchment. A trial flood shows it."""
        if gauge not in self._channels:
            shares = self.plain.basin["gauge_share"].isel(gauge=gauge).values > 0
            empty = xr.zeros_like(self.carry["routing_state"].isel({MEMBER: 0}))
            self._channels[gauge] = np.ones(empty.size)
            if not shares.all():
                steps = int(np.clip(30 * DAY / self.plain.timeline.seconds, 2, 720))
                runoff = np.stack([np.zeros((steps, len(shares))), np.tile(1.0 * shares, (steps, 1))])
                dry, wet = self._route(runoff, empty, [])["routing_state"].values
                self._channels[gauge] = 1.0 * (dry != wet).ravel()
        return np.asarray(self._channels[gauge])

    def channel_change(self, before: xr.Dataset, after: xr.Dataset) -> float:
        """The water (m³) that the channels of the mean member gained from one carry to the other."""
        if before is after or "discharge" not in self.observed or "routing_state" not in before:
            return 0.0
        first, basin = before["routing_state"], self.plain.basin
        means = np.stack([carry["routing_state"].values.mean(0) for carry in (before, after)])
        state = xr.DataArray(means, dims=("case", *first.dims[1:]), attrs=first.attrs)
        # In a step with no runoff, the water that was there either stays or leaves.
        names = ["discharge", "channel_storage"]
        names += ["reservoir_storage", "withdrawal"] if "reservoir" in basin.dims else []
        routed = self._route(np.zeros((2, 1, basin.sizes["cell"])), state, names)
        water = np.zeros(2)
        for name in names:
            values = routed[name].values.reshape(2, -1)
            values = values[:, :1] if name == "discharge" and not is_set(basin) else values
            water += values.sum(1) * (1.0 if name.endswith("storage") else self.plain.timeline.seconds)
        return float(water[1] - water[0])


class Leg(NamedTuple):
    """The steps up to one stop of the filter."""

    window: slice
    results: xr.Dataset  # before the update
    water_added: np.ndarray  # (member, time, cell), in mm
    changes: list[tuple[int, xr.Dataset, xr.Dataset]]  # a step, and the carries before and after a change


def _predicted(observation: Observation, series: np.ndarray) -> np.ndarray:
    """Each member's value of an observation, from its results ``(member, time, place[, depth])``."""
    values = series[:, observation.first : observation.last + 1, observation.place].mean(1)
    if values.ndim == 1:
        return np.asarray(values)
    return np.asarray(values @ (1.0 - abs(np.arange(values.shape[1]) - observation.layer)).clip(0.0))


def _checked_errors(observed: Mapping[str, Any], errors: Mapping[str, float] | None) -> dict[str, float]:
    for name in observed.keys() - _OBSERVED.keys():
        raise unknown_name("variable to assimilate", name, _OBSERVED)
    if errors is not None and not isinstance(errors, Mapping):
        raise InputError(f"'errors' is {errors!r}. Give them by variable, such as {{'discharge': 0.1}}.")
    for name, error in (errors or {}).items():
        if name not in observed:
            raise unknown_name("observed variable in 'errors':", name, observed)
        check_amount(f"errors[{name}]", error)
    return {name: (errors or {}).get(name, _OBSERVED[name].error) for name in observed}
