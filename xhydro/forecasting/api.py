"""Updating a state with observations, forecasts from past years' weather, and the scores of hindcasts."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xhydro.analysis import scores
from xhydro.calibration.objective import Observed
from xhydro.engine.api import run
from xhydro.engine.plan import Plan
from xhydro.engine.state import final_step
from xhydro.errors import InputError, XhydroWarning, unknown_name
from xhydro.forecasting.kalman import MEMBER, Filter, Perturbation
from xhydro.models.base import ModelLike
from xhydro.progress import Report, counter
from xhydro.timeline import Duration, Period, Timeline, parse_duration, period_steps, with_time_bounds
from xhydro.units import convert

_YEAR = "weather_year"
_WEATHERS = ("observed", "past_years")
_FILTER_OPTIONS = ("members", "errors", "perturbation", "radius", "seed", "precision")
_WATER_ADDED = {"units": "mm", "long_name": "water added by assimilation", "cell_methods": "time: sum"}
_CHANNEL_WATER_ADDED = {
    "units": "m3",
    "long_name": "water added to the channels by assimilation, as the mean of the members",
    "cell_methods": "time: sum",
}


def assimilate(
    model: ModelLike,
    basin: xr.Dataset,
    forcing: xr.Dataset,
    observed: Observed,
    *,
    state: xr.Dataset | None = None,
    spinup: int = 0,
    variables: str | Iterable[str] = (),
    members: int | None = None,
    errors: Mapping[str, float] | None = None,
    perturbation: Perturbation | None = None,
    radius: float = 30.0,
    mean: bool = False,
    seed: int = 0,
    precision: str = "double",
    progress: bool | Report = True,
) -> xr.Dataset:
    """Run a model and correct its state with observations, by an ensemble Kalman filter.

    Discharge updates the snow, soil water, groundwater, surface water and channels above its gauge.
    Snow water and snow depth update the snow around their cell, and soil temperature the soil's heat.
    Stores stay within their physical limits.

    Parameters
    ----------
    model : Model, Fit or path
        The model.
    basin : xarray.Dataset
        The basin.
    forcing : xarray.Dataset
        The weather up to the time of the forecast. It is read into memory.
    observed : xarray.DataArray or mapping
        Discharge, or any of "discharge", "swe", "snow_depth" and "soil_temperature" by name. A point is
        placed by ``cell`` and ``depth`` coordinates. Gaps are NaN, and dates outside the forcing are unused.
    state : xarray.Dataset, optional
        An earlier result of `run` or `assimilate` to carry on from.
    spinup : int
        Years of spin-up, if there is no ``state``.
    variables : str or sequence of str
        Results to keep besides the observed ones.
    members : int, optional
        The size of the ensemble: by default that of ``state``, or else 32.
    errors : mapping, optional
        The standard error of each observed variable. It is a share of the value for discharge (0.1),
        snow water (0.1) and snow depth (0.15), and in K for soil temperature (0.5).
    perturbation : Perturbation, optional
        The errors that spread the members.
    radius : float
        The distance (km) at which a point observation loses all effect.
    mean : bool
        Return the mean of the members, in place of all of them.
    seed : int
        The seed of the errors.
    precision : {"double", "single"}
        As for `run`.
    progress : bool or callable
        Whether to show progress. A function is called with the steps done and their total.

    Returns
    -------
    xarray.Dataset
        A result over ``member``, which `run` takes as its ``state``. Its series are the values before
        each step's update. ``water_added`` (mm) and ``channel_water_added`` (m³) are what the filter put
        into the cells and the channels; they are negative where it took water away.

    Examples
    --------
    >>> import xhydro as xh
    >>> from xhydro.synthetic import ALPINE, daily_weather
    >>> basin = xh.basin_from_point(9, 47, 1500, area=100, landscape="grassland")
    >>> weather = daily_weather(ALPINE, 2)
    >>> flow = 1.3 * xh.run(xh.Hydrograph(), basin, weather).discharge
    >>> past = xh.run(xh.Hydrograph(), basin, weather.sel(time=slice(None, "2002-05-31")))
    >>> june = weather.sel(time="2002-06")
    >>> now = xh.assimilate(xh.Hydrograph(), basin, june, flow.assign_attrs(units="m3 s-1"), state=past)
    >>> xh.run(xh.Hydrograph(), basin, weather.sel(time="2002-07"), state=now).discharge.dims
    ('member', 'time', 'gauge')
    """
    options: dict[str, Any] = {
        "members": members,
        "errors": errors,
        "perturbation": perturbation,
        "radius": radius,
    }
    options |= {"seed": seed, "precision": precision, "variables": variables}
    kalman = Filter(model, basin, forcing, observed, state=state, spinup=spinup, **options)
    plan = kalman.plan
    if not kalman.observations:
        message = f"Nothing is observed from {plan.timeline.index[0]} to {plan.timeline.end}: no update."
        warnings.warn(message, XhydroWarning, stacklevel=2)
    parts, windows, added, in_channels = [], [], [], np.zeros(len(plan.timeline))
    with counter("Assimilating", len(plan.timeline), progress) as count:
        for leg in kalman.steps():
            parts.append(leg.results)
            windows.append(leg.window)
            added.append(leg.water_added)
            for step, before, after in leg.changes:
                in_channels[step] += kalman.channel_change(before, after)
            count.update(leg.window.stop)
    result = plan.describe(plan.joined(parts, windows), kalman.carry)
    # The last maps are those before the last update, and so differ from the state.
    result["state"].attrs["edited"] = 1
    result["water_added"] = ((MEMBER, "time", "cell"), np.concatenate(added, axis=1), _WATER_ADDED)
    if plan.model.routing:
        result["channel_water_added"] = ("time", in_channels, _CHANNEL_WATER_ADDED)
    return _mean_member(result) if mean else result


def _mean_member(data: xr.Dataset) -> xr.Dataset:
    arrays = data.data_vars.variables.items()
    means = {name: array.mean(MEMBER, keep_attrs=True) for name, array in arrays if MEMBER in array.dims}
    return data.drop_dims(MEMBER, errors="ignore").assign(means)


def past_weather(
    forcing: xr.Dataset, start: Any, length: Duration, *, years: Iterable[int] | None = None
) -> xr.Dataset:
    """Lay the same season of past years on the dates of a forecast.

    Parameters
    ----------
    forcing : xarray.Dataset
        A long record of weather.
    start : str or date
        The first step of the forecast. It may lie after the record's end.
    length : str or timedelta
        The length of the forecast, such as "90D".
    years : sequence of int, optional
        The years to start in. By default all that the record covers, but for the forecast's own.

    Returns
    -------
    xarray.Dataset
        A forcing with the further dimension ``weather_year``.

    Examples
    --------
    >>> import xhydro as xh
    >>> from xhydro.synthetic import ALPINE, daily_weather
    >>> xh.forecasting.past_weather(daily_weather(ALPINE, 3), "2004-12-01", "90D").weather_year.values
    array([2001, 2002])
    """
    record = Timeline.of(forcing)
    steps = -(-parse_duration(length, "length") // round(record.seconds))
    try:
        dates = xr.date_range(
            str(start),
            periods=steps,
            freq=f"{record.seconds:.0f}s",
            calendar=record.calendar,
            use_cftime=isinstance(record.index, xr.CFTimeIndex),
        )
    except (TypeError, ValueError):
        raise InputError(
            f"'start' is {start!r}. Give a date of the forcing's calendar, as '2024-03-01'."
        ) from None
    first, index = dates[0], record.index
    day = 28 if (first.month, first.day) == (2, 29) else first.day
    same = (
        (index.month == first.month) & (index.day == day) & (record.hours() == Timeline(dates, 1).hours()[0])
    )
    starts = {int(index[at].year): at for at in np.flatnonzero(same[: max(len(index) - steps + 1, 0)])}
    if years is None:
        years = [
            year
            for year, at in starts.items()
            if not (index[at] <= dates[-1] and index[at + steps - 1] >= first)
        ]
    chosen = list(dict.fromkeys(np.ravel(list(years) if isinstance(years, Iterable) else years).tolist()))
    missing = [year for year in chosen if year not in starts]
    if missing or not chosen:
        raise InputError(
            f"The forcing, from {index[0]} to {record.end}, does not hold {length} from {str(first)[5:]} in "
            f"{missing or 'any other year'}. Give a longer record, other 'years' or a shorter 'length'."
        )
    positions = xr.DataArray(
        np.add.outer([starts[year] for year in chosen], np.arange(steps)), dims=(_YEAR, "time")
    )
    bare = forcing.drop_vars([name for name, array in forcing.coords.items() if "time" in array.dims])
    weather = bare.isel(time=positions).assign_coords({"time": dates, _YEAR: chosen})
    return with_time_bounds(weather, record.seconds)


def seasonal_forecast(
    model: ModelLike,
    basin: xr.Dataset,
    forcing: xr.Dataset,
    *,
    state: xr.Dataset,
    length: Duration = "90D",
    years: Iterable[int] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Forecast from a state with the weather of each past year (ensemble streamflow prediction).

    Parameters
    ----------
    model : Model, Fit or path
        The model.
    basin : xarray.Dataset
        The basin.
    forcing : xarray.Dataset
        A long record of weather.
    state : xarray.Dataset
        A result of `run` or `assimilate`. The forecast starts where it ends.
    length : str or timedelta
        The length of the forecast.
    years : sequence of int, optional
        The years whose weather is used. By default all, but for the forecast's own.
    **options
        Passed to `run`, such as ``variables`` or ``store``.

    Returns
    -------
    xarray.Dataset
        A result over ``weather_year`` and the state's members. It is lazy, as that of `run`.
    """
    start = final_step(state)["state"].attrs.get("time")
    return run(model, basin, past_weather(forcing, start, length, years=years), state=state, **options)


