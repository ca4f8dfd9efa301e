"""The speed of xhydro beside other models, as the Markdown tables of docs/performance.md.

    python -m benchmarks.speed [--peers PYTHON] [--rounds 3] [--write] [PART ...]

The parts are hydrograph, calibration and start, which run by default, and others and routers. PYTHON is the
interpreter of an environment with raven-hydro and hydro-smash, and with openamundsen for "others".
With --write, each part replaces its tables in the manual. The terrain and the weather are synthetic.
"""

import argparse
import io
import multiprocessing
import os
import platform
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import redirect_stdout
from functools import cache, partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

import xhydro as xh
from xhydro.models.base import Model
from xhydro.synthetic import SyntheticClimate, daily_weather, synthetic_dem

PRECISIONS = ("single", "double")
PEERS = Path(__file__).with_name("peers")
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
# As in Raven's case: the soil freezes and thaws every year.
CLIMATE = SyntheticClimate(-2.0, 17.0, 640.0)
YEARS, LONG_YEARS = 10, 40
_LIBRARIES = "import xarray, dask.array, distributed, numba"
RULES = [{"unit": "tundra", "above": 1300}, {"unit": "conifer_forest"}]


@cache
def case(years: int) -> tuple[xr.Dataset, xr.Dataset]:
    """About 1,000 cells, each with its own weather."""
    dem = synthetic_dem(1000.0, pixels=250_000)
    basin = xh.basin_from_dem(dem, outlet=dem.attrs["outlet"], spacing=1100, landscape=RULES)
    weather = daily_weather(CLIMATE, years)
    height = (basin.elevation - basin.elevation.mean()).reset_coords(drop=True)
    cooled = (weather.air_temperature - 0.006 * height).assign_attrs(units="degC")
    wetted = (weather.precipitation * (1 + 3e-4 * height)).assign_attrs(units="mm")
    return basin, weather.assign(air_temperature=cooled, precipitation=wetted)


class Spent(NamedTuple):
    cpu: float
    wall: float


def timed(work: Callable[[], object]) -> Spent:
    cpu, wall = time.process_time(), time.perf_counter()
    work()
    return Spent(time.process_time() - cpu, time.perf_counter() - wall)


def in_rounds(measures: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, list[Any]]:
    """Take all measures in turn, again and again, so that a drift of the machine reaches all alike."""
    results = defaultdict(list)
    for _ in range(rounds):
        for name, measure in measures.items():
            results[name].append(measure())
    return results


def print_table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in (heading, ["---"] * len(heading), *rows):
        print("|", " | ".join(row), "|")
    print(flush=True)


def rounded(speed: float) -> str:
    return f"{float(f'{speed:.3g}'):,.0f}"


def timed_run(model: Model, precision: str, threads: int = 1, years: int = YEARS) -> Callable[[], Spent]:
    """A measure of all of ``xh.run``, to discharge if the model gives any. Its kernels are compiled first."""
    basin, forcing = case(years)

    def run(weather: xr.Dataset) -> None:
        variable = "discharge" if model.routing else "swe"
        with dask.config.set(scheduler="threads", num_workers=threads):
            xh.run(model, basin, weather, variables=variable, precision=precision, progress=False).compute()

    run(forcing.isel(time=slice(0, 10)))
    return partial(timed, partial(run, forcing))


def run_alone(precision: str, years: int) -> Spent:
    return timed_run(xh.Hydrograph(), precision, 1, years)()


def column_steps(model: Model) -> int:
    basin, forcing = case(YEARS)
    weights = model.setup(basin, list(map(str, forcing.data_vars)), 86400.0).weights
    return int((weights > 0).sum()) * forcing.sizes["time"]


