"""How a run is cut into chunks of cells and members, and into windows of time. No cut changes a result."""

import math
from collections.abc import Mapping

import dask.array
import numpy as np
import xarray as xr

from xhydro.errors import InputError, unknown_name
from xhydro.kernels.lanes import LANES

_USUAL_COLUMNS = 32 * LANES
_MOST_COLUMNS = 256 * LANES
_COLUMN_STEPS = 3_000_000  # about a second of work, against which the cost of a task is small
_MOST_VALUES = 8_000_000  # 64 MB in one task
_SHORTEST_WINDOW = 16
_LONGEST_WINDOW = 3660
_YEAR = 366


def choose_chunks(
    sizes: Mapping[str, int],
    columns_per_cell: float,
    series: int,
    wanted: Mapping[str, int],
    forcing_chunks: Mapping[str, int],
    threads: int,
    routed_cells: int | None = None,
    lazy_series: int = 1,
) -> dict[str, int]:
    """A chunk size for each of ``sizes``: time, cell and ensemble dimensions.

    ``series`` is how many values a cell takes and gives in a step. ``wanted`` is the user's choice, and
    ``forcing_chunks`` the sizes of the chunks of the ``lazy_series`` variables of lazy forcing. One task
    of the routing takes ``routed_cells``, or else all.
    """
    if not isinstance(wanted, Mapping):
        raise InputError(f"'chunks' is {wanted!r}. Give sizes by dimension, such as {{'cell': 200}}.")
    for dim, size in wanted.items():
        if dim not in sizes:
            raise unknown_name("dimension in 'chunks':", dim, sizes)
        if not isinstance(size, int | np.integer) or (size < 1 and size != -1):
            raise InputError(f"The chunk size of {dim!r} is {size!r}. Give 1 or more, or -1 for all.")
    chunks = {dim: sizes[dim] if size == -1 else int(min(size, sizes[dim])) for dim, size in wanted.items()}
    if wanted.get("time", -1) != -1:  # A store may grow.
        chunks["time"] = int(min(wanted["time"], max(sizes["time"], _LONGEST_WINDOW)))
    site_dims = ["cell", *(dim for dim in reversed(list(sizes)) if dim not in ("time", "cell"))]
    columns = columns_per_cell * math.prod(sizes[dim] for dim in site_dims)
    # Routing that takes many cells at once makes for short windows, and then for wider chunks.
    routed_cells = routed_cells or sizes["cell"]
    # A long run has work enough for narrower chunks, so one is set up while another is in the kernel.
    usual = np.clip(_COLUMN_STEPS / sizes["time"], _USUAL_COLUMNS / 2, _USUAL_COLUMNS)
    most = min(max(_COLUMN_STEPS * routed_cells / _MOST_VALUES, usual), _MOST_COLUMNS)
    forcing_cells = forcing_chunks.get("cell", sizes["cell"])
    if forcing_cells < sizes["cell"] and forcing_cells * columns_per_cell <= _MOST_COLUMNS:
        chunks.setdefault("cell", _even_part(int(forcing_cells), columns_per_cell, columns / threads))
    # As many chunks for each thread, if each still fills its lanes.
    count = threads * math.ceil(columns / most / threads)
    room = max(columns / count, LANES) / columns_per_cell
    for dim in site_dims:
        parts = math.ceil(sizes[dim] / max(math.ceil(room - 1e-9), 1))
        room /= chunks.setdefault(dim, math.ceil(sizes[dim] / parts))
    sites = math.prod(chunks[dim] for dim in site_dims)
    routed = sites // chunks["cell"] * routed_cells
    # The cells and members that one chunk of the forcing holds are all in memory for the whole window.
    read = lazy_series * math.prod(forcing_chunks.get(dim, 1) for dim in site_dims)
    # Weather in memory costs a task one copy, but lazy weather two more.
    held = sites * (series + 2 * lazy_series * bool(forcing_chunks))
    steps = max(_MOST_VALUES // max(held, routed, read), _SHORTEST_WINDOW)
    if (forcing_steps := forcing_chunks.get("time", sizes["time"])) < min(steps, sizes["time"]):
        # A chunk of the forcing that two windows share would be read twice.
        steps = min(steps, _LONGEST_WINDOW) // forcing_steps * forcing_steps or steps
    # A store that starts with a few steps keeps its chunks as it grows.
    steps = min(steps, _LONGEST_WINDOW, max(sizes["time"], _YEAR))
    return {"time": steps} | chunks


def _even_part(cells: int, columns_per_cell: float, most_columns: float) -> int:
    """``cells``, halved until every thread has a chunk, or the lanes would not fill."""
    while cells % 2 == 0 and cells * columns_per_cell > max(most_columns, 2 * LANES):
        cells //= 2
    return cells


def chunked(array: xr.DataArray, chunks: Mapping[str, int]) -> xr.DataArray:
    """``array`` in these chunks, and whole along time and all other dimensions."""
    sizes = tuple(-1 if dim == "time" else chunks.get(str(dim), -1) for dim in array.dims)
    if array.chunks is not None:
        return array.copy(data=array.data.rechunk(sizes))
    # With no name, dask does not hash the values.
    return array.copy(data=dask.array.from_array(array.values, chunks=sizes, name=False))
