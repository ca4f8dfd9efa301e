"""``forcing_from_grid``: from gridded weather to the weather of each cell."""

import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xhydro.basin.schema import checked_basin
from xhydro.errors import InputError, XhydroWarning, unknown_name
from xhydro.forcing.elevation import LAPSE_RATE, Correction, Ground, lapse_rates_on, monthly, split_lapse_rate
from xhydro.forcing.gaps import longest_gap
from xhydro.forcing.grid.conventions import LABELS, is_timed_like_precipitation, understand
from xhydro.forcing.grid.intervals import NOTHING, Clock, Intervals
from xhydro.forcing.grid.locating import locate, time_dim
from xhydro.forcing.grid.overlay import METHODS, Cells, Overlay
from xhydro.forcing.grid.reduction import chunk_sizes, lazy_values
from xhydro.forcing.grid.source import AMOUNT_UNITS, Source, is_daylight_mean
from xhydro.forcing.humidity import HUMIDITIES
from xhydro.forcing.names import Choices, find_sources, is_loosely_named, reading_of, why_unused
from xhydro.forcing.reference import with_reference_climate
from xhydro.forcing.resample import EXTREMES, duration_seconds, new_edges
from xhydro.io.gridded.dataset import open_grid
from xhydro.io.gridded.files import Paths, tidy
from xhydro.io.gridded.xarray_internals import unchunked
from xhydro.timeline import DAY, Duration, Period, Timeline, parse_period, period_steps, with_time_bounds
from xhydro.variables import FORCING

_LISTED = 20


