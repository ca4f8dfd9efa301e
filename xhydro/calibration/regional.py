"""Regional calibration: one set of relations fitted to many gauges, and cross-validated by gauge.

The search is Gauss-Newton with damping. A coefficient acts on discharge only through its parameter, so one
run for each parameter gives the derivatives for all of its terms.
"""

import hashlib
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import tomli_w
import xarray as xr

from xhydro._version import __version__
from xhydro.analysis.alignment import align
from xhydro.engine.api import run_plan
from xhydro.engine.plan import Plan
from xhydro.errors import InputError, unknown_name
from xhydro.forcing.reference import with_reference_climate
from xhydro.io.files import write_file
from xhydro.models.base import FORMAT_VERSION, Model, ModelLike, as_model, model_in, read_fit_file
from xhydro.models.columns import Columns, reference_terms
from xhydro.models.relations import ADDED, Relations
from xhydro.progress import Counter, counter
from xhydro.routing import TravelTime
from xhydro.timeline import DAY, Period, Timeline, period_steps

_CHECKPOINT_FORMAT = 1
_PROBE = 0.05  # change of a parameter's logarithm for its derivative
# Standard deviations of the prior: constants may move far, and the other terms less. So may the
# wave's speed, which daily records cannot tell from its attenuation.
_CONSTANT_SPREAD, _TERM_SPREAD = 0.7, 0.2
_PRIOR_WEIGHT = 0.004  # loss, summed over gauges, that a coefficient must save to move by that much
# The loss of a gauge: 1 - NSE, and these times 1 - NSE of square roots and the squared error of volume.
_ROOT_WEIGHT, _VOLUME_WEIGHT = 0.3, 0.9
_LEAST_OBSERVATIONS = 30
_STEPS_PER_DERIVATIVE = 6
_FIRST_DAMPING = 0.0015  # loss that a gauge must save for a parameter's logarithm to move by one
_TOLERANCE = 1e-3  # relative gain of an iteration under which the search ends
_ROUTING_EXPONENTS = ("steepness_exponent", "area_exponent")


@dataclass(frozen=True, kw_only=True)
class RegionalFit:
    """A model whose relations were fitted to many gauges. ``run`` takes it, or its file, as a model.

    Parameters
    ----------
    model : Model
        The model fitted to all gauges.
    scores : xarray.Dataset
        By gauge: ``nse`` and ``volume_error`` (%) of that model, ``first_nse`` of the model as it was
        given, and with cross-validation the ``fold``, ``ungauged_nse`` and ``ungauged_volume_error``, from
        the fit that left the gauge out. All are for the validation period, if there is one.
    fold_models : sequence of Model
        The model that was fitted without each fold.
    """

    model: Model
    scores: xr.Dataset
    fold_models: Sequence[Model] = ()

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a TOML file.

        Parameters
        ----------
        path : str or path
            The file.
        overwrite : bool
            Whether a file of that name may be replaced.
        """
        tables = {
            "format_version": FORMAT_VERSION,
            "xhydro_version": __version__,
            "model": self.model.to_dict(),
            "scores": {str(name): array.values.tolist() for name, array in self.scores.variables.items()},
            "periods": self.scores.attrs,
            "fold_models": [model.to_dict() for model in self.fold_models],
        }
        write_file(path, tomli_w.dumps(tables), overwrite=overwrite)

    @classmethod
    def load(cls, path: str | Path) -> "RegionalFit":
        """Read what ``save`` wrote.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        RegionalFit
        """
        tables = read_fit_file(path)
        if "scores" not in tables:
            raise InputError(f"{path} is not a regional fit: it has no [scores]. Read it with Fit.load.")
        scores = xr.Dataset({name: ("gauge", values) for name, values in tables["scores"].items()})
        folds = [model_in({"model": table}, path) for table in tables.get("fold_models", [])]
        return cls(
            model=model_in(tables, path), scores=scores.assign_attrs(tables["periods"]), fold_models=folds
        )

    def __repr__(self) -> str:
        median = self.scores.median()
        text = (
            f"{type(self.model).__name__} at {self.scores.sizes['gauge']} gauges, "
            f"{self.scores.attrs['scored']}: median NSE {median['nse']:.3f} "
            f"(before: {median['first_nse']:.3f})"
        )
        return text + (f"; at gauges left out {median['ungauged_nse']:.3f}" if self.fold_models else "")


def _routing_value(model: Model, name: str) -> float:
    """A router's value. One of zero, which no factor can change, counts as the middle of its range."""
    span = model.routing.CALIBRATION[name.removeprefix("routing.")]
    return model.default_value(name) or math.sqrt(span.low * span.high)


