"""The reference climate: a few long-term means of the weather, on which regional parameters depend.

It travels with a forcing as coordinates without time, so that cutting or warming the forcing leaves it
as it was. A run copies it into its state at the start, and never reads it again.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xhydro.errors import InputError
from xhydro.forcing.standard import check_labels, places_of, standard_weather
from xhydro.io.gridded.xarray_internals import is_in_memory
from xhydro.timeline import DAY, Timeline
from xhydro.variables import Description

REFERENCE = {
    "reference_temperature": Description("degC", "mean air temperature of the reference period"),
    "reference_temperature_spread": Description("K", "its standard deviation in time"),
    "reference_precipitation": Description("mm d-1", "mean precipitation of the reference period"),
    "reference_snow_share": Description("1", "share of that precipitation which fell in frost"),
}
_LONGEST_REFERENCE = 30  # years, as for a climate normal
_SHORTEST_REFERENCE = 360  # days
_VALUES_IN_CHUNK = 2_000_000


def running_mean(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis. A running sum adds in one order whatever the array's shape."""
    return np.asarray(np.cumsum(values, axis=0)[-1] / len(values))


def climate_of(temperature: np.ndarray, precipitation: np.ndarray, seconds: float) -> tuple[np.ndarray, ...]:
    """The values of ``REFERENCE`` from series with time first. They are NaN for less than a year."""
    temperature, precipitation = np.broadcast_arrays(temperature, precipitation)
    mean, wetness = running_mean(temperature), running_mean(precipitation)
    terms = (
        mean,
        np.sqrt(running_mean((temperature - mean) ** 2)),
        wetness * DAY / seconds,
        running_mean(precipitation * (temperature < 0.0)) / np.maximum(wetness, 1e-12),
    )
    known = len(temperature) * seconds >= _SHORTEST_REFERENCE * DAY
    return tuple(term if known else np.full_like(term, np.nan) for term in terms)


