"""Time and peak memory of large runs, on synthetic terrain and synthetic gridded weather.

    python -m benchmarks.scale [iya] [don] [growth] [cells] [ensemble] [--quick]

Each stage has a fresh process, whose peak resident memory is reported. Compilation is not timed.
"""

import argparse
import multiprocessing
import os
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from distributed import Client

import xhydro as xh
from xhydro.engine.api import estimate
from xhydro.engine.plan import Plan
from xhydro.synthetic import (
    DON_LIKE,
    MOUNTAINS,
    PLAINS,
    SyntheticClimate,
    SyntheticTerrain,
    daily_weather,
    synthetic_dem,
)

MAPS = ("discharge", "runoff", "evaporation", "swe", "frost_depth")
GRID_STEP = 0.25  # degrees


@dataclass(frozen=True, kw_only=True)
class Case:
    name: str
    area: float  # km²
    pixels: int
    cells: int
    years: int
    terrain: SyntheticTerrain = PLAINS
    climate: SyntheticClimate = DON_LIKE
    landscape: Any = "cropland"
    members: int = 1
    variables: tuple[str, ...] = MAPS
    workers: int = 0  # processes of one thread each; with none, threads are used


IYA = Case(
    name="iya",
    area=14_500,
    pixels=4_000_000,
    cells=1000,
    years=10,
    terrain=MOUNTAINS,
    climate=SyntheticClimate(-3.0, 19.0, 650.0, 0.8),
    landscape=[
        {"unit": "scree", "above": 2000},
        {"unit": "tundra", "above": 1500},
        {"unit": "conifer_forest"},
    ],
)
DON = Case(
    name="don",
    area=102_000,
    pixels=25_000_000,
    cells=4100,
    years=20,
    landscape=[{"unit": "deciduous_forest", "above": 220}, {"unit": "cropland"}],
    workers=2,
)
# Large enough to nearly fill its chunks and windows, below which memory does grow.
BASE = Case(name="base", area=102_000, pixels=2_000_000, cells=1500, years=6)
MORE_CELLS = replace(BASE, name="cells x 10", cells=10 * BASE.cells)
ENSEMBLE = Case(
    name="ensemble", area=500, pixels=100_000, cells=100, years=100, members=30, variables=("discharge",)
)
CASES = {
    "iya": [IYA],
    "don": [DON],
    "growth": [BASE, MORE_CELLS, replace(BASE, name="years x 10", years=10 * BASE.years)],
    "cells": [replace(case, workers=2) for case in (BASE, MORE_CELLS)],
    "ensemble": [ENSEMBLE],
}


