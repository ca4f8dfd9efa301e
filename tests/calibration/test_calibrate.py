"""Calibration against synthetic observations that the model itself made."""

import json
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import xhydro as xh
from xhydro.calibration.objective import Problem
from xhydro.synthetic import ALPINE, daily_weather

TRUTH = xh.Hydrograph(
    quantiles=1,
    parameters={"snow_correction": 1.3, "rain_correction": 0.92},
    multipliers={"melt_factor": 1.6},
    routing=xh.TravelTime(velocity=0.4),
)
KNOWN = {"snow_correction": 1.3, "rain_correction": 0.92, "melt_factor": 1.6, "routing.velocity": 0.4}
MODEL = xh.Hydrograph(quantiles=1, routing=xh.TravelTime())
BRIEF = {
    "parameters": ["snow_correction", "melt_factor"],
    "generations": 3,
    "population": 8,
    "progress": False,
}


@pytest.fixture(scope="module")
def case():
    basin = xh.basin_from_point(9, 47, 1500, area=900, landscape={"grassland": 0.5, "conifer_forest": 0.5})
    forcing = daily_weather(ALPINE, 3)
    truth = xh.run(TRUTH, basin, forcing, spinup=1).compute()
    return basin, forcing, truth


def test_known_parameters_are_recovered_despite_gaps(case):
    basin, forcing, truth = case
    observed = truth.discharge.where(truth.time.dt.day % 7 > 0)
    fit = xh.calibrate(
        MODEL,
        basin,
        forcing,
        observed,
        parameters=list(KNOWN),
        objective="nse",
        period=slice("2002", "2002"),
        validation=slice("2003", "2003"),
        progress=False,
    )
    assert fit.values == pytest.approx(KNOWN, rel=0.02)
    assert fit.first_score < 0.9 < 0.999 < min(fit.score, fit.validation_score)
    assert fit.period == ["2002-01-01", "2002-12-31"] and not fit.at_bounds


def test_the_score_is_that_of_running_the_saved_file(case, tmp_path):
    basin, forcing, truth = case
    fit = xh.calibrate(MODEL, basin, forcing, truth.discharge, **BRIEF)
    fit.save(tmp_path / "fit.toml")
    assert xh.Fit.load(tmp_path / "fit.toml") == fit
    result = xh.run(tmp_path / "fit.toml", basin, forcing, spinup=1, variables="discharge").compute()
    skill = xh.analysis.skill(result, truth.discharge, period=slice("2002", None))
    assert skill.kge.item() == pytest.approx(fit.score, abs=1e-12)
    with pytest.raises(xh.InputError, match="exists"):
        fit.save(tmp_path / "fit.toml")
    assert "melt_factor" in fit._repr_html_() and "kge" in repr(fit)


def test_a_fit_of_format_one_opens(case):
    basin, forcing, _ = case
    fit = xh.Fit.load(Path(__file__).with_name("fit-format-1.toml"))
    assert fit.model.multipliers["melt_factor"] == fit.values["melt_factor"]
    assert xh.run(fit, basin, forcing, variables="discharge").discharge.mean() > 0
    assert not fit.has_uncertainty and "no set" in repr(fit)
    with pytest.raises(xh.InputError, match="format 1"):
        fit.predict(basin, forcing)


@pytest.mark.parametrize("search", [{"population": 64}, {"population": None, "parameters": None}])
def test_the_seed_decides_and_the_scheduler_does_not(case, monkeypatch, search):
    monkeypatch.setattr("xhydro.calibration.objective._LEAST_TASK", 1)
    basin, forcing, truth = case
    options = {**BRIEF, **search, "generations": 2}
    monkeypatch.setattr("xhydro.calibration.objective.LANES", 8)
    with dask.config.set(num_workers=1):
        alone = xh.calibrate(MODEL, basin, forcing, truth.discharge, **options)
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None):
        assert xh.calibrate(MODEL, basin, forcing, truth.discharge, **options) == alone
    assert xh.calibrate(MODEL, basin, forcing, truth.discharge, seed=1, **options).values != alone.values