def forcing_from_grid(
    dataset: xr.Dataset | Paths,
    basin: xr.Dataset,
    *,
    variables: Choices | None = None,
    units: Mapping[str, str] | None = None,
    missing: float | Sequence[float] = (),
    crs: Any = None,
    extent: Sequence[float] | None = None,
    method: str = "area",
    max_distance: float | None = None,
    step: Duration | None = None,
    period: Period | None = None,
    label: str | Mapping[str, str] | None = None,
    accumulation: str | Mapping[str, str] | None = None,
    utc_offset: float | None = None,
    fill_gaps: Duration | bool | None = None,
    elevation: Any = None,
    lapse_rate: float | Sequence[float] | xr.DataArray = LAPSE_RATE,
    precipitation_gradient: float | Sequence[float] = 0.0,
) -> xr.Dataset:
    """Bring gridded weather to the cells of a basin.

    The options are needed only for what the files leave out. Those by variable take xhydro's names or the
    file's as keys.

    Parameters
    ----------
    dataset : xarray.Dataset, path or list of paths
        A reanalysis, a climate model or a forecast. Paths are as for `open_grid`.
    basin : xarray.Dataset
        The basin.
    variables : mapping, optional
        For a forcing variable, the file's name for it, a list of its parts, or ``[]`` to leave it out.
    units : mapping, optional
        Units by variable, in place of the file's.
    missing : float or list of floats
        Codes for a missing value that the files do not declare.
    crs : str or pyproj.CRS, optional
        The CRS of the x and y axes.
    extent : list of 4 floats, optional
        The west, south, east and north edges, in ``crs``, of a grid whose first row is the northern one.
    method : {"area", "bilinear", "nearest"}
        How grid points become cells.
    max_distance : float, optional
        How far a cell may lie from the nearest point that has values (km).
    step : str or timedelta, optional
        The result's step, such as "1D". By default the longest among the variables.
    period : pair or slice, optional
        The first and last dates, both included.
    label : {"start", "middle", "end", "instant"} or mapping, optional
        Where each time label stands in its interval; one for all, or by variable.
    accumulation : str or mapping, optional
        When sums restart: "none", "running", "daily" or a time such as "6h"; for all sums, or by variable.
    utc_offset : float, optional
        The hours by which the result's labels are ahead of UTC. Daily variables are not shifted.
    fill_gaps : str, timedelta or bool, optional
        The longest gap to fill, such as "2D". True fills any, and reads the data once to find them.
        ``<name>_filled`` then marks what is filled.
    elevation : str, path, xarray.DataArray, float or False, optional
        The height of the grid's ground (m). By default the file's own. "basin" takes the basin's mean height
        under each grid point, and False makes no correction.
    lapse_rate : float, 12 floats or xarray.DataArray
        The fall of temperature with height (K/km): for the year, by month, or as a series over ``time``.
    precipitation_gradient : float or 12 floats
        The growth of precipitation with height, as a share per km.

    Returns
    -------
    xarray.Dataset
        Lazy forcing over ``time``, ``cell`` and any ensemble dimension, with its reference climate. The
        attribute ``reading`` lists, as JSON, what was used and what was ignored.

    Examples
    --------
    >>> import xarray as xr
    >>> import xhydro as xh
    >>> axes = {"time": xr.date_range("2020", periods=3), "lat": [47.0, 47.5], "lon": [9.0, 9.5]}
    >>> grid = xr.Dataset({"pr": xr.DataArray(1e-4, axes, list(axes), attrs={"units": "kg m-2 s-1"})})
    >>> basin = xh.basin_from_point(9.4, 47.3, 900, area=20, landscape="grassland")
    >>> xh.forcing_from_grid(grid, basin)["precipitation"].values.ravel()
    array([8.64, 8.64, 8.64])
    """
    dataset, basin = _opened(dataset), checked_basin(basin)
    lapse, lapse_series = split_lapse_rate(lapse_rate)
    gradient = monthly("precipitation_gradient", precipitation_gradient, -5, 5, "per km (0.5 is 50 % more)")
    longest = longest_gap(fill_gaps)
    overlays = _Overlays(Cells(basin), crs, extent, method, max_distance)
    ground = Ground(dataset, elevation, overlays.of)
    if not ground.is_known and (gradient.any() or (lapse != LAPSE_RATE).any() or lapse_series is not None):
        raise InputError(
            "lapse_rate and precipitation_gradient need the height of the grid's ground. "
            "Give it in the option 'elevation', or estimate it with elevation='basin'."
        )
    chosen, reasons = _choose(dataset, variables)
    titles = {name: _title(dataset, parts) for name, parts in chosen.items()}
    unit_of, codes = _by_variable("units", units, chosen), _codes(missing)
    sources: dict[str, Source] = {}
    for name, parts in chosen.items():
        with _about(titles[name]):
            sources[name] = Source(dataset, name, parts, unit_of.get(name), codes)
            sources[name].place(overlays.of(dataset, parts[0]), basin.sizes["cell"])
    clock = _clock(sources)
    intervals, notes = _intervals(dataset, sources, titles, label, accumulation)
    attributes = {"source": "gridded weather", "method": method, "height_correction": ground.note}
    shift = _shift(dataset, utc_offset, attributes)
    seconds = max(axis.step for axis in intervals.values()) if step is None else duration_seconds(step)
    # Beside a mean, extremes help only as those of whole days.
    unwanted = set(EXTREMES) - set(variables or ()) if "air_temperature" in sources and seconds != DAY else ()
    for name in set(unwanted) & set(chosen):
        reasons |= dict.fromkeys(chosen.pop(name), "extremes are used only at daily steps")
    intervals = {
        # Whole days are taken as local days already.
        name: axis if axis.step == DAY else replace(axis, edges=axis.edges + shift)
        for name, axis in intervals.items()
        if name not in unwanted
    }
    edges = _within(_common_edges(intervals, seconds, clock), period, clock)
    chunk = chunk_sizes(sources, intervals, seconds)
    timeline = Timeline(clock.dates(edges[:-1]), seconds)
    lapse_rates = None if lapse_series is None else lapse_rates_on(lapse_series, timeline)
    result: dict[str, xr.Variable] = {}
    for name, axis in intervals.items():
        with _about(titles[name]):
            rise = ground.rise(sources[name], basin)
        correction = None if rise is None else Correction(rise, lapse, gradient)
        result |= lazy_values(
            sources[name], titles[name], axis, edges, chunk, longest, correction, lapse_rates
        )
        attributes[f"{name}_origin"] = f"{titles[name]} [{sources[name].units}]; {notes[name]}"
    _record_filling(sources, longest, attributes)
    attributes["reading"] = _reading(dataset, chosen, reasons, sources, ground)
    coordinates: dict[Any, Any] = {"time": timeline.index}
    coordinates |= {name: basin[name].variable for name in ("cell", "lon", "lat")}
    extra = {dim for name in intervals for dim in sources[name].extra if dim in dataset.indexes}
    coordinates |= {dim: dataset[dim].variable for dim in extra}
    return with_reference_climate(with_time_bounds(xr.Dataset(result, coordinates, attributes), seconds))


