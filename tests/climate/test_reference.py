"""The reference climate goes with a forcing, and no scenario changes it. The weather is synthetic."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xhydro as xh
from tests.stations.networks import cells
from xhydro import climate, synthetic
from xhydro.forcing import reference
from xhydro.forcing.reference import REFERENCE, climate_of

WEATHER = synthetic.daily_weather(synthetic.ALPINE, 3)
BASIN = cells((10, 47, 500), (10, 47.1, 700))
SCENARIOS = {
    "delta": lambda forcing: climate.delta_change(forcing, warming=4, precipitation_factor=1.3),
    "grid": lambda forcing: climate.change_grid(forcing, warming=[1, 4]),
    "scaled": lambda forcing: climate.scale_storm(forcing, start="2001-06", total=900),
    "inserted": lambda forcing: climate.insert_storm(forcing, start="2001-06-01", depths=[90]),
    "repeated": lambda forcing: climate.repeat_years(forcing, until=2008),
    "combined": lambda forcing: climate.combine(
        {"now": forcing, "warm": climate.delta_change(forcing, warming=4)}, calendar="365_day"
    ),
}


def expected(weather, steps):
    temperature, precipitation = (
        weather[name].values[:steps] for name in ("air_temperature", "precipitation")
    )
    return climate_of(temperature, precipitation, 86400.0)


@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_a_scenario_has_the_climate_of_its_unchanged_input(scenario):
    on_cells = xh.forcing_from_stations(WEATHER.assign_coords(elevation=500), BASIN)
    for forcing, steps in ((WEATHER, 365), (WEATHER.chunk(time=100), 365), (on_cells, None)):
        changed = scenario(forcing)
        for name, value in zip(REFERENCE, expected(forcing, steps), strict=True):
            assert_array_equal(changed[name], np.broadcast_to(value, changed[name].shape))


@pytest.mark.parametrize("file", ["forcing.nc", "forcing.zarr"])
def test_it_is_lazy_and_survives_a_file(tmp_path, file):
    forcing = xh.forcing_from_grid(WEATHER, BASIN, elevation=500)
    assert all(forcing[name].chunks for name in REFERENCE)
    (forcing.to_netcdf if file.endswith("nc") else forcing.to_zarr)(tmp_path / file)
    stored = xr.open_dataset(tmp_path / file).sel(time="2002-03")
    mean = float(WEATHER["air_temperature"].mean())
    assert_allclose(stored.coords["reference_temperature"], [mean, mean - 1.3])
    assert "reference_temperature" not in xh.forcing_from_grid(WEATHER, BASIN, period="2001-03").coords


def test_it_reads_a_chunk_at_once_and_ends_before_a_gap(tmp_path, monkeypatch):
    holed = WEATHER.copy(deep=True)
    holed["precipitation"][800] = np.nan
    holed.to_netcdf(tmp_path / "holed.nc")
    monkeypatch.setattr("xhydro.forcing.grid.reduction._MOST_STEPS", 73)
    add, lengths = reference._added, []
    monkeypatch.setattr(reference, "_added", lambda *arrays: lengths.append(len(arrays[1])) or add(*arrays))
    forcing = xh.forcing_from_grid(tmp_path / "holed.nc", BASIN)
    assert not lengths
    assert_allclose(forcing["reference_precipitation"], float(WEATHER["precipitation"][:730].mean()))
    assert max(lengths) == 73


def test_a_correction_moves_the_reference_precipitation():
    forcing = climate.with_reference_climate(WEATHER)
    wetter = climate.scale_with_height(forcing, BASIN, 1.0, elevation=500)
    assert_allclose(wetter["reference_precipitation"] / forcing["reference_precipitation"], [1, 1.2])
    assert wetter["reference_temperature"] == forcing["reference_temperature"]


def test_potential_evaporation_grows_with_warming():
    """The slope of saturation pressure is 0.082 kPa/K at 10 °C and 0.145 at 20 °C."""
    forcing = WEATHER.assign(air_temperature=xr.full_like(WEATHER["air_temperature"], 10.0))
    forcing["evspsblpot"] = xr.full_like(forcing["precipitation"], 1 / 86400).drop_attrs()
    forcing["evspsblpot"].attrs["units"] = "kg m-2 s-1"
    warmer = climate.delta_change(forcing, warming=10)["potential_evaporation"]
    assert_allclose(warmer, 0.145 / 0.2115 / (0.082 / 0.1485), rtol=0.005)