def crps(
    forecast: xr.DataArray, observed: xr.DataArray, *, over: str | Iterable[str] = MEMBER
) -> xr.DataArray:
    """Compute the continuous ranked probability score of an ensemble. Lower is better.

    Parameters
    ----------
    forecast : xarray.DataArray
        The members' values.
    observed : xarray.DataArray
        What happened, with the same labels and ``units``.
    over : str or sequence of str
        The dimensions of the members.

    Returns
    -------
    xarray.DataArray
        ``mean|x - y| - mean|x - x'| / 2`` over members ``x`` and ``x'``, for each observation ``y``, in
        the units of the values. For one member it is the absolute error. It is NaN where a value is.

    Examples
    --------
    >>> import xarray as xr, xhydro as xh
    >>> xh.forecasting.crps(xr.DataArray([1.0, 3.0], dims="member"), xr.DataArray(2.0)).item()
    0.5
    """
    dims = [over] if isinstance(over, str) else list(over)
    for dim in set(dims) - set(forecast.dims):
        raise unknown_name("dimension in 'over':", dim, map(str, forecast.dims))
    if "units" in forecast.attrs and "units" in observed.attrs:
        observed = convert(observed, forecast.attrs["units"], name="observed")

    def score(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return _crps(values.reshape(*values.shape[: -len(dims)], -1), truth)

    scored: xr.DataArray = xr.apply_ufunc(
        score,
        forecast.compute(),
        observed.compute(),
        input_core_dims=[dims, []],
        join="inner",
        keep_attrs=False,
    )
    units = {"units": forecast.attrs["units"]} if "units" in forecast.attrs else {}
    return scored.rename("crps").assign_attrs(units, long_name="continuous ranked probability score")


def _crps(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    count = members.shape[-1]
    half_spread = np.sort(members) @ (2 * np.arange(count) - count + 1) / count**2
    return np.asarray(abs(members - observed[..., None]).mean(-1) - half_spread)


def hindcast(
    model: ModelLike,
    basin: xr.Dataset,
    forcing: xr.Dataset,
    observed: Observed,
    *,
    period: Period | None = None,
    length: Duration = "5D",
    every: Duration = "1D",
    weather: str = "observed",
    history: xr.Dataset | None = None,
    state: xr.Dataset | None = None,
    spinup: int = 0,
    progress: bool | Report = True,
    **options: Any,
) -> xr.Dataset:
    """Issue forecasts of discharge through the past, and score them by lead time.

    The Kalman filter runs through the whole forcing. Each forecast uses only earlier observations.

    Parameters
    ----------
    model, basin, forcing, observed, state, spinup
        As for `assimilate`. ``observed`` must include discharge at the forcing's step or a finer one.
    period : slice or pair of dates, optional
        The dates on which forecasts start. By default, the whole forcing.
    length : str or timedelta
        The length of each forecast.
    every : str or timedelta
        The time between forecasts.
    weather : {"observed", "past_years"}
        With "observed", every member of the filter gets the weather that followed, which tests the
        state alone. With "past_years", their mean gets the weather of each other year.
    history : xarray.Dataset, optional
        The record that past years come from. By default the forcing.
    progress : bool or callable
        Whether to show progress. A function is called with the steps done and their total.
    **options
        ``members``, ``errors``, ``perturbation``, ``radius``, ``seed`` and ``precision`` of `assimilate`.

    Returns
    -------
    xarray.Dataset
        ``crps``, and ``rmse`` of the members' mean, in m³/s over ``(system, lead, gauge)``. The systems
        are "assimilation", "open_loop" (the same forecast with no updates) and "persistence" (the last
        step's observation). All are scored on the same ``count`` of forecasts. ``forecast`` (the mean of
        the members) and ``observed`` are over ``(start, lead, gauge)``. A lead runs to the end of its step.
    """
    if weather not in _WEATHERS:
        raise unknown_name("weather", weather, _WEATHERS)
    for name in options.keys() - _FILTER_OPTIONS:
        raise unknown_name("option of hindcast", name, _FILTER_OPTIONS)
    kalman = Filter(model, basin, forcing, observed, state=state, spinup=spinup, **options)
    plain, timeline = kalman.plain, kalman.plain.timeline
    leads, stride = (
        -(-parse_duration(value, name) // round(timeline.seconds))
        for name, value in (("length", length), ("every", every))
    )
    span = period_steps(timeline.index, period)
    starts = np.arange(max(span.start, 1), min(span.stop, len(timeline) - leads + 1), stride)
    if not starts.size:
        raise InputError(
            f"The forcing, from {timeline.index[0]} to {timeline.end}, holds no whole forecast of {length} "
            "that starts in the period. Choose other dates, or a shorter 'length'."
        )
    flows = _observed_flows(kalman)
    truth = flows[np.add.outer(starts, np.arange(leads))]

    def from_past_years(carry: xr.Dataset, start: int) -> np.ndarray:
        years = past_weather(
            forcing if history is None else history, timeline.index[start], leads * timeline.seconds
        )
        if Timeline.of(years).seconds != timeline.seconds:
            raise InputError("'history' must have the forcing's time step. Resample one of them.")
        plan = Plan(
            plain.model, plain.basin, years, variables="discharge", lazy=False, precision=plain.precision
        )
        return np.asarray(plan.advance(_mean_member(carry), slice(0, leads))[0]["discharge"].values)

    updated, free = [], []
    open_loop = _open_loop(kalman, starts if weather == "past_years" else starts[:0])
    with counter("Hindcasting", starts[-1], progress) as count:
        for leg in kalman.steps(starts - 1):
            count.update(start := leg.window.stop)
            if start in starts and weather == "observed":
                updated.append(kalman.forecast(slice(start, start + leads))["discharge"].values)
                free.append(open_loop[0][:, start : start + leads])
            elif start in starts:
                updated.append(from_past_years(kalman.carry, start))
                free.append(from_past_years(open_loop[1][start], start))
            if start >= starts[-1]:
                break
    kept = [np.broadcast_to(flows[start - 1], (1, *truth.shape[1:])) for start in starts]
    result = _scored({"assimilation": updated, "open_loop": free, "persistence": kept}, truth)
    labels = {
        "start": timeline.index[starts].values,
        "lead": pd.to_timedelta(timeline.seconds * np.arange(1, leads + 1), "s"),
        "gauge": plain.basin["gauge"].values,
    }
    return result.assign_coords(labels).isel(gauge=~np.isnan(flows).all(0)).assign_attrs(weather=weather)


def _observed_flows(kalman: Filter) -> np.ndarray:
    """``(time, gauge)``, with NaN in the gaps."""
    flows = np.full((len(kalman.plain.timeline), kalman.plain.basin.sizes["gauge"]), np.nan)
    for step, observations in kalman.observations.items():
        for each in observations:
            if each.name == "discharge" and each.first == step:
                flows[step, each.place] = each.value
    if np.isnan(flows).all():
        raise InputError(
            "A hindcast needs observed discharge within the forcing, at its step or a finer one."
        )
    return flows


def _open_loop(kalman: Filter, starts: np.ndarray) -> tuple[np.ndarray, dict[int, xr.Dataset]]:
    """The discharge ``(member, time, gauge)`` of a run with no updates, and its carry at each start."""
    plan, carry, parts, carries = kalman.plain, kalman.start, [], {}
    for first, last in zip([0, *starts], [*starts, len(plan.timeline)], strict=True):
        for window in plan.windows(first, last):
            results, carry = plan.advance(carry, window)
            parts.append(results["discharge"].values)
        carries[last] = carry
    flows = np.concatenate(parts, axis=-2)
    return flows.reshape(-1, *flows.shape[-2:]), carries


def _scored(forecasts: Mapping[str, list[np.ndarray]], truth: np.ndarray) -> xr.Dataset:
    """Score each system's forecasts, which are ``(member, lead, gauge)`` for each start."""
    means = np.array([[members.mean(0) for members in each] for each in forecasts.values()])
    shared = np.where(np.isnan(means).any(0), np.nan, truth)
    ranked = [
        [_crps(np.moveaxis(members, 0, -1), values) for members, values in zip(each, shared, strict=True)]
        for each in forecasts.values()
    ]
    count, dims, units = (~np.isnan(shared)).sum(0), ("system", "lead", "gauge"), {"units": "m3 s-1"}
    arrays = {
        "crps": (dims, np.nansum(ranked, axis=1) / np.where(count, count, np.nan), units),
        "rmse": (dims, scores.rmse(np.moveaxis(means, 1, -1), np.moveaxis(shared, 0, -1)), units),
        "count": (dims[1:], count),
        "forecast": (("start", *dims[1:]), means[0], units),
        "observed": (("start", *dims[1:]), truth, units),
    }
    return xr.Dataset(arrays, {"system": list(forecasts)})