def test_an_interrupted_search_resumes_to_the_same_fit(case, tmp_path):
    basin, forcing, truth = case
    calls, limit = [], [20]

    def closeness(simulated, observed):
        calls.append(1)
        if len(calls) > limit[0]:
            raise KeyboardInterrupt
        return -np.abs(simulated - observed).mean()

    options = {**BRIEF, "objective": closeness, "checkpoint": tmp_path / "search.json"}
    with dask.config.set(scheduler="synchronous"), pytest.raises(KeyboardInterrupt):
        xh.calibrate(MODEL, basin, forcing, truth.discharge, **options)
    calls.clear()
    limit[0] = 1000
    resumed = xh.calibrate(MODEL, basin, forcing, truth.discharge, **options)
    # The model as given, the start, the one generation that was left, and the fit.
    assert len(calls) == 1 + 1 + 8 + 1
    assert resumed == xh.calibrate(MODEL, basin, forcing, truth.discharge, **BRIEF, objective=closeness)
    with pytest.raises(xh.StoreError, match="other inputs"):
        xh.calibrate(MODEL, basin, forcing, truth.discharge.copy(data=2 * truth.discharge.values), **options)


def test_a_foreign_file_is_not_taken_for_a_checkpoint(case, tmp_path):
    basin, forcing, truth = case
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(xh.StoreError, match="not a calibration checkpoint"):
        xh.calibrate(MODEL, basin, forcing, truth.discharge, checkpoint=tmp_path / "notes.txt", **BRIEF)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_snow_and_soil_temperature_fit_a_parameter_to_its_bound(case):
    basin, forcing, truth = case
    observed = {
        "swe": truth.swe.isel(cell=0, time=slice(None, None, 10)),
        "soil_temperature": truth.soil_temperature.isel(cell=0, depth=[1, 4]),
    }
    options = {**BRIEF, "parameters": {"snow_correction": (0.5, 0.9)}, "generations": 10}
    fit = xh.calibrate(TRUTH, basin, forcing, observed, weights={"swe": 3}, objective="nse", **options)
    assert fit.at_bounds == {"snow_correction": "high"}
    assert fit.model.routing == TRUTH.routing


@pytest.mark.parametrize("objective", ["nse", "kge", "log_nse", "log_kge"])
def test_the_true_model_scores_one(case, objective):
    basin, forcing, truth = case
    fit = xh.calibrate(
        TRUTH, basin, forcing, truth.discharge, objective=objective, **BRIEF | {"generations": 1}
    )
    assert fit.first_score == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "nsee"}, "Did you mean 'nse'"),
        ({"parameters": ["melt_facter"]}, "Did you mean 'melt_factor'"),
        ({"parameters": ["porosity"]}, "no default range"),
        ({"parameters": {"porosity": (0.1, 3)}}, "'porosity' is 3"),
        ({"parameters": {"porosity": (0.5, 0.2)}}, "low < high"),
        ({"period": slice("1990", "1991")}, "nothing to score"),
        ({"validation": "spring"}, "validation='spring' is not understood"),
        ({"method": "newton"}, "Unknown search method"),
        ({"method": "gauss_newton"}, "population"),
        ({"prior": -1}, "'prior' is -1"),
        ({"prior": 1, "objective": np.dot}, "perfect score"),
        ({"precision": "half"}, "precision"),
        ({"tolerance": "1e-3"}, "tolerance"),
        ({"weights": {"swe": 1}}, "weights"),
        ({"generations": 0}, "generations"),
    ],
)
def test_bad_options_are_refused_by_name(case, options, message):
    basin, forcing, truth = case
    with pytest.raises(xh.InputError, match=message):
        xh.calibrate(MODEL, basin, forcing, truth.discharge, **BRIEF | options)


