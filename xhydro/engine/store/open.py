"""``open_result``, and the journal by which a store is known to be complete, whole and unchanged."""

import asyncio
import itertools
import json
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from xhydro.engine.outputs import PARTIAL, TIME_DIMS
from xhydro.engine.store import COMPLETE, FORMAT_VERSION, OWN, UNFINISHED
from xhydro.engine.store.filesystem import Location
from xhydro.errors import StoreError, XhydroWarning
from xhydro.variables import BASIN, RESULTS

JOURNAL_FORMAT = 2
_NEW_IN_FORMAT_2 = {"first_state", "forcing_digest", "periods_done"}
CHECKSUMS = f"{OWN}/forcing_checksums"
# xarray replaces a store's attributes when it appends a variable, so the store keeps a copy.
ATTRIBUTES = f"{OWN}/attributes.json"


def check_format(version: int, latest: int, name: object) -> None:
    if version > latest:
        raise StoreError(
            f"The result {name} has the format {version}, from a later xhydro; this one reads up to "
            f"{latest}. Upgrade to use it."
        )


def forcing_digest(checksums: np.ndarray, first: int = 0) -> int:
    """One number for the checksums of the steps from ``first`` on. Those of stretches add up, modulo 2⁶⁴."""
    return int((checksums * (2 * np.arange(first, first + len(checksums), dtype="uint64") + 1)).sum())


@dataclass
class Journal:
    """What a store says of its own making. Saving it commits a window. Steps count from the store's first."""

    # The variables that the store holds, and so all that may ever be deleted from it.
    names: list[str] = field(default_factory=list)
    # What the run was made from, apart from the values of its forcing. Empty until the arrays exist.
    identity: dict[str, Any] = field(default_factory=dict)
    chunks: dict[str, int] = field(default_factory=dict)
    first_second: float = 0.0  # since 1970, in the forcing's calendar
    steps: int = 0
    steps_done: int = 0
    steps_read: int = 0  # those whose forcing has a checksum; the start reads ahead
    start_steps: int = 0  # those from which the first state and the spin-up are made
    start_stages_done: int = 0  # the first state, then each window of the spin-up
    periods_done: dict[str, int] = field(default_factory=dict)  # whole periods, by the summaries' dimension
    forcing_digest: int = 0  # of the steps read
    state_checksum: str = ""  # of the state that the run was given
    first_state: str = ""  # the checksum of the state that it started from
    checkpoint: str = ""  # the folder of the last carry; the store itself once the run has finished
    carried: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    format_version: int = JOURNAL_FORMAT

    @classmethod
    def read(cls, location: Location) -> "Journal | None":
        # A finished store has a second copy, in its consolidated metadata.
        metadata = location.read_group(OWN) or _consolidated(location.read_group()).get(OWN)
        if metadata is None:
            return None
        values = metadata.get("attributes", {})
        version = values.get("format_version", JOURNAL_FORMAT)
        check_format(version, JOURNAL_FORMAT, location)
        if values.keys() != asdict(cls()).keys() - (_NEW_IN_FORMAT_2 if version == 1 else set()):
            raise StoreError(f"The journal of the store {location} is damaged. Run into a new store.")
        return cls(**values)

    def save(self, location: Location) -> None:
        location.write_group(OWN, asdict(self))

    @property
    def has_ended(self) -> bool:
        """Whether all steps are done, and the last state is in its place."""
        return 0 < self.steps == self.steps_done and not self.checkpoint

    @property
    def sizes_done(self) -> dict[str, int]:
        """How much of each time axis has its final values."""
        return dict.fromkeys(TIME_DIMS, 0) | self.periods_done | {"time": self.steps_done}

    def carry_path(self, name: str, folder: str | None = None) -> str:
        """Where a part of the last carry is, or of that in ``folder``."""
        folder = self.checkpoint if folder is None else folder
        return f"{folder or (OWN if name.startswith(PARTIAL) else '')}/{name}".lstrip("/")