def reduced(case: Case) -> Case:
    """The case at a size that only shows that it works."""
    cells, years = max(case.cells // 50, 20), max(case.years // 6, 1) if case.members == 1 else 1
    return replace(case, pixels=min(case.pixels, 90_000), cells=cells, years=years)


def peak_memory() -> float:
    """Bytes. On Linux, ``getrusage`` would count the parent's peak too."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * float(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def write_dem(case: Case, folder: Path) -> tuple[float, float]:
    """Gives the outlet."""
    dem = synthetic_dem(case.area, pixels=case.pixels, terrain=case.terrain)
    dem.rio.to_raster(folder / "dem.tif", tiled=True)
    return dem.attrs["outlet"]


def set_up(case: Case, folder: Path, outlet: tuple[float, float]) -> str:
    # A hexagon's area is √3/2 times the square of its spacing.
    spacing = 1000 * np.sqrt(case.area / case.cells / (np.sqrt(3) / 2))
    began = time.perf_counter()
    basin = xh.basin_from_dem(folder / "dem.tif", outlet=outlet, landscape=case.landscape, spacing=spacing)
    seconds = time.perf_counter() - began
    basin.to_netcdf(folder / "basin.nc")
    return (
        f"{float(basin['area'].sum()):,.0f} km², {basin.sizes['cell']:,} cells "
        f"in {seconds:.1f} s, peak {peak_memory() / 1e9:.2f} GB"
    )


def write_weather(case: Case, folder: Path) -> None:
    """A grid over the basin, colder to the north. Each member has its own weather."""
    basin = xr.load_dataset(folder / "basin.nc")
    axes = {
        name: np.arange(basin[name].min() - 2 * GRID_STEP, basin[name].max() + 2 * GRID_STEP, GRID_STEP)
        for name in ("lat", "lon")
    }
    grid = xr.Dataset(coords=axes)
    grid["lat"].attrs["units"], grid["lon"].attrs["units"] = "degrees_north", "degrees_east"
    members = [daily_weather(case.climate, case.years, seed=seed) for seed in range(case.members)]
    weather = xr.concat(members, "member") if case.members > 1 else members[0]
    weather = weather.chunk({dim: 730 if dim == "time" else 1 for dim in weather.dims})
    weather = weather.expand_dims(axes).assign_coords(grid.coords).transpose(..., "lat", "lon")
    colder = 0.7 * (grid["lat"] - grid["lat"].mean())
    weather["air_temperature"] = (weather["air_temperature"] - colder).assign_attrs(units="degC")
    weather.astype("float32").to_zarr(folder / "weather.zarr", mode="w", consolidated=False)


def load_kernels() -> None:
    basin = xh.basin_from_point(40, 51, 100, landscape="cropland")
    xh.run(xh.Hydrograph(), basin, daily_weather(DON_LIKE, 1).isel(time=slice(5))).compute(scheduler="sync")


def run(case: Case, folder: Path, threads: int) -> dict[str, float]:
    load_kernels()
    with ExitStack() as stack:
        if case.workers:
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            client = stack.enter_context(Client(n_workers=case.workers, **options))
            client.run(load_kernels)
        else:
            stack.enter_context(dask.config.set(num_workers=threads))
        began, cpu = time.perf_counter(), time.process_time()
        basin = xr.load_dataset(folder / "basin.nc")
        grid = xr.open_zarr(folder / "weather.zarr", consolidated=False)
        arguments = (xh.Hydrograph(), basin, xh.forcing_from_grid(grid, basin, elevation="basin"))
        result = xh.run(*arguments, variables=case.variables, store=folder / "result.zarr", progress=False)
        figures = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}
        figures["peak"] = peak_memory()
        if case.workers:
            figures["worker"] = max(client.run(peak_memory).values())
        expected = estimate(
            Plan(*arguments, variables=case.variables), threads=1 if case.workers else threads
        )
        discharge = result["discharge"].isel(gauge=0).values
    if not (np.isfinite(discharge).all() and discharge.max() > 0):
        raise SystemExit(f"The case {case.name!r} gave no sound discharge.")
    disk = sum(path.stat().st_size for path in (folder / "result.zarr").rglob("*") if path.is_file())
    return figures | {"disk": disk, "work": expected.column_steps, "estimate": expected.memory}


def describe(case: Case, figures: dict[str, float], threads: int) -> str:
    peak = f"peak {figures['peak'] / 1e9:.2f} GB"
    if case.workers:
        where = f"{case.workers} workers"
        peak = f"client's {peak}, a worker's {figures['worker'] / 1e9:.2f} GB"
    else:
        where = f"{threads} threads ({figures['cpu']:.1f} s of CPU)"
    return (
        f"{figures['work'] / 1e6:,.1f} million column-steps in {figures['seconds']:.1f} s on {where}, "
        f"{peak} (estimated {figures['estimate'] / 1e9:.2f}), store {figures['disk'] / 1e9:.3f} GB"
    )


def measure(cases: list[Case], folder: Path, threads: int) -> None:
    """Cases of one group share their terrain, and are compared with the first."""
    outlet, first, cells = alone(write_dem, cases[0], folder), None, 0
    for case in cases:
        print(
            f"{case.name}: years {case.years}, members {case.members}, variables {', '.join(case.variables)}"
        )
        if case.cells != cells:
            cells, outcome = case.cells, alone(set_up, case, folder, outlet)
            print(f"  set-up from {case.pixels / 1e6:g} million pixels: {outcome}", flush=True)
        write_weather(case, folder)
        figures = alone(run, case, folder, threads)
        print(f"  run: {describe(case, figures, threads)}", flush=True)
        if first:
            work, seconds, peak = (figures[key] / first[key] for key in ("work", "seconds", "peak"))
            print(f"  against the first: work x {work:.1f}, time x {seconds:.1f}, memory x {peak:.2f}")
            if case.workers:
                print(f"  a worker's memory x {figures['worker'] / first['worker']:.2f}")
        first = first or figures
        shutil.rmtree(folder / "result.zarr")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, whose figures mean little")
    parser.add_argument("--threads", type=int, default=2, help="for the cases without workers")
    parser.add_argument("--folder", help="where to put the temporary files, about 2 GB")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(CASES)}")
    print(f"xhydro {xh.__version__}, {os.cpu_count()} cores; synthetic terrain and weather")
    for name in options.cases or CASES:
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            cases = list(map(reduced, CASES[name])) if options.quick else CASES[name]
            measure(cases, Path(folder), options.threads)


if __name__ == "__main__":
    main()