def _opened(dataset: xr.Dataset | Paths) -> xr.Dataset:
    if not isinstance(dataset, xr.Dataset):
        return open_grid(dataset)
    dataset = unchunked(tidy(dataset))
    if "time" in dataset.coords and "time" not in dataset.dims:
        return dataset.expand_dims("time")
    return dataset


def _codes(missing: Any) -> list[float]:
    codes = np.ravel(missing)
    if codes.dtype.kind not in "fiu":
        raise InputError(f"missing={missing!r} must be a number or a list of numbers, such as -9999.")
    return codes.tolist()


def _intervals(
    dataset: xr.Dataset,
    sources: Mapping[str, Source],
    titles: Mapping[str, str],
    label: Any,
    accumulation: Any,
) -> tuple[dict[str, Intervals], dict[str, str]]:
    """Each variable's intervals, and a note on how they were read."""
    chosen = {name: source.parts for name, source in sources.items()}
    label_of = _by_variable("label", label, chosen)
    accumulation_of = _by_variable("accumulation", accumulation, chosen)
    undone: dict[str, str] = {}
    intervals, notes = {}, dict.fromkeys(sources, "one instant")
    for name, source in sources.items():
        # A lone instant, as in one step of a forecast, serves the interval of the other variables.
        if len(source.labels) > 1 or source.bounds is not None:
            summed = source.amounts or name == "precipitation"
            kind = None if isinstance(accumulation, str) and not summed else accumulation_of.get(name)
            # Dew makes a running sum of evaporation fall, so its own values cannot tell.
            if (
                name == "potential_evaporation"
                and kind is None
                and undone.get("precipitation", "none") != "none"
            ):
                alike = is_timed_like_precipitation(source, sources["precipitation"])
                kind = undone["precipitation"] if alike else None
            with _about(titles[name]):
                intervals[name], notes[name], undone[name] = understand(
                    source, dataset, label_of.get(name), kind
                )
    return _with_lone_instants(intervals, sources, titles), notes


class _Overlays:
    """Each grid is laid over the cells once, however many variables lie on it."""

    def __init__(self, cells: Cells, crs: Any, extent: Any, method: str, max_distance: float | None) -> None:
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        if max_distance is not None and not (isinstance(max_distance, int | float) and max_distance > 0):
            raise InputError(f"max_distance={max_distance!r} must be a number of km above zero.")
        self.cells, self.place, self.options = cells, (crs, extent), (method, max_distance)
        self.known: dict[Any, Overlay | None] = {}

    def of(self, dataset: xr.Dataset, name: str) -> Overlay | None:
        variable = dataset.variables[name]
        dims = tuple(dim for dim in variable.dims if dim != time_dim(dataset, name))
        key = (id(dataset), dims, variable.attrs.get("grid_mapping"))
        if key not in self.known:
            layout = locate(dataset, name, self.cells, *self.place)
            self.known[key] = None if layout is None else Overlay(layout, *self.options)
        return self.known[key]