@dataclass(eq=False)
class _Reader:
    """``climate_of``, to the bit, from a chunk of time at once.

    It is one task that reads the weather for itself. If it shared the chunks of a run's graph, dask would
    hold thirty years of them until the run reached each.
    """

    temperature: xr.Variable  # with time first
    precipitation: xr.Variable
    seconds: float
    year_ends: list[int]
    known: np.ndarray | None = None

    def _totals(
        self, start: int, stop: int, totals: np.ndarray, terms: Callable[..., list[Any]]
    ) -> np.ndarray:
        """``totals`` plus the sums over these steps of ``terms(temperature, precipitation)``."""
        steps = max(_VALUES_IN_CHUNK // self.temperature[0].size, 1)
        cuts = np.cumsum(self.temperature.chunks[0]) if self.temperature.chunks else range(start, stop, steps)
        for first, last in pairwise([start, *(cut for cut in cuts if start < cut < stop), stop]):
            series = terms(self.temperature[first:last].data, self.precipitation[first:last].data)
            totals = _summed(totals, series)
        return totals

    def climate(self) -> np.ndarray:
        if self.known is None:
            totals, count = np.zeros((3, *self.temperature.shape[1:])), 0
            for end in self.year_ends:
                # A gap ends the reference period. It is for the run to refuse, if it gets there.
                try:
                    more = self._totals(
                        count, end, totals, lambda air, water: [air, water, water * (air < 0.0)]
                    )
                except InputError:
                    break
                if count and np.isnan(more).sum() > np.isnan(totals).sum():
                    break
                totals, count = more, end
            mean, wetness, frozen = totals / (count or np.nan)
            squares = np.zeros_like(totals[:1])
            if count:
                squares = self._totals(0, count, squares, lambda air, _: [(air - mean) ** 2])
            spread, share = np.sqrt(squares[0] / (count or np.nan)), frozen / np.maximum(wetness, 1e-12)
            self.known = np.stack([mean, spread, wetness * DAY / self.seconds, share])
        return self.known


def _added(totals: np.ndarray, *series: np.ndarray) -> np.ndarray:
    totals = totals.copy()
    for number, values in enumerate(series):
        for step in values:
            totals[number] += step
    return totals


def _summed(totals: np.ndarray, series: list[Any]) -> np.ndarray:
    """Each of ``totals`` plus the steps of its series, in their order. Lazy ones are read block by block."""
    if not any(map(dask.is_dask_collection, series)):
        return _added(totals, *series)
    index = tuple(range(totals.ndim))
    arguments = [part for values in series for part in (dask.array.asarray(values), (-1, *index[1:]))]
    lazy = dask.array.blockwise(_added, index, totals, index, *arguments, concatenate=True, meta=totals)
    # Only its cluster can give an array that was persisted there.
    distributed = sys.modules.get("distributed")
    persisted = distributed and distributed.futures_of(lazy)
    return np.asarray(lazy.compute(**({} if persisted else {"scheduler": "synchronous"})))


def with_reference_climate(forcing: xr.Dataset, years: int = _LONGEST_REFERENCE) -> xr.Dataset:
    """Fix the climate on which a model's regional parameters depend.

    Without it, a run takes the climate of the first year of its forcing.

    Parameters
    ----------
    forcing : xarray.Dataset
        Weather for a run. One that has a reference climate, is shorter than a year, lacks temperature or
        precipitation, or is still on stations or a grid is returned as it is.
    years : int
        The reference period is the first so many whole years, or as many as the forcing has before a gap.

    Returns
    -------
    xarray.Dataset
        The forcing with four more coordinates, whose names start with "reference_". They are lazy if the
        forcing is.
    """
    if not isinstance(years, int | np.integer) or years < 1:
        raise InputError(f"'years' is {years!r}. Give a whole number of 1 or more.")
    if not isinstance(forcing, xr.Dataset):
        raise InputError(f"The forcing must be an xarray Dataset, not a {type(forcing).__name__}.")
    if set(REFERENCE) <= set(forcing.variables) or places_of(forcing):
        return forcing
    timeline = Timeline.of(forcing)
    longest = len(timeline) + DAY / timeline.seconds  # 365 days count as a year
    whole = [steps for n in range(1, years + 1) if (steps := timeline.steps_in_years(n)) <= longest]
    if not whole:
        return forcing
    check_labels(forcing)
    # A file that was opened without chunks would be read whole by the conversion of units.
    on_disk = {
        name: array.variable.chunk({"time": max(_VALUES_IN_CHUNK * len(timeline) // array.size, 1)})
        for name, array in forcing.data_vars.items()
        if "time" in array.dims and array.size > _VALUES_IN_CHUNK
        if not array.chunks and not is_in_memory(array.variable)
    }
    weather = standard_weather(forcing.assign(on_disk), timeline.seconds, one_humidity=True)
    if not {"air_temperature", "precipitation"} <= set(weather):
        return forcing
    pair = [weather[name].variable for name in ("air_temperature", "precipitation")]
    sizes = {"time": len(timeline), **pair[0].sizes, **pair[1].sizes}
    ends = [min(steps, len(timeline)) for steps in whole]
    reader = _Reader(pair[0].set_dims(sizes), pair[1].set_dims(sizes), timeline.seconds, ends)
    dims = list(sizes)[1:]
    if any(variable.chunks for variable in pair):
        name = "reference-" + dask.base.tokenize([x.data if x.chunks else x.values for x in pair], ends)
        task = dask.delayed(reader, name, traverse=False).climate(dask_key_name=f"{name}-read")
        terms = dask.array.from_delayed(task, (len(REFERENCE), *(sizes[dim] for dim in dims)), float)
        chunks = {**pair[1].chunksizes, **pair[0].chunksizes}
        terms = terms.rechunk((-1, *(chunks.get(dim, -1) for dim in dims)))
    else:
        terms = reader.climate()
    return forcing.assign_coords(
        {name: (dims, terms[row], known.attributes) for row, (name, known) in enumerate(REFERENCE.items())}
    )


def given_reference(forcing: xr.Dataset) -> list[xr.DataArray]:
    """The forcing's reference climate in the order of ``REFERENCE``; NaN where it has none."""
    given = [
        xr.DataArray(forcing[name].variable if name in forcing.variables else np.nan) for name in REFERENCE
    ]
    # Forcings that were joined in time each bring their own, and the first holds.
    return [array.isel(time=0, missing_dims="ignore") for array in given]
