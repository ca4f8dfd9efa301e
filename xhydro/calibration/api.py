"""Calibration of a model against observations, and the sensitivity of its score to each parameter."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xhydro.calibration.fit import Fit, check_amount, check_count
from xhydro.calibration.objective import Objective, Observed, Problem, evaluator
from xhydro.calibration.optimiser import METHODS, Checkpoint, Settings, Target, search
from xhydro.calibration.space import Choice
from xhydro.errors import InputError, import_extra, unknown_name
from xhydro.models.base import ModelLike, as_model
from xhydro.progress import Report, counter
from xhydro.timeline import Period


def calibrate(
    model: ModelLike,
    basin: xr.Dataset,
    forcing: xr.Dataset,
    observed: Observed,
    *,
    period: Period | None = None,
    objective: Objective = "kge",
    seed: int = 0,
    parameters: Choice = None,
    validation: Period | None = None,
    weights: Mapping[str, float] | None = None,
    warmup: int | None = None,
    groups: int | None = None,
    prior: float | None = None,
    method: str | None = None,
    precision: str = "single",
    generations: int = 150,
    population: int | None = None,
    tolerance: float = 1e-3,
    checkpoint: str | Path | None = None,
    progress: bool | Report = True,
) -> Fit:
    """Fit a model's parameters to observations.

    The search starts from the model's own values, and a prior pulls it towards them. Many parameter
    sets are run at once as an ensemble, which is spread over dask.

    Parameters
    ----------
    model : Model, Fit or path
        The model to start from.
    basin, forcing : xarray.Dataset
        As for `run`. The basins of a set share one set of parameters.
    observed : xarray.DataArray or mapping
        Discharge at one or more gauges, or observations by the name of a result, such as
        ``{"discharge": flow, "swe": surveys}``. Gaps are NaN.
    period : slice or pair of dates, optional
        The dates to fit. By default all after the warm-up.
    objective : {"kge", "nse", "log_kge", "log_nse"} or callable
        A function takes simulated and observed values, and is higher for a better match.
    seed : int
        The same seed gives the same fit on any scheduler.
    parameters : sequence of str or mapping, optional
        Names from ``model.calibration_ranges()``, or names mapped to ``(low, high)`` or to a `Range`.
        By default, all that the model uses with this forcing and basin.
    validation : slice or pair of dates, optional
        Dates on which the fit is scored once, at the end.
    weights : mapping, optional
        The weight of each observed variable; 1 by default.
    warmup : int, optional
        Years before a period that are run and not scored; 1 by default. With no ``period``, they are
        the first years of the forcing.
    groups : int, optional
        A search on discharge with travel-time routing joins similar cells into this many groups: by
        default 8 for long records and up to 14 for short ones. The fit is scored on the whole basin.
    prior : float, optional
        The strength of the pull towards the model's own values: 1 by default, and 0 for none. It
        needs a named objective.
    method : {"gauss_newton", "cma"}, optional
        Gauss-Newton, the default, finds the nearest optimum in a few hundred runs. CMA-ES searches the
        whole ranges in thousands. It is the default if ``objective`` is a function or ``population``
        is given.
    precision : {"single", "double"}
        The precision of the search. The fit's scores are always in double precision.
    generations : int
        The most generations. For Gauss-Newton, one is a Jacobian and the steps taken with it.
    population : int, optional
        Parameter sets in a generation of CMA-ES. By default 14 to 32, as fill the vector lanes.
    tolerance : float
        The search ends when the score changes by less than this.
    checkpoint : str or pathlib.Path, optional
        A file with which the same call resumes after an interruption.
    progress : bool or callable
        Whether to show progress. A function is called with the generations done and their most.

    Returns
    -------
    Fit
        The calibrated model with its scores, good parameter sets and error model.

    Notes
    -----
    The search minimises ``log(1 - score) + prior * sum(z**2) / n``. Here ``z`` is a parameter's distance
    from its start over a share of its range, which falls from 0.4 with up to 12 parameters to 0.25 with 32.
    ``n`` is 30 plus 20 for each year observed. Under a prior, the search takes the NSE of discharge ``Q``
    on the scale ``(1 + Q / mean(observed))**0.75``, so that the errors of a few floods do not decide the
    fit. The fit's scores are the plain NSE. With ``prior=0`` the search maximises the plain score.

    Examples
    --------
    >>> import xhydro as xh
    >>> from xhydro.synthetic import ALPINE, daily_weather
    >>> basin = xh.basin_from_point(9, 47, 1500, area=100, landscape="grassland")
    >>> forcing = daily_weather(ALPINE, 2)
    >>> truth = xh.Hydrograph(multipliers={"melt_factor": 1.5})
    >>> flow = xh.run(truth, basin, forcing, spinup=1).discharge
    >>> fit = xh.calibrate(xh.Hydrograph(), basin, forcing, flow, parameters=["melt_factor"])
    >>> round(fit.values["melt_factor"], 1)
    1.5
    """
    settings = _settings(objective, method, population, generations, seed, tolerance)
    prior = _prior(objective, prior)
    pose = partial(Problem, as_model(model), basin, forcing, observed, objective=objective, weights=weights)
    pose = partial(pose, parameters=parameters, warmup=warmup)
    problem = pose(period=period)
    # Set now, so that a wrong period is refused before the search.
    held_out = None if validation is None else pose(period=validation, option="validation")
    simple, space = problem.for_search(groups, precision), problem.space
    searched = simple.tempered() if prior else simple
    target = Target(
        evaluate=evaluator(searched, with_residuals=settings.method == "gauss_newton"),
        weigh=None if callable(objective) else searched.weigh,
        start=space.start(problem.basin, problem.forcing),
        prior=prior,
        sample_size=problem.sample_size,
        column_count=searched.column_count,
    )
    fingerprint = f"{searched.fingerprint()} {settings.fingerprint()} {prior}"
    with counter("Calibrating", generations, progress) as count:
        path = Path(checkpoint).expanduser() if checkpoint else None
        outcome = search(target, settings, Checkpoint(path, fingerprint), count)
        count.update(total=len(outcome.history))
    fitted, sets = space.models(outcome.points[0]), space.values(outcome.points)
    result, history = problem.run(fitted), outcome.history
    if searched.is_tempered:
        history = simple.evaluate(outcome.trail, with_residuals=False)[0].tolist()
    return Fit(
        model=fitted,
        values={name: float(value) for name, value in space.values(outcome.points[0]).items()},
        ranges=space.ranges,
        objective=objective if isinstance(objective, str) else getattr(objective, "__name__", "function"),
        period=_dates(problem),
        first_score=problem.first_score,
        score=problem.score(result),
        validation_period=_dates(held_out) if held_out else None,
        validation_score=held_out.score(held_out.run(fitted)) if held_out else None,
        seed=int(seed),
        evaluations=outcome.evaluations,
        history=history,
        method=settings.method,
        prior=prior,
        parameter_sets={name: values.tolist() for name, values in sets.items()},
        errors=problem.error_models(result),
    )


def _settings(
    objective: Objective,
    method: str | None,
    population: int | None,
    generations: int,
    seed: int,
    tolerance: float,
) -> Settings:
    check_count("generations", generations, 1)
    check_count("population", population or 8, 8)
    check_count("seed", seed, 0)
    check_amount("tolerance", tolerance)
    needs_cma = callable(objective) or bool(population)
    if method is None:
        method = "cma" if needs_cma else "gauss_newton"
    if method not in METHODS:
        raise unknown_name("search method", method, METHODS)
    if needs_cma and method != "cma":
        raise InputError(f"{method!r} takes neither a 'population' nor a function as objective. Use 'cma'.")
    return Settings(
        method=method, population=population, generations=generations, seed=int(seed), tolerance=tolerance
    )


def _prior(objective: Objective, prior: float | None) -> float:
    if prior is None:
        return 0.0 if callable(objective) else 1.0
    check_amount("prior", prior)
    if prior and callable(objective):
        raise InputError(
            "A 'prior' is weighed against the distance from a perfect score, which a function as "
            "objective does not state. Leave 'prior' out and narrow the ranges, or name an objective."
        )
    return float(prior)


def _dates(problem: Problem) -> list[str]:
    return [str(date).removesuffix(" 00:00:00") for date in (problem.period.start, problem.period.stop)]


# Our name and meaning of each index that SALib gives.
_INDICES = {
    "morris": {
        "mu_star": ("effect", "mean absolute elementary effect on the score"),
        "mu_star_conf": ("effect_margin", "half-width of its 95 % interval"),
        "sigma": ("effect_spread", "standard deviation of the elementary effects"),
    },
    "sobol": {
        "S1": ("first_order", "share of the score's variance due to the parameter alone"),
        "S1_conf": ("first_order_margin", "half-width of its 95 % interval"),
        "ST": ("total", "share of the score's variance due to the parameter, with interactions"),
        "ST_conf": ("total_margin", "half-width of its 95 % interval"),
    },
}
_BATCH = 128


def sensitivity(
    model: ModelLike,
    basin: xr.Dataset,
    forcing: xr.Dataset,
    observed: Observed,
    *,
    method: str = "morris",
    samples: int = 32,
    period: Period | None = None,
    objective: Objective = "kge",
    seed: int = 0,
    parameters: Choice = None,
    weights: Mapping[str, float] | None = None,
    warmup: int | None = None,
    groups: int | None = None,
    precision: str = "single",
    progress: bool | Report = True,
) -> xr.Dataset:
    """Find which parameters decide the score. This needs SALib, from the "sensitivity" extra.

    Parameters
    ----------
    model, basin, forcing, observed
        As for `calibrate`.
    method : {"morris", "sobol"}
        Elementary effects, or shares of the score's variance.
    samples : int
        About this many runs are made for each parameter. For Sobol's method, give a power of two.
    period, objective, seed, parameters, weights, warmup, groups
        As for `calibrate`.
    precision : {"single", "double"}
        The precision of the runs.
    progress : bool or callable
        Whether to show progress. A function is called with the runs done and their total.

    Returns
    -------
    xarray.Dataset
        Over ``parameter``: ``effect`` and ``effect_spread`` for Morris's method, ``first_order`` and
        ``total`` for Sobol's, and the half-widths of their 95 % intervals.
    """
    if method not in _INDICES:
        raise unknown_name("sensitivity method", method, _INDICES)
    check_count("samples", samples, 2)
    check_count("seed", seed, 0)
    sampler, analyser = (
        import_extra(f"SALib.{part}.{method}", "sensitivity", "Sensitivity analysis")
        for part in ("sample", "analyze")
    )
    options: dict[str, Any] = {"period": period, "objective": objective, "weights": weights, "warmup": warmup}
    problem = Problem(as_model(model), basin, forcing, observed, parameters=parameters, **options)
    names = list(problem.space.ranges)
    cube = {"num_vars": len(names), "names": names, "bounds": [[0.0, 1.0]] * len(names)}
    order = {"calc_second_order": False} if method == "sobol" else {}
    points = sampler.sample(cube, samples, seed=seed, **order)
    evaluate, scores = evaluator(problem.for_search(groups, precision)), np.empty(len(points))
    with counter("Sampling parameters", len(points), progress) as count:
        for first in range(0, len(points), _BATCH):
            batch = slice(first, first + _BATCH)
            scores[batch] = evaluate(points[batch])[0]
            count.advance(len(points[batch]))
    if np.isnan(scores).any():
        raise InputError("The objective is undefined for some parameter sets. Narrow the ranges.")
    # SALib takes a seed of zero for none.
    indices = analyser.analyze(
        cube, *([points] if method == "morris" else []), scores, seed=seed + 1, **order
    )
    return xr.Dataset(
        {
            name: ("parameter", np.asarray(indices[key], dtype=float), {"units": "1", "long_name": meaning})
            for key, (name, meaning) in _INDICES[method].items()
        },
        coords={"parameter": np.array(names, dtype=object)},
        attrs={"method": method, "evaluations": len(points)},
    )
