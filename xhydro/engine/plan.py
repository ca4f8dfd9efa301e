"""A checked run, ready to be advanced window by window. Lazy runs, stores and calibration all use it."""

import copy
import json
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import dask.array
import numpy as np
import xarray as xr

from xhydro._version import __version__
from xhydro.basin.schema import checked_basin
from xhydro.engine import columns
from xhydro.engine.chunks import choose_chunks, chunked
from xhydro.engine.columns import advance_chunk, pack
from xhydro.engine.initial_state import continuing, restart_attributes, restart_from
from xhydro.engine.inputs import (
    check_in_memory,
    checked_lazily,
    ensemble_of,
    left_on_disk,
    on_cells,
    storable,
    used_weather,
    without_stacked_index,
)
from xhydro.engine.outputs import (
    BY_UNIT,
    PARTIAL,
    TIME_DIMS,
    Periods,
    Selection,
    attributes_of,
    descriptions_of,
    summary_attributes,
    with_parts,
    with_ratios,
)
from xhydro.engine.state import DEPTH, STATE_FORMAT, basin_attributes
from xhydro.engine.store import FORMAT_VERSION
from xhydro.engine.store.dask_internals import thread_count
from xhydro.errors import InputError, XhydroWarning, unknown_name
from xhydro.forcing.humidity import vapour_pressure
from xhydro.forcing.reference import given_reference
from xhydro.forcing.standard import standard_forcing
from xhydro.models.base import ModelLike, as_model
from xhydro.routing.reservoirs import route_basin
from xhydro.timeline import Timeline, with_time_bounds

PRECISIONS = ("double", "single")
_STATE_DIMS = ["column", "slot"]


def shown_advance(*arrays: np.ndarray, **options: Any) -> tuple[np.ndarray, ...]:
    """``advance_chunk`` under the task name by which the progress display knows a lazy run."""
    return advance_chunk(*arrays, **options)


