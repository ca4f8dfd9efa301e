"""Runs without a store: chunks, spin-up, restarts and plain files."""

import json
from dataclasses import replace
from types import SimpleNamespace

import dask
import pytest
import tomli_w
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xhydro as xh
from tests.engine import cases
from tests.engine.cases import MODEL, assert_same_values, at_once, forcing, run
from xhydro.engine import inputs as engine_weather
from xhydro.engine.api import estimate
from xhydro.engine.chunks import choose_chunks
from xhydro.engine.plan import Plan


def refuse(*arguments, **options):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("routing", [MODEL.routing, "kinematic_wave", "advection_diffusion", None])
def test_no_cut_changes_a_bit_and_nothing_runs_until_asked(routing):
    model, weather = replace(MODEL, routing=routing), forcing(400)
    options = {"variables": ["discharge"] * bool(routing) + ["soil_temperature", "swe_by_unit"], "spinup": 1}
    with dask.config.set(scheduler=refuse):
        lazy = run(None, weather.chunk(time=90, cell=2), model, chunks={"time": 170, "cell": 4}, **options)
    assert_same_values(lazy.compute(), at_once(model, weather, **options))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
def test_a_lazy_result_saved_by_xarray_serves_as_a_state(tmp_path, name):
    first, path = run(None, forcing(450)), tmp_path / name
    first.to_netcdf(path) if name.endswith(".nc") else first.to_zarr(path, consolidated=False)
    saved = xh.open_result(path)
    xr.testing.assert_equal(saved["discharge"], cases.reference()["discharge"][:450])
    second = run(None, forcing().isel(time=slice(450, None)), state=saved, spinup=0).compute()
    assert_same_values(second, cases.reference().isel(time=slice(450, None)))


def test_every_variable_is_described_and_a_stored_result_can_be_saved_again(store, tmp_path):
    result = run(store, forcing(20), variables="all", spinup=0, chunks=None)
    assert all({"units", "long_name"} <= array.attrs.keys() for array in result.data_vars.values())
    part = result[["soil_temperature", "discharge"]].isel(time=slice(3, None))
    part.to_netcdf(tmp_path / "part.nc")
    xr.testing.assert_equal(xh.open_result(tmp_path / "part.nc"), part)


def test_a_spin_up_longer_than_the_forcing_recycles_whole_years():
    weather = forcing(730 - 10)
    windows = Plan(MODEL, cases.basin(), weather, spinup=3).spinup_windows
    assert windows == [slice(0, 365)] * 3
    cold, spun = (at_once(MODEL, weather, spinup=years)["swe"][0] for years in (0, 3))
    assert (spun > cold + 10).all()  # The year starts under the snow of the one before.


def test_a_daily_run_hands_its_water_to_an_hourly_one():
    names = ["discharge", "channel_storage", "storage", "precipitation", "evaporation"]
    daily = at_once(MODEL, forcing(180), variables=names)
    hourly = forcing(191).isel(time=slice(180, None)).resample(time="1h").ffill().isel(time=slice(240))
    hourly["precipitation"] = (hourly["precipitation"] / 24).assign_attrs(units="mm")
    result = run(None, hourly, variables=names, state=daily, spinup=0).compute()

    def volume(depths):
        return 1000 * float((depths * cases.basin()["area"]).sum())

    def held(run):
        return volume(run["storage"][-1]) + float(run["channel_storage"][-1])

    assert daily["channel_storage"][-1] > 1000
    gain = volume(result["precipitation"] - result["evaporation"]) - 3600 * float(result["discharge"].sum())
    assert held(result) - held(daily) == pytest.approx(gain, abs=1e-3)


