"""Forcing on another time step. Each new interval takes the old ones by their overlap, so totals are kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xhydro.errors import InputError
from xhydro.forcing.standard import with_mean_temperature
from xhydro.timeline import DAY, Duration, parse_duration, step_seconds, with_time_bounds
from xhydro.variables import FORCING

EXTREMES = {"minimum_temperature": np.minimum, "maximum_temperature": np.maximum}
_CELLS_IN_BLOCK = 512
_LEAST_BLOCKS = 4


def duration_seconds(duration: Duration, option: str = "step") -> int:
    """The seconds in a duration, which for forcing is a minute or more."""
    return parse_duration(duration, option, shortest=60)


def new_edges(start: int, end: int, old: int, step: int) -> np.ndarray:
    """The edges of the whole steps from ``start`` to ``end``, all in seconds from some midnight.

    Steps count from midnight, unless they only divide the ``old`` ones.
    """
    if old % step:
        if DAY % step and step % DAY:
            raise InputError(
                f"A step of {timedelta(seconds=step)} does not divide a day. Choose one that does."
            )
        start += -start % min(step, int(DAY))
    if end - start < step:
        raise InputError(
            f"The data does not cover one whole step of {timedelta(seconds=step)}. "
            "Choose a shorter step, or give a longer record."
        )
    return np.arange(start, end + 1, step)


def spans(old: np.ndarray, new: np.ndarray, sizes: Sequence[int]) -> list[tuple[slice, slice]]:
    """For each chunk of new intervals, the old intervals that it overlaps, and its own."""
    cuts = np.cumsum([0, *sizes])
    firsts = np.searchsorted(old, new[cuts[:-1]], "right") - 1
    lasts = np.searchsorted(old, new[cuts[1:]], "left")
    return [
        (slice(int(first), int(last)), slice(int(cut), int(cut + size)))
        for first, last, cut, size in zip(firsts, lasts, cuts, sizes, strict=False)
    ]


def rebin(name: str, values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """``values``, whose first axis lies between the edges ``old``, between the edges ``new``."""
    if np.array_equal(old, new):
        return values
    first = np.searchsorted(old, new[:-1], "right") - 1
    last = np.searchsorted(old, new[1:], "left") - 1
    result = values[first] if name in EXTREMES else np.zeros((len(first), *values.shape[1:]))
    # Terms are added in the order of time, so that no cut into chunks changes a sum.
    for offset in range(int((last - first).max()) + 1):
        index = np.minimum(first + offset, last)
        if name in EXTREMES:
            result = EXTREMES[name](result, values[index])
            continue
        overlap = np.minimum(old[index + 1], new[1:]) - np.maximum(old[index], new[:-1])
        whole = (
            old[index + 1] - old[index] if name in FORCING and FORCING[name].timing == "sum" else np.diff(new)
        )
        share = np.where(first + offset <= last, overlap / whole, 0.0)
        result += values[index] * share.reshape(-1, *[1] * (values.ndim - 1))
    return result


def cells_in_block(cells: int, places: int) -> int:
    """How many cells make a chunk of weather that comes from so many stations or grid points.

    A run then holds a few blocks at once, whatever the size of the basin. It also holds the weather at the
    places, so a block is no smaller than that.
    """
    size = max(_CELLS_IN_BLOCK, 1 << (places - 1).bit_length())
    return size if cells > _LEAST_BLOCKS * size else cells


def side_by_side(array: Any, parts: Sequence[slice]) -> Any:
    """A dask array with one chunk along the first axis for each of ``parts``, which may overlap."""
    return dask.array.concatenate([array[part].rechunk({0: -1}) for part in parts])


@dataclass(frozen=True, eq=False)
class _Rebinning:
    name: str
    old: np.ndarray
    new: np.ndarray
    spans: list[tuple[slice, slice]]

    def __call__(self, values: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
        source, target = self.spans[block_id[0]]
        old, new = self.old[source.start : source.stop + 1], self.new[target.start : target.stop + 1]
        return rebin(self.name, values, old, new)


def _resample_variable(name: str, variable: xr.Variable, old: np.ndarray, new: np.ndarray) -> xr.Variable:
    ordered = variable.transpose("time", ...).astype("float64")
    count = len(new) - 1
    if ordered.chunks is None:
        data = rebin(name, ordered.values, old, new)
    else:
        longest = max(ordered.chunks[0])
        size = int(np.clip(longest * (old[1] - old[0]) // (new[1] - new[0]), 1, max(longest, 24)))
        sizes = tuple(min(size, count - start) for start in range(0, count, size))
        parts = spans(old, new, sizes)
        data = side_by_side(ordered.data, [source for source, _ in parts]).map_blocks(
            _Rebinning(name, old, new, parts), chunks=(sizes, *ordered.chunks[1:]), meta=np.empty(0)
        )
    return xr.Variable(ordered.dims, data, variable.attrs).transpose(*variable.dims)


def resample(dataset: xr.Dataset, step: Duration) -> xr.Dataset:
    """``dataset``, in xhydro's names and units and labelled by the starts of intervals, on a new step.

    Sums are added up or shared out evenly, means are averaged or repeated, and extremes stay extremes.
    A new interval that the data covers only in part is dropped, and one that holds a gap is a gap.
    On a finer step the extremes of temperature are unknown: only their mean is kept, if there is no other.
    """
    seconds, before = duration_seconds(step), round(step_seconds(dataset))
    if seconds == before:
        return with_time_bounds(dataset, seconds)
    if seconds < before:
        dataset = with_mean_temperature(dataset).drop_vars(list(EXTREMES), errors="ignore")
    index = dataset.indexes["time"]
    midnight = index[:1].floor("D")[0]
    old = round((index[0] - midnight).total_seconds()) + before * np.arange(len(index) + 1)
    new = new_edges(int(old[0]), int(old[-1]), before, seconds)
    time = xr.date_range(
        midnight + timedelta(seconds=int(new[0])),
        periods=len(new) - 1,
        freq=f"{seconds}s",
        calendar=getattr(index, "calendar", "standard"),
        use_cftime=isinstance(index, xr.CFTimeIndex),
    )
    timed = {
        name: _resample_variable(str(name), array.variable, old, new)
        for name, array in dataset.data_vars.items()
        if "time" in array.dims and array.dtype.kind in "fiub"
    }
    return with_time_bounds(dataset.drop_dims("time").assign_coords(time=time).assign(timed), seconds)