@contextmanager
def _about(title: str) -> Iterator[None]:
    """Errors name the variable and its file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{title}: {error}") from None


def _file(dataset: xr.Dataset, name: str) -> str:
    return Path(dataset.variables[name].encoding.get("source", dataset.encoding.get("source", ""))).name


def _title(dataset: xr.Dataset, parts: Sequence[str]) -> str:
    file = _file(dataset, parts[0])
    return " and ".join(map(repr, parts)) + (f" in {file}" if file else "")


def _choose(
    dataset: xr.Dataset, variables: Choices | None
) -> tuple[dict[str, tuple[str, ...]], dict[str, str]]:
    """The variables to read, and why some that are recognised are not read."""
    found, asked = find_sources(dataset, variables, raw=True), set(variables or ())
    unused = {
        name: "it has no dimension of dates"
        for name, parts in found.items()
        if is_loosely_named(name, dataset, parts[0]) and time_dim(dataset, parts[0]) is None
    }
    if "shortwave" in found and is_daylight_mean(dataset, found["shortwave"][0]) and "dayl" not in dataset:
        unused["shortwave"] = "it is a mean over daylight, and the day length 'dayl' is absent"
    unused = {name: reason for name, reason in unused.items() if name not in asked}
    humidities = [name for name in HUMIDITIES if name in found and name not in unused]
    humidity = [name for name in humidities if name in asked] or humidities[:1]
    unused |= {name: f"humidity is taken from {humidity[0]}" for name in humidities if name not in humidity}
    if "specific_humidity" not in humidity and "air_pressure" not in {*asked, *dataset.data_vars}:
        unused["air_pressure"] = "air pressure is needed only with specific humidity"
    reasons = {part: reason for name, reason in unused.items() for part in found.get(name, ())}
    if left := [name for name in asked if name not in found]:
        with suppress(InputError):
            others = find_sources(dataset, {name: found[name] for name in asked - set(left)}, raw=True)
            reason = "the option 'variables' leaves it out"
            reasons |= {part: reason for name in left for part in others.get(name, ())}
    if not (chosen := {name: parts for name, parts in found.items() if name not in unused}):
        listed = "; ".join(
            f"{name!r}: {reasons.get(name) or why_unused(dataset, name, {}).partition(';')[0]}"
            for name in list(map(str, dataset.data_vars))[:_LISTED]
        )
        raise InputError(
            f"No weather is recognised ({listed}). Name it in the option 'variables', such as "
            "air_temperature = 'temp2'."
        )
    return chosen, reasons


def _reading(
    dataset: xr.Dataset,
    chosen: Mapping[str, tuple[str, ...]],
    reasons: Mapping[str, str],
    sources: Mapping[str, Source],
    ground: Ground,
) -> str:
    """What was used, what was ignored and why, as JSON."""
    used = dict(chosen)
    if ground.name and ground.dataset is dataset:
        used["height of the ground"] = (ground.name,)
    if any(source.by_daylight for source in sources.values()):
        used["day length"] = ("dayl",)
    if float(dataset.attrs.get("BUCKET_MM", -1)) > 0 and "precipitation" in used:
        used["precipitation"] += tuple(f"I_{part}" for part in used["precipitation"])
    entries = reading_of(dataset, used, reasons, lambda name: _file(dataset, name))
    entries += [
        {"file": Path(file).name, "item": "the whole file", "used": False, "why": reason}
        for file, reason in dataset.encoding.get("skipped", {}).items()
    ]
    return json.dumps(entries)


def _by_variable(option: str, value: Any, chosen: Mapping[str, tuple[str, ...]]) -> dict[str, Any]:
    """An option's value for each variable. Keys are the table's names or the file's."""
    if value is None:
        return {}
    if isinstance(value, str) and option != "units":
        value = {name: value for name in chosen if option == "label" or name in AMOUNT_UNITS}
    if not isinstance(value, Mapping) or not all(isinstance(entry, str) for entry in value.values()):
        raise InputError(f"{option}={value!r} must pair each variable, such as 'precipitation', with text.")
    names = {part: name for name, parts in chosen.items() for part in parts} | {
        name: name for name in FORCING
    }
    for key, entry in value.items():
        if key not in names:
            raise unknown_name(f"variable in {option!r}:", key, names)
        if option == "label" and entry not in LABELS:
            raise unknown_name("label", entry, LABELS)
    return {names[key]: entry for key, entry in value.items()}


def _clock(sources: Mapping[str, Source]) -> Clock:
    calendars = {name: source.clock.calendar for name, source in sources.items()}
    if len(set(calendars.values())) > 1:
        raise InputError(f"The variables are in different calendars: {calendars}. Give data of one model.")
    return next(iter(sources.values())).clock