def test_a_state_of_another_date_is_used_with_a_warning_that_is_recorded():
    cut = cases.reference().isel(time=slice(100))  # Its state is still that of the end.
    with pytest.warns(xh.XhydroWarning, match="state is that of 2002-07-05"):
        result = run(None, forcing().isel(time=slice(100, 110)), state=cut, spinup=0)
    assert "2002-07-05" in json.loads(result.attrs["warnings"])[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": replace(MODEL, layers=5)}, "does not fit"),
        ({"model": replace(MODEL, quantiles=1)}, "sizes"),
        ({"spinup": 1}, "either"),
        ({"state": "result.zarr"}, "open_result"),
        ({"state": lambda state: state.assign_coords(lat=state["lat"] + 1)}, "another 'lat'"),
        ({"state": lambda state: state.isel(unit=[1])}, "another 'unit'"),
        ({"state": lambda state: state.assign(state=state["state"].where(False))}, "missing values"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(options, message):
    options = {"state": cases.reference(), "spinup": 0} | options
    if callable(options["state"]):
        options["state"] = options["state"](cases.reference())
    with pytest.raises(xh.InputError, match=message):
        run(None, forcing(560).isel(time=slice(550, None)), **options).compute()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chunks": {"cells": 2}}, "Did you mean 'cell'"),
        ({"chunks": {"cell": "auto"}}, "chunk size"),
        ({"chunks": 5}, "by dimension"),
        ({"spinup": 1.5}, "whole number"),
        ({"overwrite": True}, "need a 'store'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(xh.InputError, match=message):
        run(None, **options)


@pytest.mark.parametrize("lazy", [False, True])
def test_an_impossible_humidity_is_refused_though_the_model_takes_vapour_pressure(lazy):
    weather = forcing(30)
    weather["relative_humidity"][9] = 9999
    with pytest.raises(xh.InputError, match="'relative_humidity' is impossible at every cell on 2001-01-10"):
        run(None, weather.chunk() if lazy else weather, spinup=0).compute()


def test_a_large_file_opened_without_chunks_stays_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(engine_weather, "_VALUES_IN_CHUNK", 1000)
    forcing().to_netcdf(tmp_path / "forcing.nc")
    with xr.open_dataset(tmp_path / "forcing.nc") as opened:
        assert Plan(MODEL, cases.basin(), opened).weather["air_temperature"].chunks
        assert_same_values(run(None, opened).compute(), cases.reference())


def test_solver_failures_are_counted_shown_and_recorded(store):
    with pytest.warns(xh.XhydroWarning, match="did not converge") as caught:
        result = run(store, forcing(300), cases.Failing(), spinup=0)
    assert float(result["solver_failures"].sum()) == 2 * 27  # two windows, 27 columns
    assert json.loads(result.attrs["warnings"]) == [str(caught[-1].message)]
    assert "in 54 column-steps" in result.attrs["warnings"]


@given(
    st.integers(1, 60_000), st.integers(1, 5000), st.floats(1, 40), st.integers(4, 300), st.integers(1, 64)
)
def test_a_task_stays_small_whatever_the_size_of_the_run(cells, members, columns, series, threads):
    sizes = {"time": 1_000_000, "cell": cells, "member": members}
    chunks = choose_chunks(sizes, columns, series, {}, {}, threads)
    assert all(1 <= chunks[dim] <= size for dim, size in sizes.items())
    assert chunks["time"] * chunks["member"] * max(chunks["cell"] * series, cells) <= 80_000_000
    assert chunks["member"] * chunks["cell"] * columns <= 2 * 16_384


def test_forcing_that_holds_all_members_in_a_chunk_shortens_the_windows():
    def held(members):
        sizes = {"time": 36_500, "cell": 100, "member": members}
        return members * choose_chunks(sizes, 3, 4, {}, {"cell": 100, "member": members}, 2)["time"]

    assert held(3000) <= 1.01 * held(300) <= 1.02 * held(30)


def test_chunks_fit_into_those_of_the_forcing():
    chunks = choose_chunks({"time": 36_500, "cell": 2100}, 3, 4, {}, {"time": 700, "cell": 512}, 16)
    assert chunks["time"] % 700 == 512 % chunks["cell"] == 0
    assert 16 <= 2100 / chunks["cell"] <= 64


def test_a_fit_or_its_file_runs_like_its_model(tmp_path):
    model, path = MODEL.adjusted({"melt_factor": 4.5}), tmp_path / "fit.toml"
    path.write_text(tomli_w.dumps({"format_version": 1, "model": model.to_dict()}))
    for fit in (SimpleNamespace(model=model), path):
        assert json.loads(run(None, model=fit).attrs["model"]) == model.to_dict()
    with pytest.raises(xh.InputError, match="Give a model"):
        run(None, model=xh.Hydrograph)


def test_the_estimate_computes_nothing_and_bounds_the_store(whole_store):
    with dask.config.set(scheduler=refuse):
        needs = estimate(Plan(MODEL, cases.basin(), forcing().chunk(), **cases.OPTIONS))
    assert needs.column_steps == 27 * (365 + 550)
    values = sum(len(content) for name, content in cases.files(whole_store).items() if "/c/" in name)
    assert values < cases.reference().nbytes <= needs.disk < 3 * cases.reference().nbytes