class _Coefficients:
    """The coefficients to fit as a vector, which counts from those of the model."""

    def __init__(self, model: Model, terms: Mapping[str, Sequence[str]]) -> None:
        self.model = model
        self.keys = [(name, term) for name, own in terms.items() for term in own]
        for name in terms.keys() - model.PARAMETERS.keys():
            raise unknown_name(f"parameter of {type(model).__name__}, in 'terms':", name, model.PARAMETERS)
        self.keys += [(f"routing.{name}", "constant") for name in model.routing.CALIBRATION]
        if isinstance(model.routing, TravelTime):
            self.keys += [("routing.velocity", name) for name in _ROUTING_EXPONENTS]
        self.names = list(dict.fromkeys(name for name, _ in self.keys))
        self.spreads = np.array(
            [
                _CONSTANT_SPREAD if term == "constant" and name != "routing.velocity" else _TERM_SPREAD
                for name, term in self.keys
            ]
        )
        self.owners = np.array([self.names.index(name) for name, _ in self.keys], int)

    def model_at(self, point: np.ndarray, probed: str | None = None) -> Model:
        """The model at a point, with one parameter raised a little everywhere."""
        tables = {name: dict(terms) for name, terms in self.model.relations.coefficients.items()}
        routed: dict[str, float] = {}
        changes = [
            *zip(self.keys, point.tolist(), strict=True),
            *([((probed, "constant"), _PROBE)] if probed else []),
        ]
        for (name, term), change in changes:
            if not name.startswith("routing."):
                table = tables.setdefault(name, {})
                table[term] = table.get(term, 0.0) + change * ADDED.get(name, 1.0)
            elif term == "constant":
                span = self.model.routing.CALIBRATION[name.removeprefix("routing.")]
                before = routed.get(name, _routing_value(self.model, name))
                # A probe may pass the range's end, so that a value there can come back.
                slack = math.exp(_PROBE) if name in routed else 1.0
                routed[name] = min(max(before * math.exp(change), span.low), span.high * slack)
            else:
                routed[f"routing.{term}"] = self.model.default_value(f"routing.{term}") + change
        return replace(self.model, relations=Relations(tables)).adjusted(routed)

    def point_of(self, other: Model) -> np.ndarray:
        """The point at which the coefficients are those of another model."""
        point = []
        for name, term in self.keys:
            if not name.startswith("routing."):
                ours, theirs = (
                    x.relations.coefficients.get(name, {}).get(term, 0.0) for x in (self.model, other)
                )
                point.append((theirs - ours) / ADDED.get(name, 1.0))
            elif term == "constant":
                point.append(math.log(_routing_value(other, name) / _routing_value(self.model, name)))
            else:
                point.append(
                    other.default_value(f"routing.{term}") - self.model.default_value(f"routing.{term}")
                )
        return np.array(point)

    def by_gauge(self, basin: xr.Dataset, forcing: xr.Dataset) -> np.ndarray:
        """The mean of each coefficient's term over the area above each gauge: (gauge, coefficient)."""
        columns = Columns(self.model, basin)
        terms: dict[str, Any] = {**columns.terms, **reference_terms(basin, forcing), "constant": 1.0}
        area = (basin["area"] * basin["gauge_share"]).variable
        steepness = basin["steepness"].variable.fillna(5.0) if "steepness" in basin else 5.0
        terms["steepness_exponent"] = np.log((steepness + 1.0) / 6.0)
        terms["area_exponent"] = np.log(area.sum("cell") / 500.0)
        weights = area * columns.shares() / area.sum("cell")
        chosen = (
            terms.get(f"texture.{name}", 0.0) if term == "texture" else terms[term]
            for name, term in self.keys
        )
        return np.stack([(weights * term).sum(["cell", "column"]).values for term in chosen], axis=1)