def _consolidated(root: Mapping[str, Any] | None) -> dict[str, Any]:
    return dict(((root or {}).get("consolidated_metadata") or {}).get("metadata", {}))


def lost_files(location: Location, journal: Journal, bookkeeping: bool = False) -> list[str]:
    """The files of the steps done that are missing or empty. No chunk is read.

    With ``bookkeeping``, also those that only a run which carries on needs.
    """
    if not journal.start_stages_done:
        return []
    present, known = location.filled_files(), _consolidated(location.read_group())
    paths = [name for name in journal.names if name not in journal.carried or journal.has_ended]
    if journal.format_version == 1:
        # That format left out chunks of nothing but fill values, which only these results never have.
        paths = [path for path in paths if path in RESULTS or path == "time_bounds"]
    elif bookkeeping:
        paths += [*map(journal.carry_path, journal.carried), CHECKSUMS]
    done = {} if journal.has_ended else journal.sizes_done
    lost = []
    for path in dict.fromkeys(paths):
        if f"{path}/zarr.json" not in present:
            lost.append(f"{path}/zarr.json")
            continue
        array = known.get(path) or location.read_group(path) or {}
        dims, chunks = array.get("dimension_names") or (), array["chunk_grid"]["configuration"]["chunk_shape"]
        limits = {"step": journal.steps_read} if path == CHECKSUMS else done
        sizes = [min(size, limits.get(dim, size)) for dim, size in zip(dims, array["shape"], strict=True)]
        grid = itertools.product(
            *(range(-(-size // chunk)) for size, chunk in zip(sizes, chunks, strict=True))
        )
        lost += [name for at in grid if (name := "/".join([path, "c", *map(str, at)])) not in present]
    return lost


def damage_report(location: Location, lost: list[str]) -> str:
    return f"The store {location} has lost {len(lost)} of its files, such as {lost[0]!r}"


class _Unchanged(zarr.storage.WrapperStore):
    """A store for lazy reading, which refuses a chunk once the result that was opened has been replaced."""

    def __init__(self, location: Location, journal: Journal) -> None:
        super().__init__(location.zarr_store().with_read_only(True))
        self.location, self.opened = location, journal
        # The journal as last seen, which shows that the results opened are still there.
        self.accepted, self.has_grown = journal, False
        self.is_watching = False

    def __dask_tokenize__(self) -> Any:
        return self.location.root, asdict(self.opened)

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        content = await self._store.get(key, *arguments, **options)
        # A writer changes the journal before any chunk, so the journal is read after the chunk.
        if self.is_watching and "c" in key.split("/")[1:]:
            await asyncio.to_thread(self._check, key, content is None)
        return content

    def _check(self, key: str, is_missing: bool) -> None:
        now, opened, name = Journal.read(self.location), self.opened, key.partition("/")[0]
        if now != self.accepted:
            if now is None or not self._continues(now):
                raise StoreError(
                    f"The store {self.location} was replaced or removed after it was opened. Open it again "
                    "with xhydro.open_result. To keep a result before overwriting it, call .compute()."
                )
            self.accepted, self.has_grown = now, self.has_grown or now.steps != opened.steps
        # The last state, and the summary of the last period, move on with the store.
        moves_on = name in opened.carried or PARTIAL + name in opened.carried
        if self.has_grown and opened.has_ended and moves_on:
            raise StoreError(
                f"The store {self.location} was extended after it was opened, which changed {name!r}. "
                "Open it again with xhydro.open_result."
            )
        if is_missing and opened.format_version > 1 and name in opened.names:
            raise StoreError(f"{damage_report(self.location, [key])}. Repeat the run to repair it.")

    def _continues(self, now: Journal) -> bool:
        opened = self.opened
        same = ("format_version", "identity", "chunks", "first_second", "first_state")
        if (
            any(getattr(now, key) != getattr(opened, key) for key in same)
            or now.steps_done < opened.steps_done
        ):
            return False
        if opened.format_version == 1:
            return True
        checksums: Any = zarr.open_array(self._store, path=CHECKSUMS, mode="r")[: opened.steps_read]
        return forcing_digest(checksums) == opened.forcing_digest


# Nanoseconds, xarray's default, end in 2262, before some scenarios do.
_DECODING: dict[str, Any] = {
    "decode_times": xr.coders.CFDatetimeCoder(time_unit="us"),
    "decode_timedelta": False,
}


def open_result(
    store: str | os.PathLike[str],
    *,
    storage_options: Mapping[str, Any] | None = None,
    unfinished: bool = False,
) -> xr.Dataset:
    """Open a saved result lazily.

    Parameters
    ----------
    store : str or path
        A store that ``run`` wrote, as a folder or an fsspec URL, or a result saved as zarr or NetCDF.
    storage_options : mapping, optional
        fsspec's options for that URL.
    unfinished : bool
        Open a store whose run has not finished, with a warning. It gives the steps that are done.

    Returns
    -------
    xarray.Dataset
        The result, in dask arrays. Reading them fails if the store has been overwritten since.

    Raises
    ------
    StoreError
        If the store is unfinished, has lost files, or is not a result.
    """
    location = Location(store, storage_options)
    try:
        return _open(location, unfinished)
    except (OSError, ValueError) as error:
        raise StoreError(f"{location} cannot be opened as a result of xhydro: {error}") from error


def _open(location: Location, unfinished: bool) -> xr.Dataset:
    if location.folder and location.is_file():
        file = xr.open_dataset(location.folder, engine="netcdf4", chunks={}, **_DECODING)
        return _checked(file, location)
    if not location.entries():
        raise StoreError(f"There is no result at {location}. Check the path, or run the model first.")
    root, journal = location.read_group() or {}, Journal.read(location)
    status, is_consolidated = root.get("attributes", {}).get("status"), bool(_consolidated(root))
    if journal is None and (OWN not in location.entries() or status == COMPLETE):
        store = location.zarr_store().with_read_only(True)
        return _checked(_open_zarr(store, is_consolidated), location)
    journal = journal or Journal()
    is_complete = journal.has_ended and status != UNFINISHED
    if not is_complete:
        message = (
            f"The store {location} is unfinished: {journal.steps_done} of {journal.steps} steps are done. "
            "Its run is still going or was stopped; repeat the run to resume."
        )
        if not unfinished or not journal.steps_done:
            hint = " To read the steps that are done, pass unfinished=True." if journal.steps_done else ""
            raise StoreError(message + hint, study=message)
        warnings.warn(message, XhydroWarning, stacklevel=3)
    if lost := lost_files(location, journal) + ([] if root else ["zarr.json"]):
        repair = (
            "repeat the run to repair it" if journal.format_version > 1 else "overwrite it with a new run"
        )
        raise StoreError(f"{damage_report(location, lost)}. Copy it again, or {repair}.")
    store = _Unchanged(location, journal)
    result = _open_zarr(store, is_consolidated and is_complete)
    result = _with_own_attributes(result, location, journal, is_complete)
    if not is_complete:
        result = _done_part(result, store, journal)
    result = _checked(result, location, is_ours=True)
    store.is_watching = True
    return result


def saved_attributes(location: Location) -> dict[str, Any]:
    """The attributes with which a store was created."""
    return dict(json.loads(location.read(ATTRIBUTES) or "{}"))


def _with_own_attributes(
    result: xr.Dataset, location: Location, journal: Journal, is_complete: bool
) -> xr.Dataset:
    """The result with the attributes and coordinates that xarray drops when it appends to a store."""
    saved = saved_attributes(location)
    coordinates = {*saved.pop("coordinates", "").split(), *BASIN, "time_bounds"}
    if "model" not in saved | result.attrs:
        message = f"The store {location} has lost its attributes, such as 'model', and has no copy of them."
        warnings.warn(message, XhydroWarning, stacklevel=4)
    saved |= {"status": COMPLETE if is_complete else UNFINISHED, "warnings": json.dumps(journal.warnings)}
    result = result.set_coords([name for name in result.data_vars if name in coordinates])
    return result.assign_attrs({key: value for key, value in saved.items() if key not in result.attrs})


def _done_part(result: xr.Dataset, store: Any, journal: Journal) -> xr.Dataset:
    part = result.drop_vars(journal.carried, errors="ignore")
    part = part.isel({dim: slice(count) for dim, count in journal.sizes_done.items()}, missing_dims="ignore")
    if journal.format_version > 1:
        return part
    # No run resumes a store of that format, so its checkpoint is the way to carry on.
    for name in journal.carried:
        dims, values, attributes = stored_array(
            zarr.open_array(store, path=journal.carry_path(name), mode="r")
        )
        part[name] = (dims, values, result[name].attrs | attributes)
    end = part["time_bounds"].values[-1, 1]
    part["state"].attrs.update(
        checkpoint=1, time=str(pd.Timestamp(end) if isinstance(end, np.datetime64) else end)
    )
    return part


def stored_array(array: Any) -> tuple[Any, Any, dict[str, Any]]:
    """The dimensions, lazy values and attributes of a zarr array."""
    meta = np.empty(0, array.dtype)
    values = dask.array.from_array(array, array.chunks, name=False, meta=meta, inline_array=True)
    attributes = {key: array.attrs[key] for key in array.attrs if key not in ("_FillValue", "coordinates")}
    return array.metadata.dimension_names, values, attributes


@contextmanager
def quiet_listing() -> Iterator[None]:
    """zarr remarks on our own files and on side files, and that consolidated metadata is its extension."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at|Consolidated metadata")
        yield


def _open_zarr(store: Any, consolidated: bool) -> xr.Dataset:
    with quiet_listing():
        result: xr.Dataset = xr.open_zarr(store, consolidated=consolidated, **_DECODING)
    return result


def _in_usual_time_unit(result: xr.Dataset) -> xr.Dataset:
    """Before pandas 3, dates are in nanoseconds if they fit, and a stored axis must equal a computed one."""
    usual = pd.date_range("2000", periods=1).values.dtype
    dates = {
        name: at for name, at in result.coords.variables.items() if at.dtype.kind == "M" and at.dtype != usual
    }
    if not all(np.array_equal(at.values.astype(usual).astype(at.dtype), at.values) for at in dates.values()):
        return result
    return result.assign_coords(
        {
            name: xr.Variable(at.dims, at.values.astype(usual), at.attrs, at.encoding)
            for name, at in dates.items()
        }
    )


def _checked(result: xr.Dataset, location: Location, is_ours: bool = False) -> xr.Dataset:
    if not is_ours and ("xhydro_format_version" not in result.attrs or "model" not in result.attrs):
        raise StoreError(f"{location} is not a result of xhydro. Give a store that a run wrote.")
    check_format(int(result.attrs.get("xhydro_format_version", 1)), FORMAT_VERSION, location)
    # The chunks and codecs of this store would get in the way of saving a part of it elsewhere.
    for name, variable in result.variables.items():
        kept = ("units", "calendar", "dtype") if str(name).removesuffix("_bounds") in TIME_DIMS else ()
        variable.encoding = {key: variable.encoding[key] for key in kept if key in variable.encoding}
        if name in result.coords:
            variable.load()
    result = _in_usual_time_unit(result)
    # NetCDF cannot hold numpy's strings of any length, which zarr gives.
    texts = {name: array for name, array in result.coords.items() if array.dtype.kind == "T"}
    return result.assign_coords({name: array.variable.astype(object) for name, array in texts.items()})