class Plan:
    """Everything about a run that is known before it starts.

    A carry is a dataset of ``state``, ``solver_failures`` and, with routing, ``routing_state``: all that
    passes from one window to the next, with the running value of each summary. With ``lazy`` off,
    each step is computed at once, without dask.
    """

    def __init__(
        self,
        model: ModelLike,
        basin: xr.Dataset,
        forcing: xr.Dataset,
        *,
        variables: str | Iterable[str] | None = None,
        spinup: int = 0,
        state: xr.Dataset | None = None,
        chunks: Mapping[str, int] | None = None,
        lazy: bool = True,
        precision: str = "double",
        map_precision: str = "double",
    ) -> None:
        for option, value in (("precision", precision), ("map_precision", map_precision)):
            if value not in PRECISIONS:
                raise unknown_name(option, value, PRECISIONS)
        model = as_model(model)
        if not isinstance(spinup, int | np.integer) or not 0 <= spinup <= 10_000:
            raise InputError(f"'spinup' is {spinup!r}. Give a whole number of years from 0 to 10000.")
        if spinup and state is not None:
            raise InputError("Give either 'spinup' or 'state': a run that carries on needs no spin-up.")
        self.precision, self.map_precision, self.lazy, self.spinup = precision, map_precision, lazy, spinup
        self.basin = checked_basin(basin)
        self._all_weather = standard_forcing(left_on_disk(without_stacked_index(forcing)), self.basin)
        self.timeline, self.reference = Timeline.of(forcing), given_reference(forcing)
        self._forcing, self._state, self._wanted_chunks = forcing, state, chunks or {}
        self._variables = variables if variables is None or isinstance(variables, str) else list(variables)
        self.steps_before = 0  # those that a store holds before this forcing
        self.shown = False  # whether the progress display should know this run's tasks
        self.restart: xr.Dataset | None = None
        self._kept_inputs: dict[Any, list[xr.DataArray]] | None = None
        self._set_up(model)
        if self.setup.measured_start and (spinup or state is not None):
            cause = "spin-up starts from them and runs on" if spinup else "'state' replaces them"
            warnings.warn(
                f"The run does not start from the model's 'initial' values: the {cause}.",
                XhydroWarning,
                stacklevel=1,
            )
        check_in_memory(self.weather, self.timeline.index)

    def _set_up(self, model: ModelLike) -> None:
        """All that depends on the model."""
        self.model = model = continuing(on_cells(as_model(model), self.basin), self._state)
        available = {*map(str, self._all_weather), "vapour_pressure"}
        self.setup = model.setup(self.basin, available, self.timeline.seconds)
        if "spinup_years" in self.setup.layout.rows:
            parameters = {**self.setup.parameters, "spinup_years": float(self.spinup)}
            self.setup = replace(self.setup, parameters=parameters)
        if missing := [name for name in self.setup.inputs if name not in available]:
            raise InputError(f"{type(model).__name__} needs {missing}, which the forcing lacks.")
        self.weather = used_weather(self._all_weather, self.setup.inputs)
        self.selection = Selection.of(self._variables, model, self.setup, self.basin)
        self.descriptions = descriptions_of(model, self.setup, self.basin)
        self.program, self.packs = pack(self.setup, self.basin.sizes["unit"], self.precision)
        # The forcing as given still has the labels that describe its members.
        sources = [self._forcing.get(name, array) for name, array in self.weather.items()] + model.arrays()
        sources += self.reference
        if self._state is not None:
            if self.restart is None:
                self.restart = restart_from(self._state, model, self.setup, self.timeline, self.basin)
            sources.append(self.restart["state"])
        self.ensemble = ensemble_of(sources, self.basin.sizes["cell"])
        self.chunks = self._choose_chunks(self._wanted_chunks)
        self._last_weather: tuple[slice, xr.Dataset] | None = None

    def with_model(self, model: ModelLike) -> Self:
        """A copy for other parameter values. Without dask, all copies prepare each window's weather once."""
        if self._kept_inputs is None and not self.lazy:
            self._kept_inputs = {}
        other = copy.copy(self)
        for name in ("spinup_windows", "_site_arrays", "periods"):
            vars(other).pop(name, None)
        other._set_up(model)
        if restart_attributes(other.model, other.setup) != restart_attributes(self.model, self.setup) or (
            other.setup.weights.shape != self.setup.weights.shape
        ):
            other.restart = None
            other._set_up(model)
        if set(other.weather) != set(self.weather):
            check_in_memory(other.weather, self.timeline.index)
        return other

    @cached_property
    def periods(self) -> dict[str, Periods]:
        """The periods of the summaries, by their dimension."""
        periods = {summary.dim: summary.period for summary in self.selection.summaries}
        return {dim: Periods(self.timeline, period, self.steps_before) for dim, period in periods.items()}

    def _choose_chunks(self, wanted: Mapping[str, int]) -> dict[str, int]:
        sizes = {"time": len(self.timeline), "cell": self.basin.sizes["cell"]}
        sizes |= {str(dim): size for dim, size in self.ensemble.sizes.items()}
        given: dict[str, int] = {}
        for array in self.weather.values():
            for dim, lengths in array.chunksizes.items():
                given[str(dim)] = max(given.get(str(dim), 1), *lengths)
        columns, threads = self.column_count / sizes["cell"], thread_count() if self.lazy else 1
        lazy = sum(array.chunks is not None for array in self.weather.values())
        return choose_chunks(
            sizes, columns, self.series_count, wanted, given, threads, self.routed_cells, lazy
        )

    @property
    def routed_cells(self) -> int:
        """How many cells one task of the routing takes."""
        router, cells = self.model.routing, self.basin.sizes["cell"]
        in_blocks = router and "cell_discharge" not in self.selection.routed
        return int(router.cells_in_task(cells)) if in_blocks else cells

    @property
    def series_count(self) -> int:
        """How many values a cell takes and gives in a step."""
        rows, outputs = self.setup.layout.rows, self.setup.outputs
        by_cell, by_unit = (
            sum(len(rows[outputs[name]]) for name in names)
            for names in (self.selection.by_cell, self.selection.by_unit)
        )
        return len(self.setup.inputs) + 1 + by_cell + self.basin.sizes["unit"] * by_unit

    @property
    def column_count(self) -> int:
        """The columns of one member."""
        return int(np.count_nonzero(self.setup.weights.values))

    def windows(self, first: int = 0, last: int | None = None) -> list[slice]:
        """The windows that cover these steps."""
        last = len(self.timeline) if last is None else last
        return [
            slice(at, min(at + self.chunks["time"], last)) for at in range(first, last, self.chunks["time"])
        ]

    @cached_property
    def spinup_windows(self) -> list[slice]:
        # 365 days count as a year, though the year be a leap year.
        steps, day = len(self.timeline), 86400 / self.timeline.seconds
        years = sum(self.timeline.steps_in_years(n + 1) <= steps + day for n in range(min(self.spinup, 1000)))
        if self.spinup and not years:
            raise InputError(
                "A spin-up needs at least a year of forcing. Use spinup=0, or start from a 'state'."
            )
        cycles = [min(years, self.spinup - done) for done in range(0, self.spinup, years or 1)]
        return [
            window for n in cycles for window in self.windows(0, min(self.timeline.steps_in_years(n), steps))
        ]

    @property
    def first_year(self) -> slice:
        """The steps whose climate sets the first state."""
        return slice(0, min(self.timeline.steps_in_years(1), len(self.timeline)))

    @property
    def start_steps(self) -> int:
        """How many steps of the forcing ``start`` depends on."""
        windows = [self.first_year, *self.spinup_windows] if self.restart is None else []
        return max((int(window.stop) for window in windows), default=0)

    def _ready(self, array: xr.DataArray) -> xr.DataArray:
        bare = xr.DataArray(array.variable.to_base_variable())
        return chunked(bare, self.chunks) if self.lazy else bare.compute()

    def _humidity(self, weather: xr.Dataset) -> tuple[xr.DataArray, str]:
        return vapour_pressure(weather, xr.DataArray(self.basin["elevation"].variable), self.timeline.seconds)

    def weather_in(self, window: slice) -> xr.Dataset:
        """The weather of a window, checked and in the run's chunks."""
        # A store asks twice, and both must share their tasks.
        if self._last_weather is None or self._last_weather[0] != window:
            arrays = {}
            for name, whole in self.weather.data_vars.variables.items():
                array = self._ready(xr.DataArray(whole.isel(time=window)))
                checked, times = whole.chunks is None, self.timeline.index[window]
                arrays[name] = array if checked else checked_lazily(array, str(name), times)
            self._last_weather = window, xr.Dataset(arrays)
        return self._last_weather[1].copy()

    def _inputs(self, window: slice) -> list[xr.DataArray]:
        key = (window.start, window.stop, *self.setup.inputs)
        if self._kept_inputs and key in self._kept_inputs:
            return self._kept_inputs[key]
        weather = self.weather_in(window)
        if "vapour_pressure" in self.setup.inputs:
            weather["vapour_pressure"] = self._ready(self._humidity(weather)[0])
        inputs = [weather[name] for name in self.setup.inputs]
        if self._kept_inputs is not None:
            self._kept_inputs[key] = inputs
        return inputs

    @cached_property
    def _site_arrays(self) -> list[xr.DataArray]:
        """The weights, and then the parameter packs. Every window shares them."""
        weights = self._ready(xr.DataArray(self.setup.weights.transpose("cell", "column")))
        # The weights come first with all the site's dimensions, and so fix their order.
        values, members = weights.data, self.ensemble.sizes
        shape = (*members.values(), *weights.shape)
        if self.lazy:
            chunks = (*(self.chunks[str(dim)] for dim in members), *values.chunks)
            values = dask.array.broadcast_to(values, shape, chunks)
        else:
            values = np.broadcast_to(values, shape)
        return [xr.DataArray(values, dims=(*members, *weights.dims)), *map(self._ready, self.packs)]

    def _apply(
        self,
        function: Callable[..., Any],
        leading: Sequence[xr.DataArray],
        inputs: Sequence[xr.DataArray],
        output_dims: list[list[str]],
        **options: Any,
    ) -> Any:
        """``function(weights, *leading, *packs, *inputs)`` on each chunk."""
        weights, *packs = self._site_arrays
        arguments = [weights, *map(self._ready, leading), *packs, *inputs]
        site_dims = weights.dims[:-1]
        core_dims = [[dim for dim in array.dims if dim not in site_dims] for array in arguments]
        new = {
            "slot": len(self.program.state_rows),
            "depth": len(self.setup.depths),
            "unit": self.program.unit_count,
        }
        return xr.apply_ufunc(
            function,
            *arguments,
            kwargs={"program": self.program, **options},
            input_core_dims=core_dims,
            output_core_dims=output_dims,
            dask="parallelized",
            output_dtypes=[float] * len(output_dims),
            dask_gufunc_kwargs={
                "output_sizes": {dim: new[dim] for dims in output_dims for dim in dims if dim in new}
            },
            keep_attrs=False,
        )

    @property
    def _cells(self) -> xr.DataArray:
        return xr.DataArray(self.basin["cell"].values, dims="cell")

    def given_start(self) -> xr.Dataset:
        """The state that the run was given, in the run's chunks; empty without one."""
        given = {} if self.restart is None else self.restart.data_vars
        return xr.Dataset({name: self._ready(array) for name, array in given.items()})

    def cold_start(self) -> xr.Dataset:
        """The carry before any spin-up."""
        carry = self.given_start()
        earlier_fields = json.loads(carry["state"].attrs["fields"]) if "state" in carry else {}
        if json.dumps(earlier_fields) != restart_attributes(self.model, self.setup)["fields"] or not carry:
            year, nothing = self.first_year, xr.DataArray(np.zeros((1, 1)), dims=("no_column", "slot"))
            state = self._apply(
                columns.start_columns,
                [self._cells, carry.get("state", nothing).rename(slot="earlier_slot")],
                [*map(self._ready, self.reference), *self._inputs(year)],
                [_STATE_DIMS],
                timeline=self.timeline[year],
                earlier_fields=earlier_fields,
            )
            carry = carry.drop_vars("state", errors="ignore").assign(state=state)
        return carry.assign(solver_failures=0.0)

    def end_spinup(self, carry: xr.Dataset) -> xr.Dataset:
        """The carry with which the run proper starts, from the one after ``spinup_windows``."""
        return carry.assign(state=self._apply(columns.end_spinup, [carry["state"]], [], [_STATE_DIMS]))

    def start(self) -> xr.Dataset:
        """The carry at the first step, after the spin-up."""
        carry = self.cold_start()
        for window in self.spinup_windows:
            carry = self.advance(carry, window, keep=False)[1]
        return self.end_spinup(carry) if self.spinup_windows else carry

    def advance(self, carry: xr.Dataset, window: slice, keep: bool = True) -> tuple[xr.Dataset, xr.Dataset]:
        """The results of one window, without labels, and the next carry. A spin-up does not ``keep`` any."""
        selection, router, fields = (
            self.selection if keep else Selection(),
            self.model.routing,
            self.setup.outputs,
        )
        flows = router.INPUTS if router else ()
        by_cell = with_parts((*selection.by_cell, *flows), self.setup)
        by_unit = with_parts(selection.by_unit, self.setup)
        output_dims = [
            ["time", *unit, *(["depth"] if "." in fields[name] else [])]
            for names, unit in ((by_cell, []), (by_unit, ["unit"]))
            for name in names
        ]
        state, failures, *arrays = self._apply(
            shown_advance if self.shown else advance_chunk,
            [self._cells, carry["state"]],
            self._inputs(window),
            [_STATE_DIMS, [], *output_dims],
            timeline=self.timeline[window],
            fields=[fields[name] for name in by_cell],
            unit_fields=[fields[name] for name in by_unit],
            routed=[by_cell.index(name) for name in flows],
            diagnose=bool(selection.by_unit or set(selection.by_cell) - {"runoff"}),
        )
        names = [*by_cell, *(name + BY_UNIT for name in by_unit)]
        order = (*self.ensemble.dims, "time", "cell", ...)
        results = {name: array.transpose(*order) for name, array in zip(names, arrays, strict=True)}
        results = with_ratios(results)
        after = xr.Dataset({"state": state, "solver_failures": failures + carry["solver_failures"]})
        if router:
            runoff, before = {name: results[name] for name in flows}, carry.get("routing_state")
            routed = route_basin(router, self.basin, runoff, self.timeline[window], before, selection.routed)
            routed = routed.drop_vars(routed.coords).transpose(*order, missing_dims="ignore")
            after["routing_state"] = routed["routing_state"]
            results = {name: routed[name] for name in selection.routed} | results
        for summary in selection.summaries:
            results[summary.name], after[PARTIAL + summary.name] = self.periods[summary.dim].summarise(
                results[summary.source], carry.get(PARTIAL + summary.name), window, summary.statistic
            )
        kept = {*selection.by_cell, *(name + BY_UNIT for name in selection.by_unit)}
        dropped = (set(names) - kept) | set(selection.hidden)
        return xr.Dataset({n: self.as_stored(a) for n, a in results.items() if n not in dropped}), after

    def as_stored(self, result: xr.DataArray) -> xr.DataArray:
        """A result in the precision in which the run gives it."""
        return (
            result.astype("float32") if self.map_precision == "single" and "cell" in result.dims else result
        )

    def joined(self, parts: Sequence[xr.Dataset], windows: Sequence[slice]) -> xr.Dataset:
        """The results of consecutive windows as one. A period that two windows share comes from the later."""
        joined = {}
        for name, first in parts[0].data_vars.items():
            dim = next(dim for dim in TIME_DIMS if dim in first.dims)
            pieces = [part[name].variable for part in parts]
            if periods := self.periods.get(dim):
                counts = np.diff([periods.at(window.start) for window in windows])
                pieces[:-1] = [piece.isel({dim: slice(n)}) for piece, n in zip(pieces, counts, strict=False)]
            joined[name] = xr.Variable.concat([piece for piece in pieces if piece.sizes[dim]], dim)
        return xr.Dataset(joined)

    def describe(self, results: xr.Dataset, carry: xr.Dataset) -> xr.Dataset:
        """The result of the whole run: with its last carry, its basin, labels and attributes."""
        result = results.assign({n: a for n, a in carry.data_vars.items() if not str(n).startswith(PARTIAL)})
        summaries = {summary.name: summary for summary in self.selection.summaries}
        for name, array in result.data_vars.items():
            if summary := summaries.get(str(name)):
                array.attrs.update(summary_attributes(summary, self.descriptions, self.timeline.seconds))
            else:
                array.attrs.update(attributes_of(str(name), self.descriptions))
        result["state"].attrs.update(
            restart_attributes(self.model, self.setup) | basin_attributes(self.basin),
            gullies=int(self.basin["gully_fraction"].values.any()),
            time=str(self.timeline.end),
            state_format=STATE_FORMAT,
        )
        if "routing_state" in result:
            result["routing_state"].attrs["routing"] = self.model.routing.name
        basin = {name: storable(variable) for name, variable in self.basin.variables.items()}
        result = result.assign_coords(self.ensemble.coords).assign_coords(basin)
        if "depth" in result.dims:
            result = result.assign_coords(depth=("depth", np.array(self.setup.depths), DEPTH))
        result = with_time_bounds(result.assign_coords(time=self.timeline.index), self.timeline.seconds)
        for periods in self.periods.values():
            result = periods.labelled(result)
        return result.assign_attrs(self._attributes())

    def _attributes(self) -> dict[str, Any]:
        attributes = {
            # A result may serve as the basin, and must not pass on what it says of its own run.
            **{key: value for key, value in self.basin.attrs.items() if key not in ("status", "warnings")},
            **{
                f"forcing_{key}": value
                for key, value in self.weather.attrs.items()
                if isinstance(value, str) and key != "reading"
            },
            "Conventions": "CF-1.11",
            "title": f"A run of the {type(self.model).__name__} model",
            "source": f"xhydro {__version__}",
            "xhydro_format_version": FORMAT_VERSION,
            "xhydro_version": __version__,
            "model": json.dumps(self.model.to_dict(), default=str),
            "precision": self.precision,
            "spinup_years": int(self.spinup),
            "utc_offset": self.timeline.utc_offset,
            **self.setup.attributes,
        }
        if "vapour_pressure" in self.setup.inputs:
            origin = self._humidity(self.weather.isel(time=slice(0, 1)))[1]
            # A reader that estimated humidity says so in the forcing.
            attributes["humidity"] = self.weather.attrs.get("humidity", origin)
        return attributes