def test_empty_observations_and_ensembles_are_refused(case):
    basin, forcing, truth = case
    with pytest.raises(xh.InputError, match="missing or never vary"):
        xh.calibrate(MODEL, basin, forcing, truth.discharge.where(False), **BRIEF)
    with pytest.raises(xh.InputError, match="one member"):
        xh.calibrate(MODEL, basin, xr.concat([forcing] * 2, "member"), truth.discharge, **BRIEF)


@pytest.mark.parametrize(("method", "index"), [("morris", "effect"), ("sobol", "total")])
def test_sensitivity_tells_a_live_parameter_from_an_idle_one(case, method, index):
    basin, forcing, truth = case
    ranges = {"snow_correction": (0.6, 1.8), "ice_melt_factor": (1, 9)}
    found = xh.sensitivity(
        MODEL, basin, forcing, truth.discharge, method=method, samples=8, parameters=ranges
    )
    assert found[index].sel(parameter="ice_melt_factor") == 0
    assert found[index].sel(parameter="snow_correction") > 0.1


def test_a_short_search_ends_no_worse_than_it_began(case):
    basin, forcing, truth = case
    fit = xh.calibrate(TRUTH, basin, forcing, truth.discharge, **BRIEF | {"parameters": list(KNOWN)})
    assert fit.score == pytest.approx(fit.first_score) == pytest.approx(1.0)


def noisy(flow, seed=0):
    return flow.copy(data=flow.values * np.random.default_rng(seed).lognormal(0, 0.3, flow.shape))


@pytest.mark.parametrize("objective", ["nse", "kge", "log_nse", "log_kge"])
def test_weighted_residuals_have_the_gradient_of_the_score(case, objective):
    basin, forcing, truth = case
    observed = {"discharge": noisy(truth.discharge).where(truth.time.dt.day > 3), "swe": truth.swe}
    options = {"parameters": list(KNOWN), "period": None, "weights": {"swe": 0.5}, "warmup": None}
    problem = Problem(MODEL, basin, forcing, observed, objective=objective, **options)
    scores, residuals = problem.evaluate(np.array([[0.5] * 4, [0.5 + 1e-6] * 4]), True)
    change = problem.weigh(residuals[0]) @ (residuals[1] ** 2 - residuals[0] ** 2)
    assert change == pytest.approx(scores[0] - scores[1], rel=1e-3)


def test_gauss_newton_reaches_the_optimum_of_cma_in_fewer_runs(case):
    basin, forcing, truth = case
    options = {"parameters": list(KNOWN), "prior": 0, "progress": False, "period": "2002"}
    quick, wide = (
        xh.calibrate(MODEL, basin, forcing, noisy(truth.discharge), method=method, **options)
        for method in ("gauss_newton", "cma")
    )
    # Both stop within their tolerance of the optimum.
    assert quick.score > wide.score - 1e-3 and quick.evaluations < wide.evaluations / 2


def test_the_prior_trades_score_for_closeness_and_holds_an_idle_parameter(case):
    basin, forcing, truth = case
    model = replace(MODEL, parameters={"ice_melt_factor": 3.0, "snow_correction": 1.0})
    ranges = {"snow_correction": (0.6, 1.8), "ice_melt_factor": (1, 9)}
    fits = [
        xh.calibrate(model, basin, forcing, noisy(truth.discharge), parameters=ranges, prior=prior)
        for prior in (0, 30, 3000)
    ]
    moved = [abs(fit.values["snow_correction"] - 1) for fit in fits]
    assert moved[0] > moved[1] > moved[2] and moved[2] < moved[0] / 5
    assert fits[0].score > fits[1].score > fits[2].score >= fits[2].first_score
    assert fits[1].values["ice_melt_factor"] == pytest.approx(3.0, abs=0.05)


