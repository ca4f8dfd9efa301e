"""A variable on the cells as a dask array. One task reads, checks and resamples a chunk of time,
and one for each block of cells takes its values from that.
"""

import math
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from scipy import sparse

from xhydro.errors import InputError
from xhydro.forcing.elevation import Correction
from xhydro.forcing.gaps import bridged, runs_of
from xhydro.forcing.grid.conventions import NOISE
from xhydro.forcing.grid.intervals import MISSING, Clock, Intervals
from xhydro.forcing.grid.source import Decoder, Source
from xhydro.forcing.resample import cells_in_block, rebin, side_by_side, spans
from xhydro.forcing.standard import MissingValueError, check_values, without_condensation
from xhydro.io.gridded.xarray_internals import is_in_memory
from xhydro.variables import FORCING

_MOST_VALUES = 2_000_000  # 16 MB in one array
_MOST_STEPS = 1098
_GAP_REMEDY = "Get the missing data, choose a period without it, or allow filling with fill_gaps='1D' or so."


def chunk_sizes(
    sources: Mapping[str, Source], intervals: Mapping[str, Intervals], step: int
) -> tuple[int, int]:
    """How many steps and cells make a chunk, which is alike in all variables."""
    cells, points = np.max([sources[name].weights.matrix.shape for name in intervals], axis=0).tolist()
    block = cells_in_block(cells, points)
    values = max(
        max(
            step / np.diff(axis.edges).min() * sources[name].record_size,
            block * math.prod(sources[name].extra.values()),
        )
        for name, axis in intervals.items()
    )
    return int(np.clip(_MOST_VALUES // values, 1, _MOST_STEPS)), block


class _Texts:
    """Words for a message, made only if one is needed."""

    def __init__(self, describe: Callable[[int], str]) -> None:
        self.describe = describe

    def __getitem__(self, index: int) -> str:
        return self.describe(index)


@dataclass(eq=False)
class _Recipe:
    """All that a task needs, but for the values."""

    name: str
    title: str
    amounts: bool
    dims: list[tuple[Any, ...]]
    decoder: Decoder
    intervals: Intervals
    clock: Clock
    edges: np.ndarray
    longest_gap: int
    matrix: sparse.csr_array
    lonlat: np.ndarray | None
    correction: Correction | None
    lapse_rates: np.ndarray | None  # for each step of the result, in place of the monthly ones
    marks_gaps: bool = False  # to give where values are filled, in place of the values

    def padded(self, part: slice) -> slice:
        """Enough intervals around ``part`` to see the ends of any gap that may be filled."""
        margin = self.longest_gap and self.longest_gap // int(np.diff(self.intervals.edges).min()) + 1
        return slice(max(part.start - margin, 0), min(part.stop + margin, len(self.intervals)))

    def on_points(self, boxes: list[xr.Variable], part: slice) -> np.ndarray:
        """The checked values of some intervals, in standard units."""
        padded = self.padded(part)
        intervals = self.intervals[padded]
        own, earlier = intervals.terms(self.decoder(boxes))
        values, known = own + earlier, FORCING[self.name]
        lengths = np.diff(intervals.edges).reshape(-1, *[1] * (values.ndim - 1))
        if self.name in NOISE and earlier.any():
            noise = 4 * NOISE[self.name] / (1 if self.amounts else lengths) + 2e-3 * abs(earlier)
            values[(values < 0) & (values >= -noise)] = 0.0
        if self.amounts != (known.timing == "sum"):
            values = values / lengths if self.amounts else values * lengths
        if self.name == "potential_evaporation":
            values = without_condensation(values)
        kept = slice(part.start - padded.start, part.stop - padded.start)
        if self.marks_gaps:
            return np.isnan(values[kept]).astype(float)
        if self.longest_gap:
            values = bridged(self.name, values, intervals.edges, self.longest_gap)
        self._check(values[kept], intervals[kept], bool((earlier < 0).any()))
        return values[kept].clip(known.minimum, known.maximum)

    def _check(self, values: np.ndarray, intervals: Intervals, differenced: bool) -> None:
        flat = values.reshape(len(values), -1)
        times: Any = _Texts(lambda row: self.clock.text(intervals.edges[row]))
        places: Any = _Texts(self._place)
        try:
            check_values(self.name, flat, times, places)
        except InputError as error:
            remedy = ""
            if isinstance(error, MissingValueError):
                remedy = " The option fill_gaps bridges gaps up to a length, such as '1D'."
            elif differenced and np.nanmin(flat) < 0:
                remedy = " It was read as an accumulation; if it restarts, the option accumulation says when."
            elif np.nanmin(flat) <= -99:
                remedy = " The option missing declares such a code."
            raise InputError(f"{self.title}: {error}{remedy}") from None

    def _place(self, column: int) -> str:
        if self.lonlat is None:
            return "the data's one place"
        lon, lat = self.lonlat[:, column % self.lonlat.shape[1]]
        return f"the grid point lon {lon:.3f}, lat {lat:.3f}"

    def resampled(self, boxes: list[xr.Variable], part: slice, target: slice) -> np.ndarray:
        """The result's steps ``target`` as (time, point, ...)."""
        old, new = self.intervals[part].edges, self.edges[target.start : target.stop + 1]
        values = rebin("" if self.marks_gaps else self.name, self.on_points(boxes, part), old, new)
        return np.moveaxis(values, -1, 1)

    def on_cells(self, values: np.ndarray, target: slice, cells: slice) -> np.ndarray:
        by_point = values.swapaxes(0, 1)
        on_cells = self.matrix[cells] @ by_point.reshape(len(by_point), -1)
        result = np.ascontiguousarray(on_cells.reshape(-1, *by_point.shape[1:]).swapaxes(0, 1))
        if self.marks_gaps:
            return result > 0
        if self.correction:
            months = np.asarray(self.clock.dates(self.edges[target]).month)
            lapse_rates = None if self.lapse_rates is None else self.lapse_rates[target]
            correction = replace(self.correction, rise=self.correction.rise[cells])
            result = correction.apply(self.name, result, months, lapse_rates)
        return result


@dataclass(eq=False)
class _Task:
    recipe: _Recipe
    spans: list[tuple[slice, slice]]
    boxes: list[xr.Variable] | None  # still in their files, unless dask brings them

    def read(self, chunk: Any, *arrays: np.ndarray) -> np.ndarray:
        recipe, (part, target) = self.recipe, self.spans[chunk[0]]
        if self.boxes is None:
            boxes = [xr.Variable(dims, array) for dims, array in zip(recipe.dims, arrays, strict=True)]
        else:
            rows = recipe.intervals[recipe.padded(part)].rows()
            boxes = [box.isel({recipe.decoder.leading[0]: rows}) for box in self.boxes]
        return recipe.resampled(boxes, part, target)

    def spread(self, chunk: np.ndarray, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.recipe.on_cells(values, self.spans[chunk[0]][1], slice(cells[0], cells[-1] + 1))


def _check_records(intervals: Intervals, part: slice, longest: float, clock: Clock, title: str) -> None:
    """Refuse absent records at once, as the time axis shows them."""
    for first, last in runs_of((intervals.records == MISSING).any(axis=0)):
        start, end = intervals.edges[[first, last]]
        if end - start > longest and first < part.stop and last > part.start:
            raise InputError(
                f"{title}: It has no records from {clock.text(start)} to {clock.text(end)}. {_GAP_REMEDY}"
            )


def _longest_gap(source: Source, intervals: Intervals, part: slice) -> int:
    """The longest gap that reaches into ``part`` (s), by one pass over the data.

    It sets how far each chunk must look beyond its ends, which would otherwise be the whole record.
    """
    size = max(_MOST_VALUES // source.record_size, 1)
    missing = np.zeros(len(intervals), bool)

    def scan(start: int) -> None:
        block = intervals[start : min(start + size, len(intervals))]
        values = np.add(*block.terms(source.read(block.rows())))
        missing[start : start + size] = np.isnan(values).reshape(len(block), -1).any(axis=1)

    start = stop = part.start
    while stop < len(intervals) and (stop < part.stop or missing[stop - 1]):
        scan(stop)
        stop += size
    while start > 0 and missing[start]:
        scan(start := max(start - size, 0))
    return int(np.diff(intervals.edges[runs_of(missing)]).max(initial=1))


def lazy_values(
    source: Source,
    title: str,
    intervals: Intervals,
    edges: np.ndarray,
    chunk: tuple[int, int],
    longest_gap: float,
    correction: Correction | None,
    lapse_rates: np.ndarray | None,
) -> dict[str, xr.Variable]:
    """The source on the cells and between ``edges``, in chunks of (steps, cells), and where it is filled."""
    count = len(edges) - 1
    needed = spans(intervals.edges, edges, [count])[0][0]
    if math.isinf(longest_gap):
        longest_gap = _longest_gap(source, intervals, needed)
    _check_records(intervals, needed, longest_gap, source.clock, title)
    boxes = source.boxes()
    if any(box.chunks for box in boxes):
        boxes = [box.transpose(source.time, *boxes[0].transpose(source.time, ...).dims[1:]) for box in boxes]
    weights, overlay = source.weights, source.overlay
    recipe = _Recipe(
        name=source.name,
        title=title,
        amounts=source.amounts,
        dims=[box.dims for box in boxes],
        decoder=source.decoder(),
        intervals=intervals,
        clock=source.clock,
        edges=edges,
        longest_gap=int(longest_gap),
        matrix=weights.matrix,
        lonlat=np.stack(overlay.layout.lonlat(weights.positions)) if overlay else None,
        correction=correction,
        lapse_rates=lapse_rates,
    )
    shape = (count, weights.matrix.shape[0], *source.extra.values())
    chunks = dask.array.core.normalize_chunks((*chunk, *shape[2:]), shape)
    # Values in memory are all checked now. Of those in files the first step is, as wrong units show there.
    checked = spans(intervals.edges, edges, chunks[0] if all(is_in_memory(box) for box in boxes) else [1])
    for number in range(len(checked)):
        _Task(recipe, checked, boxes).read([number])
    dims, known = ("time", "cell", *source.extra), FORCING[source.name]
    variables = {source.name: xr.Variable(dims, _as_dask(recipe, boxes, chunks), known.attributes)}
    if longest_gap:
        marks = _as_dask(replace(recipe, marks_gaps=True), boxes, chunks)
        attributes = {"long_name": f"whether the {known.long_name} is filled, wholly or in part"}
        variables[f"{source.name}_filled"] = xr.Variable(dims, marks, attributes)
    return variables


def _as_dask(recipe: _Recipe, boxes: list[xr.Variable], chunks: tuple[tuple[int, ...], ...]) -> Any:
    in_dask = any(box.chunks for box in boxes)
    parts = spans(recipe.intervals.edges, recipe.edges, chunks[0])
    name = f"grid-{recipe.name}-{uuid.uuid4().hex}"
    # The task is one key of the graph, so that a cluster receives it once.
    task = dask.delayed(_Task(recipe, parts, None if in_dask else boxes), f"recipe-{name}", traverse=False)
    indices = tuple(range(len(chunks)))
    leading = [task, None, dask.array.arange(len(parts), chunks=1), (0,)]
    arguments: list[Any] = list(leading)
    for box in boxes if in_dask else ():
        rows = [recipe.intervals[recipe.padded(part)].rows() for part, _ in parts]
        array = side_by_side(dask.array.asarray(box.data), rows)
        arguments += [array.rechunk(dict.fromkeys(range(1, box.ndim), -1)), (0, *range(-1, -box.ndim, -1))]
    on_points = dask.array.blockwise(
        _Task.read,
        indices,
        *arguments,
        name=f"points-{name}",
        new_axes={axis: chunks[axis][0] for axis in indices[2:]} | {1: recipe.matrix.shape[1]},
        adjust_chunks={0: chunks[0]},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * len(chunks)),
    )
    return dask.array.blockwise(
        _Task.spread,
        indices,
        *leading,
        *(dask.array.arange(sum(chunks[1]), chunks=chunks[1:2]), (1,)),
        # Taking its blocks keeps dask from fusing the reading into the task of each block of cells.
        *(on_points.blocks[:], indices),
        name=name,
        adjust_chunks={0: chunks[0], 1: chunks[1]},
        align_arrays=False,
        meta=np.empty((0,) * len(chunks), bool if recipe.marks_gaps else float),
    )