def _with_lone_instants(
    intervals: dict[str, Intervals], sources: Mapping[str, Source], titles: Mapping[str, str]
) -> dict[str, Intervals]:
    single = next((axis.edges for axis in intervals.values() if len(axis) == 1), None)
    for name, source in sources.items():
        if name not in intervals:
            if single is None or source.amounts or not single[0] <= source.labels[0] <= single[1]:
                raise InputError(
                    f"{titles[name]} has one record and no time bounds, which does not tell the step. "
                    f"Give a longer record, or leave it out with {name} = [] in the option 'variables'."
                )
            intervals[name] = Intervals(single, np.array([[0], [NOTHING]]), np.ones((2, 1)))
    return {name: intervals[name] for name in sources}


def _shift(dataset: xr.Dataset, wanted: float | None, attributes: dict[str, Any]) -> int:
    """The seconds to add to labels within a day."""
    stated = float(dataset.attrs.get("utc_offset", 0))
    offset = stated if wanted is None else wanted
    if not isinstance(offset, int | float) or not -12 <= offset <= 14:
        raise InputError(f"utc_offset={offset!r} must be a number of hours from -12 to 14.")
    if offset:
        attributes["utc_offset"] = float(offset)
    return round((offset - stated) * 3600)


def _common_edges(intervals: Mapping[str, Intervals], step: int, clock: Clock) -> np.ndarray:
    """The steps that every variable covers. A variable that cuts the others short is pointed out."""
    firsts = {name: int(axis.edges[0]) for name, axis in intervals.items()}
    lasts = {name: int(axis.edges[-1]) for name, axis in intervals.items()}
    start, end = max(firsts.values()), min(lasts.values())
    covered = "; ".join(f"{name} {clock.text(firsts[name])} to {clock.text(lasts[name])}" for name in firsts)
    if end <= start:
        raise InputError(f"The variables share no period: {covered}. Give files for the same dates.")
    if max(start - min(firsts.values()), max(lasts.values()) - end) > DAY:
        warnings.warn(
            f"Only the period that all variables cover is used: {covered}.", XhydroWarning, stacklevel=3
        )
    leading = intervals.get("precipitation") or max(intervals.values(), key=lambda axis: axis.step)
    if leading.step % step == 0:
        start += int(leading.edges[-1] - start) % step
    return new_edges(start, end, leading.step, step)


def _within(edges: np.ndarray, period: Any, clock: Clock) -> np.ndarray:
    if period is None:
        return edges
    covered = f"The data covers {clock.text(edges[0])} to {clock.text(edges[-1])}"
    step = int(edges[1] - edges[0])
    # Some steps past each end show whether more was asked for than there is.
    margin = int(DAY // step) + 2
    labels = edges[0] + step * np.arange(-margin, len(edges) - 1 + margin)
    first, last = parse_period(period).start, parse_period(period).stop
    part = period_steps(clock.dates(labels), period)
    start, stop = max(part.start - margin, 0), min(part.stop - margin, len(edges) - 1)
    if stop <= start:
        raise InputError(f"{covered}, and nothing from {first} to {last}. Choose a period within it.")
    if (first and part.start == 0) or (last and part.stop == len(labels)):
        warnings.warn(f"{covered}, which is less than {first} to {last}.", XhydroWarning, stacklevel=3)
    return edges[start : stop + 1]


def _record_filling(sources: Mapping[str, Source], longest: float, attributes: dict[str, Any]) -> None:
    if longest:
        limit = "" if math.isinf(longest) else f" of up to {timedelta(seconds=longest)}"
        attributes["filled_gaps"] = f"any gap{limit}: precipitation with zero, others linearly"
    if borrowed := max(source.weights.borrowed for source in sources.values()):
        attributes["masked_cells"] = f"{borrowed} cells lie on masked grid points and take the nearest values"
        warnings.warn(f"{attributes['masked_cells']}.", XhydroWarning, stacklevel=3)