@pytest.mark.parametrize("method", ["gauss_newton", "cma"])
def test_under_a_prior_a_misgauged_flood_misleads_less_and_the_scores_stay_plain(case, method):
    basin, forcing, truth = case
    flow = truth.discharge
    observed = flow.where(flow < flow.quantile(0.99).item(), 2 * flow).assign_attrs(flow.attrs)
    options = {"parameters": ["rain_correction"], "objective": "nse", "method": method, "progress": False}
    # So weak a prior pulls at nothing.
    plain, guarded = (xh.calibrate(TRUTH, basin, forcing, observed, prior=x, **options) for x in (0, 1e-9))
    wrong = [fit.values["rain_correction"] - KNOWN["rain_correction"] for fit in (plain, guarded)]
    assert 0 < wrong[1] < 0.9 * wrong[0] and guarded.score < plain.score
    result = xh.run(guarded, basin, forcing, spinup=1).compute()
    nse = xh.analysis.skill(result, observed, period=slice(*guarded.period)).nse.item()
    assert [guarded.score, guarded.history[-1]] == pytest.approx([nse, nse], abs=1e-4)


def test_gauss_newton_resumes_to_the_same_fit(case, tmp_path):
    basin, forcing, truth = case
    given, options = (MODEL, basin, forcing, noisy(truth.discharge)), {"parameters": list(KNOWN)}

    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        xh.calibrate(*given, **options, checkpoint=tmp_path / "search.json", progress=interrupt)
    seen = []
    resumed = xh.calibrate(
        *given, **options, checkpoint=tmp_path / "search.json", progress=lambda done, _: seen.append(done)
    )
    assert resumed == xh.calibrate(*given, **options)
    assert seen[0] == 2
    with pytest.raises(xh.StoreError, match="other inputs"):
        xh.calibrate(*given, **options, prior=2, checkpoint=tmp_path / "search.json")


def test_a_checkpoint_of_format_one_gives_the_search_its_start(case, tmp_path):
    """The file holds twelve generations of a search for these two values, with these options."""
    basin, forcing, _ = case
    known = {"snow_correction": 1.3, "rain_correction": 0.92}
    observed = xh.run(replace(MODEL, parameters=known), basin, forcing, spinup=1).discharge.compute()
    path = shutil.copy(Path(__file__).with_name("checkpoint-format-1.json"), tmp_path)
    before = json.loads(Path(path).read_text())
    ranges = {"snow_correction": (0.6, 1.8), "rain_correction": (0.7, 1.4)}
    model = replace(MODEL, parameters=dict.fromkeys(known, 1.0))
    options = {**BRIEF, "parameters": ranges, "generations": 1, "checkpoint": path}
    with pytest.warns(xh.XhydroWarning, match="earlier xhydro"):
        fit = xh.calibrate(model, basin, forcing, observed, **options)
    assert fit.values == pytest.approx(known, abs=0.05)
    assert json.loads(Path(path).read_text())["earlier"] == before
    assert xh.calibrate(model, basin, forcing, observed, **options) == fit


def test_monthly_observations_and_periods_in_years_are_fitted(case):
    basin, forcing, truth = case
    monthly = truth.discharge.resample(time="MS").mean()
    fit = xh.calibrate(MODEL, basin, forcing, monthly, parameters=list(KNOWN), period=[2002, 2003])
    assert fit.score > 0.99 and fit.period == ["2002-01-01", "2003-12-31"]


def test_the_model_says_which_parameters_its_forcing_and_basin_use(case):
    basin, forcing, truth = case

    @dataclass(frozen=True, kw_only=True)
    class Choosy(xh.Hydrograph):
        def calibration_ranges(self, available=None, basin=None):
            windy = available is None or "wind_speed" in available or basin.sizes["cell"] != 1
            return {"snow_correction": xh.Range(0.5, 2)} | ({"porosity": xh.Range(0.3, 0.6)} if windy else {})

    @dataclass(frozen=True, kw_only=True)
    class Plain(xh.Hydrograph):
        def calibration_ranges(self):
            return {"snow_correction": xh.Range(0.5, 2)}

    calm = forcing[["air_temperature", "precipitation"]]
    for model in (Choosy(quantiles=1), Plain(quantiles=1)):
        fit = xh.calibrate(model, basin, calm, truth.discharge, generations=1)
        assert list(fit.values) == ["snow_correction"]