class _Gauges:
    """The runs of one period, and their errors at each gauge."""

    def __init__(
        self,
        model: Model,
        basin: xr.Dataset,
        forcing: xr.Dataset,
        observed: Any,
        period: Period | None,
        **plan: Any,
    ) -> None:
        timeline = Timeline.of(forcing)
        first, last, _ = period_steps(timeline.index, period, "period").indices(len(timeline))
        year = math.ceil(365.25 * DAY / timeline.seconds)
        first = max(first, timeline.steps_in_years(1))
        if last - first < _LEAST_OBSERVATIONS:
            raise InputError(
                f"The forcing, from {timeline.index[0]} to {timeline.index[-1]}, leaves nothing to score in "
                f"the period {period} after a year of warm-up. Choose other dates, or give more weather."
            )
        self.forcing = forcing.isel(time=slice(max(first - year, 0), last)).compute()
        self.period = slice(timeline.index[first], timeline.index[last - 1])
        self.plan = Plan(model, basin, self.forcing, variables="discharge", spinup=1, lazy=False, **plan)
        if self.plan.ensemble.sizes:
            raise InputError(f"Calibration takes one member. Select one of {list(self.plan.ensemble.sizes)}.")
        self.given, self.names = observed, self.plan.basin["gauge"].values
        self.first, self.observed = self._paired(model)
        self.present = np.isfinite(self.observed)
        self.usable = (self.present.sum(1) >= _LEAST_OBSERVATIONS) & (self._spread(self.observed) > 0)

    def _paired(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        pair = align(
            run_plan(self.plan.with_model(model)), self.given, variable="discharge", period=self.period
        )
        both = [array if "gauge" in array.dims else array.expand_dims("gauge") for array in pair]
        ours, theirs = (array.reindex(gauge=self.names).transpose("gauge", "time").values for array in both)
        return ours, theirs

    def simulate(self, model: Model) -> np.ndarray:
        """Discharge (gauge, time) on the steps of the observations."""
        return self._paired(model)[0]

    def _total(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.where(self.present, values, 0.0).sum(1))

    def _spread(self, values: np.ndarray) -> np.ndarray:
        mean = self._total(values) / np.maximum(self.present.sum(1), 1)
        return np.sqrt(self._total((values - mean[:, None]) ** 2))

    def residuals(self, simulated: np.ndarray) -> np.ndarray:
        """For each gauge, values whose squares add up to its loss."""
        with np.errstate(all="ignore"):
            roots = [np.sqrt(np.maximum(values, 0.0)) for values in (simulated, self.observed)]
            parts = [
                weight**0.5 * np.where(self.present, ours - theirs, 0.0) / self._spread(theirs)[:, None]
                for weight, (ours, theirs) in ((1.0, (simulated, self.observed)), (_ROOT_WEIGHT, roots))
            ]
            volume = _VOLUME_WEIGHT**0.5 * (self._total(simulated) / self._total(self.observed) - 1.0)
        return np.where(self.usable[:, None], np.column_stack([*parts, volume]), 0.0).astype(np.float32)

    def scores(self, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """NSE, and the error of volume in per cent."""
        with np.errstate(all="ignore"):
            nse = 1.0 - self._total((simulated - self.observed) ** 2) / self._spread(self.observed) ** 2
            volume = 100.0 * (self._total(simulated) / self._total(self.observed) - 1.0)
        return np.where(self.usable, nse, np.nan), np.where(self.usable, volume, np.nan)


class _Linear(NamedTuple):
    """The residuals at a point, and their derivatives (gauge, parameter, residual)."""

    residuals: np.ndarray
    derivatives: np.ndarray


@dataclass
class _Search:
    gauges: _Gauges
    space: _Coefficients
    terms: np.ndarray  # (gauge, coefficient)
    prior: float
    count: Counter

    def residuals(self, point: np.ndarray, probed: str | None = None) -> np.ndarray:
        return self.gauges.residuals(self.gauges.simulate(self.space.model_at(point, probed)))

    def linearise(self, point: np.ndarray) -> _Linear:
        search = dask.delayed(self.residuals, traverse=False)
        runs = dask.compute(*(search(point, name) for name in (None, *self.space.names)))
        self.count.advance()
        return _Linear(runs[0], (np.stack(runs[1:], axis=1) - runs[0][:, None]) / np.float32(_PROBE))

    def cost(self, point: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> float:
        """The sum of ``loss / (1 + loss)``, in which no hopeless gauge counts for much, and the prior's."""
        loss = np.square(residuals, dtype=float).sum(1)
        return float(weights @ (loss / (1.0 + loss)) + self.prior * np.sum((point / self.space.spreads) ** 2))

    def improve(self, point: np.ndarray, linear: _Linear, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Damped steps with the same derivatives, while they pay. Gives the best point and its gain."""
        (residuals, derivatives), owners, spreads = linear, self.space.owners, self.space.spreads
        products = (derivatives @ derivatives.transpose(0, 2, 1)).astype(float)[:, owners][:, :, owners]
        first = best = self.cost(point, residuals, weights)
        damping, failures = _FIRST_DAMPING, 0
        for _ in range(_STEPS_PER_DERIVATIVE):
            pull = weights / (1.0 + np.square(residuals, dtype=float).sum(1)) ** 2
            slopes = (derivatives @ residuals[:, :, None])[:, owners, 0] * self.terms
            curvature = np.einsum("g,gi,gij,gj->ij", pull, self.terms, products, self.terms)
            gradient = pull @ slopes + self.prior * point / spreads**2
            # Damping counts how far a step moves the parameters at the gauges, whichever terms do it.
            moved = np.einsum("g,gi,gj->ij", weights, self.terms, self.terms) * (owners[:, None] == owners)
            step = -np.linalg.solve(curvature + damping * moved + np.diag(self.prior / spreads**2), gradient)
            tried = self.residuals(point + step)
            if (cost := self.cost(point + step, tried, weights)) < best:
                gain, point, residuals, best = 1.0 - cost / best, point + step, tried, cost
                damping /= 2.0
                if gain < _TOLERANCE:
                    break
            elif best < first and (failures := failures + 1) == 2:
                break
            else:
                damping *= 6.0
        return point, 1.0 - best / first


class _Checkpoint:
    """The points that each stage of the search has reached, kept in a file if there is one."""

    def __init__(self, path: str | Path | None, fingerprint: str) -> None:
        self.path, self.fingerprint = path and Path(path), fingerprint
        self.stages: dict[str, list[tuple[list[float], float]]] = {}
        if self.path and self.path.exists():
            try:
                saved = json.loads(self.path.read_text("utf-8"))
                same, self.stages = saved["fingerprint"] == fingerprint, saved["stages"]
            except (OSError, ValueError, KeyError, TypeError):
                same = False
            if not same:
                raise InputError(
                    f"The checkpoint {path} is not of this calibration: its model, data or options differ. "
                    "Give another file, or delete it to start again."
                )

    def iterate(
        self,
        stage: str,
        start: np.ndarray,
        iterations: int,
        step: Callable[[np.ndarray], tuple[np.ndarray, float]],
    ) -> np.ndarray:
        done = self.stages.setdefault(stage, [])
        while len(done) < iterations and not (done and done[-1][1] < _TOLERANCE):
            point, gain = step(np.array(done[-1][0]) if done else start)
            done.append((point.tolist(), gain))
            if self.path:
                record = {"format_version": _CHECKPOINT_FORMAT, "fingerprint": self.fingerprint}
                write_file(self.path, json.dumps(record | {"stages": self.stages}))
        return np.array(done[-1][0])


def _fingerprint(gauges: _Gauges, *settings: Any) -> str:
    digest = hashlib.sha256(json.dumps(settings, default=repr).encode())
    for dataset in (gauges.plan.basin, gauges.forcing):
        for array in dataset.data_vars.values():
            digest.update(np.ascontiguousarray(array.values).tobytes() if array.dtype.kind in "iuf" else b"")
    digest.update(np.ascontiguousarray(gauges.observed).tobytes())
    return digest.hexdigest()


def _gauge_weights(weights: Mapping[str, float] | None, gauges: _Gauges) -> np.ndarray:
    names = [str(name) for name in gauges.names]
    for name, weight in (weights or {}).items():
        if name not in names:
            raise unknown_name("gauge in 'weights':", name, names)
        if not 0 <= weight < math.inf:
            raise InputError(f"The weight of the gauge {name!r} is {weight}. Give zero or more.")
    return np.array([(weights or {}).get(name, 1.0) for name in names]) * gauges.usable


def calibrate_region(
    model: ModelLike,
    basins: xr.Dataset,
    forcing: xr.Dataset,
    observed: xr.DataArray,
    *,
    period: Period | None = None,
    validation: Period | None = None,
    terms: Mapping[str, Sequence[str]] | None = None,
    start: ModelLike | None = None,
    folds: int = 5,
    seed: int = 0,
    iterations: int = 6,
    prior: float = 1.0,
    weights: Mapping[str, float] | None = None,
    precision: str = "single",
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> RegionalFit:
    """Fit a model's relations to many gauges at once, for use on the rivers between them.

    Parameters
    ----------
    model : Model, Fit or path
        The search starts from this model's relations and routing, and is pulled towards them.
    basins : xarray.Dataset
        A set of basins, or one basin with several gauges.
    forcing : xarray.Dataset
        Their weather. The year before ``period`` is run and not scored, as is the first of the forcing.
    observed : xarray.DataArray
        Discharge over ``time`` and ``gauge`` or ``basin``. A gauge without observations is left out.
    period, validation : pair of dates or slice, optional
        The years to fit on, by default all, and the years to score on, by default the same.
    terms : mapping, optional
        For each parameter to fit, the names of its terms, such as ``{"soil_rate": ["constant", "sand"]}``.
        By default those of ``model.REGIONAL``. The router's parameters are always fitted.
    start : Model, Fit or path, optional
        An earlier fit to start the search from. The pull is still towards ``model``. If that fit has seen
        these gauges, the folds' scores are too high.
    folds : int
        The gauges are dealt at random into so many groups, and each is scored by a fit to the others, which
        takes about as long as the fit to all. With 0 there are none.
    seed : int
        The seed of that deal.
    iterations : int
        The most iterations. Each takes a run for every parameter, spread over dask, and a few more.
    prior : float
        The strength of the pull towards the model's own coefficients.
    weights : mapping, optional
        Weights by gauge; 1 for those left out of it.
    precision : {"single", "double"}
        The precision of the search. Scores are in double precision.
    checkpoint : str or path, optional
        A file through which the same call resumes after an interruption.
    progress : bool
        Whether to show progress.

    Returns
    -------
    RegionalFit
        The fitted ``model``, and ``scores`` by gauge.
    """
    for name, value, least in (("iterations", iterations, 1), ("folds", folds, 0), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least or (name, value) == ("folds", 1):
            raise InputError(
                f"{name!r} is {value!r}. "
                f"Give a whole number: {'0, or 2' if name == 'folds' else least} or more."
            )
    if not 0 < prior < math.inf:
        raise InputError(f"'prior' is {prior!r}. Give a number above zero.")
    model, forcing = as_model(model), with_reference_climate(forcing, 1)
    if model.routing is None or not (terms := model.REGIONAL if terms is None else terms):
        raise InputError(
            f"Regional calibration of {type(model).__name__} needs a router, and 'terms' to fit."
        )
    space = _Coefficients(model, terms)
    first = space.point_of(model if start is None else as_model(start))
    space.model_at(first)  # Refuses a wrong term before any run.
    gauges = _Gauges(model, basins, forcing, observed, period, chunks={"cell": -1}, precision=precision)
    scored = _Gauges(model, basins, forcing, observed, period if validation is None else validation)
    weight = _gauge_weights(weights, gauges)
    if (count := np.count_nonzero(weight)) < max(folds, 1):
        raise InputError(
            f"Only {count} gauges have {_LEAST_OBSERVATIONS} observations or more in the period, and "
            f"'folds' is {folds}. Check the gauges' names and the dates, or give fewer folds."
        )
    fold = np.full(len(weight), -1)
    fold[np.random.default_rng(seed).permutation(np.flatnonzero(weight))] = np.arange(count) % max(folds, 1)
    settings = (
        model.to_dict(),
        space.keys,
        first.tolist(),
        folds,
        seed,
        iterations,
        prior,
        weight.tolist(),
        precision,
    )
    saved = _Checkpoint(checkpoint, _fingerprint(gauges, *settings))

    with counter("Regional calibration", iterations * (1 + folds), progress) as done:
        search = _Search(
            gauges, space, space.by_gauge(gauges.plan.basin, forcing), prior * _PRIOR_WEIGHT, done
        )
        # All searches start at one point, and so share its derivatives.
        at_start = cache(lambda: search.linearise(first))

        def fitted(stage: str, weights: np.ndarray) -> np.ndarray:
            def step(point: np.ndarray) -> tuple[np.ndarray, float]:
                linear = at_start() if np.array_equal(point, first) else search.linearise(point)
                return search.improve(point, linear, weights)

            return saved.iterate(stage, first, iterations, step)

        whole = fitted("all", weight)
        # A search from the fit to all gauges would be quicker, but keeps some of what the fold taught it.
        points = [fitted(f"fold {number}", weight * (fold != number)) for number in range(folds)]
    return _scored(
        scored, space.model_at(whole), [space.model_at(point) for point in points], fold, gauges.period
    )


def _scored(
    gauges: _Gauges, model: Model, fold_models: list[Model], fold: np.ndarray, fitted: slice
) -> RegionalFit:
    nse, volume = gauges.scores(gauges.simulate(model))
    scores = {"first_nse": gauges.scores(gauges.first)[0], "nse": nse, "volume_error": volume}
    if fold_models:
        by_fold = np.array([gauges.scores(gauges.simulate(each)) for each in fold_models])
        left_out = np.where(fold >= 0, by_fold[fold, :, np.arange(len(fold))].T, [nse, volume])
        scores |= {"fold": fold, "ungauged_nse": left_out[0], "ungauged_volume_error": left_out[1]}
    periods = {"fitted": fitted, "scored": gauges.period}
    attributes = {name: f"{str(span.start)[:10]} to {str(span.stop)[:10]}" for name, span in periods.items()}
    table = xr.Dataset(
        {name: ("gauge", x) for name, x in scores.items()}, {"gauge": gauges.names}, attributes
    )
    return RegionalFit(model=model, scores=table, fold_models=fold_models)
