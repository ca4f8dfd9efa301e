"""How well parameter sets match the observations of one period. Many sets are one ensemble run."""

import copy
import hashlib
import json
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import dask
import dask.system
import numpy as np
import xarray as xr
from distributed import Client

from xhydro.analysis import scores
from xhydro.analysis.alignment import align
from xhydro.calibration.lumping import can_be_grouped, grouped
from xhydro.calibration.space import CANDIDATE, Choice, Space, default_ranges
from xhydro.calibration.uncertainty import LEAST_PAIRS, ErrorModel
from xhydro.engine.api import run_plan
from xhydro.engine.plan import Plan
from xhydro.errors import InputError, XhydroWarning, unknown_name
from xhydro.forcing.reference import with_reference_climate
from xhydro.forcing.standard import standard_forcing
from xhydro.kernels.lanes import LANES
from xhydro.models.base import Model
from xhydro.timeline import DAY, Period, Timeline, period_steps, usual_step
from xhydro.variables import RESULTS

Objective = str | Callable[[np.ndarray, np.ndarray], float]
Observed = xr.DataArray | xr.Dataset | Mapping[str, xr.DataArray]
OBJECTIVES = {"nse": scores.nse, "kge": scores.kge, "log_nse": scores.log_nse, "log_kge": scores.log_kge}
_LEAST_OBSERVATIONS = 3
# Groups times steps in a run of the search, which then takes about as long for any basin.
_GROUP_STEPS = 20_000
_USUAL_GROUPS = (8, 14)
_LEAST_TASK = 400_000  # column-steps; setting a run up, which threads cannot share, takes about as long
# A model's errors persist for weeks, so a record holds far fewer independent values than steps.
_LEAST_SAMPLE_SIZE, _SAMPLES_A_YEAR = 30.0, 20.0
_TEMPERING = 0.75


def by_variable(observed: Observed) -> dict[str, xr.DataArray]:
    """Observations in memory, by the name of the result that they measure."""
    if isinstance(observed, xr.DataArray):
        observed = {str(observed.name) if observed.name in RESULTS else "discharge": observed}
    if not isinstance(observed, Mapping) or not all(isinstance(a, xr.DataArray) for a in observed.values()):
        raise InputError(
            "'observed' must be a DataArray, as from read_discharge, or a table of them by name."
        )
    if not observed:
        raise InputError("'observed' is empty. Give at least one series.")
    return {str(name): array.compute() for name, array in observed.items()}