def peer_speed(python: str, name: str) -> float:
    one_thread = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    command = [python, str(PEERS / f"time_{name.lower()}.py")]
    done = subprocess.run(command, env=one_thread, check=False, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{name} failed:\n{done.stderr[-2000:]}")
    return float(done.stdout.split()[-1])


def compare(
    models: Mapping[str, Model], peers: Sequence[str], options: argparse.Namespace, more: Mapping[Any, Any]
) -> dict[Any, list[Any]]:
    """Print the speeds of models and peers, and give all timings, with those of ``more``."""
    peers = peers if options.peers else ()
    runs = {(name, kind): timed_run(model, kind) for name, model in models.items() for kind in PRECISIONS}
    others = {name: partial(peer_speed, options.peers, name) for name in peers}
    results = in_rounds({**others, **runs, **more}, options.rounds)
    speeds = {key: [column_steps(models[key[0]]) / spent.cpu for spent in results[key]] for key in runs}
    speeds |= {(name, ""): results[name] for name in peers}
    print_table(
        ["Model", "Precision", "Column-steps a second", "Range", *(f"× {name}" for name in peers)],
        (
            [*key, rounded(median(values)), f"{rounded(min(values))} to {rounded(max(values))}"]
            + [f"{median(values) / median(results[name]):.3g}" for name in peers]
            for key, values in speeds.items()
        ),
    )
    return results


def hydrograph(options: argparse.Namespace) -> None:
    """Hydrograph beside the peers, as a user gets it, and on two threads."""
    models = {f"`Hydrograph`, {layers} layers": xh.Hydrograph(layers=layers) for layers in (10, 30)}
    sizes = [(kind, years) for kind in PRECISIONS for years in (YEARS, LONG_YEARS)]
    plain = {
        (kind, years, threads): timed_run(xh.Hydrograph(), kind, threads, years)
        for kind, years in sizes
        for threads in (1, 2)
    }
    # Two processes that share nothing show what the machine itself gains from its second core.
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pairs = {(*size, "pair"): partial(pool.starmap, run_alone, [size] * 2, 1) for size in sizes}
        in_rounds(pairs, 1)
        ordered = dict(sorted((plain | pairs).items(), key=str))
        results = compare(models, ("Raven", "smash"), options, ordered)
    basin, forcing = case(YEARS)
    cell_steps = basin.sizes["cell"] * forcing.sizes["time"]
    rows = []
    for kind, years in sizes:
        cpu, one, two = (
            median(getattr(spent, clock) for spent in results[kind, years, threads])
            for threads, clock in ((1, "cpu"), (1, "wall"), (2, "wall"))
        )
        speed = basin.sizes["cell"] * case(years)[1].sizes["time"] / cpu
        pair = median(max(spent.wall for spent in both) for both in results[kind, years, "pair"])
        gains = [f"{one / two:.2f}", f"{2 * one / pair:.2f}"]
        rows.append([kind, str(years), rounded(speed), f"{one:.2f} s", f"{two:.2f} s", *gains])
    heading = ["Plain `Hydrograph()`", "Years", "Cell-steps a second", "One thread", "Two threads", "Gain"]
    print_table([*heading, "Gain of two processes"], rows)
    columns = column_steps(xh.Hydrograph()) / cell_steps
    print(f"The basin has {basin.sizes['cell']:,} cells of {columns:.1f} columns each.\n")


def others(options: argparse.Namespace) -> None:
    """The other models."""
    models = {f"`{kind.__name__}`": kind() for kind in (xh.Lowland, xh.Tundra, xh.SnowCover)}
    compare(models, ("Raven", "openAMUNDSEN"), options, {})


def routers(options: argparse.Namespace) -> None:
    """Each router alone, on Hydrograph's runoff."""
    basin, forcing = case(YEARS)
    chosen = (xh.TravelTime(), xh.KinematicWave(), xh.AdvectionDiffusion())
    names = {name for router in chosen for name in router.INPUTS}
    result = xh.run(xh.Hydrograph(), basin, forcing, variables=names).compute()
    flows = {name: result[name].reset_coords(drop=True) for name in names}
    measures = {
        f"`{type(router).__name__}`": partial(
            timed, partial(router.route, basin, flows, 86400.0, None, ["discharge"])
        )
        for router in chosen
    }
    in_rounds(measures, 1)  # This may compile.
    timings = in_rounds(measures, options.rounds).items()
    rows = ([name, rounded(result.runoff.size / median(one.cpu for one in spent))] for name, spent in timings)
    print_table(["Router alone", "Cell-steps a second"], rows)


def calibration(options: argparse.Namespace) -> None:
    """A lumped basin of three units, ten scored years and every default parameter."""
    shares = {"mixed_forest": 0.5, "grassland": 0.25, "cropland": 0.25}
    basin = xh.basin_from_point(36.0, 55.0, 200, area=4000, landscape=shares)
    forcing = daily_weather(SyntheticClimate(5.0, 14.0, 650.0), 11)
    truth = xh.Hydrograph(multipliers={"melt_factor": 1.4, "evaporation": 0.8, "soil_rate": 3.0})
    for precision in PRECISIONS:  # The search then finds both compiled.
        flow = xh.run(
            truth, basin, forcing, variables="discharge", spinup=1, precision=precision
        ).discharge.compute()
    observed = (flow * np.random.default_rng(0).lognormal(0.0, 0.1, flow.shape)).assign_attrs(flow.attrs)
    fits: list[xh.Fit] = []
    spent = timed(
        lambda: fits.append(xh.calibrate(xh.Hydrograph(), basin, forcing, observed, progress=False))
    )
    (fit,) = fits
    row = [f"{len(fit.values)}", f"{fit.evaluations:,}", f"{fit.first_score:.3f}", f"{fit.score:.3f}"]
    heading = ["Parameters", "Runs", "KGE before", "KGE after", "CPU time", "Wall time"]
    print_table(heading, [[*row, f"{spent.cpu:.1f} s", f"{spent.wall:.1f} s"]])


def start(options: argparse.Namespace) -> None:
    """New processes, with an empty kernel cache and then a filled one."""
    one_cell = (
        "import xhydro as xh, xhydro.synthetic as s; xh.run(xh.Hydrograph(), xh.basin_from_point("
        "9, 47, 900, landscape='grassland'), s.daily_weather(s.ALPINE, 1)).compute()"
    )

    def child(*arguments: str) -> Spent:
        # As after an ordinary installation, Python keeps its byte code.
        settings = os.environ | {"XHYDRO_CACHE": folder, "PYTHONDONTWRITEBYTECODE": ""}
        before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        subprocess.run([sys.executable, *arguments], env=settings, check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return Spent(sum(after[:2]) - sum(before[:2]), time.perf_counter() - began)

    with tempfile.TemporaryDirectory() as folder:
        results = {"One cell for a year, which compiles `Hydrograph`": [child("-c", one_cell)]}
        measures = {
            "The same, with the kernels cached": partial(child, "-c", one_cell),
            "Importing xarray, dask and numba alone": partial(child, "-c", _LIBRARIES),
            "`import xhydro`": partial(child, "-c", "import xhydro"),
            "`xhydro --help`": partial(child, "-m", "xhydro", "--help"),
        }
        results |= in_rounds(measures, options.rounds)
    rows = (
        [name, *(f"{median(clock):.1f} s" for clock in zip(*spent, strict=True))]
        for name, spent in results.items()
    )
    print_table(["A new process", "CPU time", "Wall time"], rows)


def machine() -> str:
    described = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    found = re.search(r"model name\s*: (.*)", described)
    sets = {"avx512f": " with AVX-512", "avx2": " with AVX2"}
    widest = next((name for flag, name in sets.items() if flag in described), "")
    processor = found[1] if found else platform.processor()
    return f"{os.cpu_count()} cores of {processor}{widest}, load {os.getloadavg()[0]:.1f} at the start"


def rewrite(part: str, text: str) -> None:
    """Replace what stands between the part's two marks in the manual."""
    opening, closing = f"<!-- {part} -->\n", f"<!-- end of {part} -->\n"
    before, rest = PAGE.read_text("utf-8").split(opening)
    PAGE.write_text(f"{before}{opening}\n{text}{closing}{rest.split(closing)[1]}", "utf-8")


def main() -> None:
    parts = {part.__name__: part for part in (hydrograph, calibration, start, others, routers)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts)[:3])
    parser.add_argument("--peers", metavar="PYTHON")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(parts)}")
    if options.rounds < 1:
        parser.error("--rounds must be 1 or more")
    conditions = f"*{machine()}; rounds: {options.rounds}.*\n\n"
    for name in options.parts:
        with redirect_stdout(io.StringIO()) as printed:
            parts[name](options)
        text = printed.getvalue() + conditions
        print(text, end="", flush=True)
        if options.write:
            rewrite(name, text)


if __name__ == "__main__":
    main()