def paired(
    result: xr.Dataset, observed: xr.DataArray, name: str, period: slice | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """``align``, with the dimensions ``([candidate,] *places, time)`` and ``(*places, time)``."""
    ours, theirs = align(result, observed, variable=name, period=period)
    places = [dim for dim in ours.dims if dim not in (CANDIDATE, "time")]
    if set(theirs.dims) != {"time", *places}:
        raise InputError(
            f"The observed {name!r} is over {theirs.dims}, and the model's over {ours.dims}. "
            "Say where it was measured, for example with .expand_dims(cell=[12])."
        )
    if np.isinf(theirs.values).any():
        raise InputError(f"The observed {name!r} has infinite values. Mark missing values with NaN.")
    return ours.transpose(..., *places, "time"), theirs.transpose(*places, "time")


class _Comparison:
    """The observations of one variable as ``(series, time)``, and the simulated values that match them."""

    def __init__(self, result: xr.Dataset, given: xr.DataArray, name: str, period: slice) -> None:
        self.name, self.given, self.period = name, given, period
        self.dims = result[name].dims
        # Align the position of each value and its square. If the squares still match, nothing was
        # averaged or interpolated, and plain indexing can replace the alignment of every later run.
        positions = np.arange(1.0, result[name].size + 1).reshape(result[name].shape)
        probe = result[name].expand_dims({CANDIDATE: 2}).copy(data=np.stack([positions, positions**2]))
        ours, theirs = paired(result.assign({name: probe}), given, name, period)
        observed = theirs.values.reshape(-1, theirs.sizes["time"])
        self.usable = (~np.isnan(observed)).sum(-1) >= _LEAST_OBSERVATIONS
        self.usable[self.usable] = np.nanmax(observed[self.usable], -1) > np.nanmin(observed[self.usable], -1)
        self._check()
        self.observed = observed[self.usable]
        picked, squares = ours.values.reshape(2, *observed.shape)[:, self.usable]
        self.positions = picked.astype(int) - 1 if np.array_equal(picked**2, squares) else None
        present = (~np.isnan(self.observed)).any(0)
        years = present.sum() * usual_step(theirs.indexes["time"][present]) / (365.25 * DAY)
        self.sample_size = _LEAST_SAMPLE_SIZE + min(_SAMPLES_A_YEAR * years, present.sum())

    def _check(self) -> None:
        lack = f"are missing or never vary from {self.period.start} to {self.period.stop}"
        if not self.usable.any():
            raise InputError(f"The observations of {self.name!r} {lack}. Choose another period.")
        if lost := (~self.usable).sum():
            message = f"{lost} of {len(self.usable)} observed series of {self.name!r} {lack}: left out."
            warnings.warn(message, XhydroWarning, stacklevel=6)

    def simulated(self, result: xr.Dataset) -> np.ndarray:
        """``(candidate, series, time)``."""
        count = result.sizes.get(CANDIDATE, 1)
        if self.positions is not None:
            values = result[self.name].variable.transpose(..., *self.dims).values
            return np.asarray(values.reshape(count, -1).take(self.positions, axis=1), float)
        with warnings.catch_warnings():
            # The first alignment has given its warnings.
            warnings.simplefilter("ignore", XhydroWarning)
            ours = paired(result, self.given, self.name, self.period)[0]
        return np.asarray(ours.values.reshape(count, len(self.usable), -1)[:, self.usable], float, order="C")


def _tempered(flows: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Flows on a scale that counts floods for a little less, and low flows all alike.

    The errors of weather and rating curves grow with the flow, so plain squares fit a few floods' accidents.
    """
    return np.asarray((1.0 + flows / np.nanmean(abs(observed), -1, keepdims=True)).clip(0.0) ** _TEMPERING)


def _residuals(objective: str, simulated: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """For each series, a value a step and then two more.

    For NSE, the squares add up to ``1 - NSE``. For KGE, those of the steps add up to ``1 - r``, and the
    last two values are the errors of the ratios of spread and of mean.
    """
    present = ~np.isnan(observed)
    count = present.sum(-1, keepdims=True)

    def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = np.where(present, values, 0.0)
        mean = values.sum(-1, keepdims=True) / count
        anomalies = (values - mean) * present
        return mean, anomalies, np.sqrt((anomalies**2).sum(-1, keepdims=True)) + 1e-300

    with np.errstate(all="ignore"):
        if objective.startswith("log_"):
            simulated, observed = scores.logarithms(simulated, observed)
        their_mean, theirs, their_spread = moments(observed)
        if objective.endswith("nse"):
            steps = np.where(present, simulated - observed, 0.0) / their_spread
            return np.concatenate([steps, np.zeros((*steps.shape[:-1], 2))], axis=-1)
        mean, ours, spread = moments(simulated)
        steps = (ours / spread - theirs / their_spread) / math.sqrt(2)
        return np.concatenate([steps, spread / their_spread - 1, mean / their_mean - 1], axis=-1)


class Problem:
    """A model, its weather over a period and the warm-up before it, and what it should match.

    The basin, the weather and the observations are checked and prepared once, for all parameter sets.
    """

    basin: xr.Dataset
    forcing: xr.Dataset
    plan: Plan
    period: slice
    spinup: int
    is_tempered = False

    def __init__(
        self,
        model: Model,
        basin: xr.Dataset,
        forcing: xr.Dataset,
        observed: Observed,
        *,
        parameters: Choice,
        period: Period | None,
        objective: Objective,
        weights: Mapping[str, float] | None,
        warmup: int | None,
        option: str = "period",
    ) -> None:
        if not callable(objective) and objective not in OBJECTIVES:
            raise unknown_name("objective", objective, OBJECTIVES)
        self.objective, self.observed = objective, by_variable(observed)
        self.weights = dict.fromkeys(self.observed, 1.0) | dict(weights or {})
        for name in self.weights.keys() - self.observed.keys():
            raise unknown_name("observed variable in 'weights':", name, self.observed)
        if min(self.weights.values(), default=-1) < 0 or not 0 < sum(self.weights.values()) < math.inf:
            raise InputError(f"The weights {self.weights} must not be negative, and not all be zero.")
        self._cut_forcing(forcing, period, warmup, option)
        self._prepare(model, basin, self.forcing, "double")
        if self.plan.ensemble.sizes:
            raise InputError(f"Calibration takes one member. Select one of {list(self.plan.ensemble.sizes)}.")
        self.is_routed = bool(self.plan.selection.routed)
        available = {*map(str, standard_forcing(self.forcing, self.basin)), "vapour_pressure"}
        if parameters is None:
            used = default_ranges(model, available, self.basin)
            parameters = {
                n: span for n, span in used.items() if self.is_routed or not n.startswith("routing.")
            }
        self.space = Space(model, parameters, available, self.basin)
        result = self.run(model)
        self.comparisons = [_Comparison(result, self.observed[n], n, self.period) for n in self.observed]
        self.sample_size = max(comparison.sample_size for comparison in self.comparisons)
        self.first_score = self.score(result)

    def _prepare(self, model: Model, basin: xr.Dataset, forcing: xr.Dataset, precision: str) -> None:
        options: dict[str, Any] = {"variables": list(self.observed), "spinup": self.spinup, "lazy": False}
        self.plan = Plan(model, basin, forcing, chunks={"cell": -1}, precision=precision, **options)
        self.basin, self.forcing, self.column_count = self.plan.basin, forcing, self.plan.column_count

    def for_search(self, groups: int | None, precision: str) -> "Problem":
        """The problem in this precision, and on groups of like cells if nothing belongs to one cell."""
        if groups is None:
            groups = int(np.clip(_GROUP_STEPS // self.forcing.sizes["time"], *_USUAL_GROUPS))
        elif not isinstance(groups, int | np.integer) or groups < 1:
            raise InputError(f"'groups' is {groups!r}. Give a whole number of 1 or more.")
        model, basin, forcing = self.space.model, self.basin, self.forcing
        if set(self.observed) == {"discharge"} and can_be_grouped(model, basin):
            basin, forcing = grouped(basin, forcing, groups)
        simple = copy.copy(self)
        simple._prepare(model, basin, forcing, precision)
        return simple

    def tempered(self) -> "Problem":
        """The problem with a score that holds better in other years. Only the NSE of discharge changes."""
        problem = copy.copy(self)
        problem.is_tempered = self.objective == "nse"
        return problem

    def _cut_forcing(
        self, forcing: xr.Dataset, period: Period | None, warmup: int | None, option: str
    ) -> None:
        timeline = Timeline.of(forcing)
        if warmup is None:
            warmup = int(period is not None or len(timeline) >= timeline.steps_in_years(2))
        if not isinstance(warmup, int | np.integer) or warmup < 0:
            raise InputError(f"'warmup' is {warmup!r}. Give a whole number of years.")
        first, last, _ = period_steps(timeline.index, period, option).indices(len(timeline))
        if period is None:
            first = timeline.steps_in_years(warmup)
        if last - first < 2:
            raise InputError(
                f"The forcing, from {timeline.index[0]} to {timeline.index[-1]}, leaves nothing to score in "
                f"{option!r}, or after the warm-up. Choose other dates, or a shorter 'warmup'."
            )
        start = max(first - math.ceil(warmup * 365.25 * DAY / timeline.seconds), 0)
        # A run of the whole forcing takes its first year's climate, and so must every part of it.
        self.forcing = with_reference_climate(forcing, 1).isel(time=slice(start, last)).compute()
        self.period = slice(timeline.index[first], timeline.index[last - 1])
        self.spinup = warmup if last - start >= timeline[start:last].steps_in_years(1) else 0

    def run(self, model: Model) -> xr.Dataset:
        """The result of a model, or of an ensemble over ``CANDIDATE``."""
        model = model if self.is_routed else replace(model, routing=None)
        return run_plan(self.plan.with_model(model))

    def _shares(self) -> list[float]:
        """The weight of one series of each variable."""
        total = sum(self.weights.values())
        return [self.weights[each.name] / total / len(each.observed) for each in self.comparisons]

    def _measure(self, simulated: np.ndarray, observed: np.ndarray) -> np.ndarray:
        if not callable(self.objective):
            return OBJECTIVES[self.objective](simulated, observed)
        measured = np.empty(simulated.shape[:-1])
        for index in np.ndindex(measured.shape):
            present = ~np.isnan(observed[index[-1]])
            measured[index] = self.objective(simulated[index][present], observed[index[-1]][present])
        return measured

    def _judge(self, result: xr.Dataset, with_residuals: bool) -> tuple[np.ndarray, np.ndarray]:
        count = result.sizes.get(CANDIDATE, 1)
        total, residuals = np.zeros(count), [np.empty((count, 0))]
        for comparison, share in zip(self.comparisons, self._shares(), strict=True):
            simulated, observed = comparison.simulated(result), comparison.observed
            if self.is_tempered and comparison.name == "discharge":
                simulated, observed = _tempered(simulated, observed), _tempered(observed, observed)
            total += share * self._measure(simulated, observed).sum(-1)
            if with_residuals:
                part = _residuals(str(self.objective), simulated, observed)
                residuals.append(part.reshape(count, -1))
        return total, np.concatenate(residuals, axis=1)

    def score(self, result: xr.Dataset) -> float:
        """The weighted mean over variables of the mean score over gauges, cells or depths."""
        return float(self._judge(result, False)[0].item())

    def evaluate(self, points: np.ndarray, with_residuals: bool) -> tuple[np.ndarray, np.ndarray]:
        """The scores and residuals of ``(candidate, parameter)`` points."""
        return self._judge(self.run(self.space.models(points)), with_residuals)

    def weigh(self, residuals: np.ndarray) -> np.ndarray:
        """The weights under which the sum of squared ``residuals`` has the gradient of ``1 - score``."""
        weights, first = np.empty_like(residuals), 0
        for comparison, share in zip(self.comparisons, self._shares(), strict=True):
            series, steps = comparison.observed.shape
            span = slice(first, first := first + series * (steps + 2))
            own, target = residuals[span].reshape(series, -1), weights[span].reshape(series, -1)
            target[:] = share
            if str(self.objective).endswith("kge"):
                decorrelation = (own[:, :-2] ** 2).sum(1, keepdims=True)
                distance = np.sqrt(decorrelation**2 + (own[:, -2:] ** 2).sum(1, keepdims=True)) + 1e-12
                target[:, :-2] *= decorrelation / distance
                target[:, -2:] *= 0.5 / distance
        return weights

    def error_models(self, result: xr.Dataset) -> dict[str, ErrorModel]:
        """The errors of a result's discharge, at each gauge that has enough observations."""
        if "discharge" not in self.observed:
            return {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", XhydroWarning)
            pair = paired(result, self.observed["discharge"], "discharge", self.period)
        names, areas = (np.atleast_1d(pair[0][name]) for name in ("gauge", "gauge_area"))
        seconds = usual_step(pair[0].indexes["time"])
        series = (array.values.reshape(len(names), -1) for array in pair)
        return {
            str(name): ErrorModel.of(ours, theirs, area, seconds)
            for name, area, ours, theirs in zip(names, areas, *series, strict=True)
            if np.count_nonzero(~np.isnan(ours + theirs)) >= LEAST_PAIRS and np.nanmax(theirs) > 0
        }

    def fingerprint(self) -> str:
        """A digest of all that a score depends on. Of a user's objective, it knows the first score."""
        model, precision = self.space.model.to_dict(), self.plan.precision
        settings = [model, self.space.ranges, self.weights, self.period, self.first_score, precision]
        digest = hashlib.sha256(json.dumps(settings, default=repr).encode())
        for array in (
            *self.basin.data_vars.values(),
            *self.forcing.data_vars.values(),
            *self.observed.values(),
        ):
            if array.dtype.kind in "iuf":
                digest.update(np.ascontiguousarray(array.values).tobytes())
        return digest.hexdigest()


def evaluator(
    problem: Problem, with_residuals: bool = False
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """``problem.evaluate``, with a share of the points on each dask thread."""
    try:
        client = Client.current()
    except ValueError:
        threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        shared: Any = dask.delayed(problem, traverse=False)
    else:
        # The weather goes to each worker once, not in each graph.
        threads = sum(client.nthreads().values()) or 1
        shared = client.scatter(problem, broadcast=True, hash=False)

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = len(points) * problem.column_count
        worthwhile = max(columns * problem.forcing.sizes["time"] // _LEAST_TASK, 1)
        parts = np.array_split(points, min(threads, len(points), math.ceil(columns / LANES), worthwhile))
        done = dask.compute(*(dask.delayed(Problem.evaluate)(shared, part, with_residuals) for part in parts))
        measured, residuals = zip(*done, strict=True)
        return np.concatenate(measured), np.concatenate(residuals)

    return evaluate
