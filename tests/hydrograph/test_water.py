"""Water in and on the soil, under synthetic weather."""

import numpy as np
import pytest
import xarray as xr

import xhydro as xh
from tests.hydrograph.cases import assert_balanced, simulate, site, weather
from xhydro import synthetic
from xhydro.forcing.resample import resample

# One horizon, and nothing between the rain and the soil.
LOAM = xh.Landscape("loam").replace(
    **dict.fromkeys(("interception_dormant", "interception_in_leaf", "puddle_capacity", "bypass_share"), 0),
    evaporation=0,
    porosity=0.45,
    wilting_point=0.1,
    retention=0.15,
    conductivity=1,
    soil_curvature=100,
    soil_rate=1e-6,
    layers=10,
)


def test_refused_rain_follows_the_measured_duration():
    loam = LOAM.replace(conductivity=0.1, infiltration_variation=1)
    forcing = weather(15, [30, 0])
    minutes = xr.DataArray([30, 600], dims="member", attrs={"units": "min"})
    dry = {"initial": {"soil_water": 0.1}}
    measured = simulate(site(loam), forcing.assign(rain_duration=minutes), ["infiltration"], **dry)
    usual = simulate(site(loam), forcing, ["infiltration"], **dry)
    found = [*measured["infiltration"].isel(time=0).values.ravel(), usual["infiltration"].values[0, 0]]
    duration = np.array([30, 600, 50 * 30**0.84])
    np.testing.assert_allclose(found, 30 - 30**2 / (30 + 0.1 * duration))


def test_ice_in_the_pores_turns_rain_into_surface_runoff():
    def refused(temperature, water):
        initial = {"soil_temperature": temperature, "soil_water": water}
        result = simulate(site(LOAM), weather(3, [20, 0]), ["surface_runoff"], initial=initial)
        return result["surface_runoff"].sum()

    assert refused(-10, 0.41) > 15
    assert refused(-10, 0.12) < 1 and refused(5, 0.25) < 1


def test_water_that_freezes_in_cold_stones_warms_them():
    parameters = {"evaporation": 0, "storm_warming": 0, "phase_widening": 0}
    options = {"initial": {"soil_temperature": -8}, "parameters": parameters, "relations": None}
    wet, dry = (
        simulate(site("scree"), weather(3, [rain, 0]), ["ground_ice", "soil_temperature"], **options)
        for rain in (15, 0)
    )
    assert 10 < (wet["ground_ice"] - dry["ground_ice"])[-1] <= 15
    assert (wet["soil_temperature"] - dry["soil_temperature"])[-1].max() > 2


def test_free_water_is_carried_between_steps_and_drains_by_the_elements_law():
    unit = LOAM.replace(layers=1, recharge_capacity=0)
    forcing = weather(10, steps=60, step="1min")
    result = simulate(site(unit), forcing, ["soil_runoff"], initial={"soil_water": 0.4})
    # After its first step the element holds what is left of 15 mm, and then has no inflow.
    drained = result["soil_runoff"].values[:, 0].cumsum()
    first, seconds = 15 - drained[0], 60 * np.arange(60)
    left = -np.log(1 - (1 - np.exp(-0.1 * first)) * np.exp(-1e-4 * seconds)) / 0.1
    np.testing.assert_allclose(15 - drained, left, rtol=1e-9)


def test_a_saturated_zone_rises_from_a_tight_base_and_spills():
    unit = LOAM.replace(recharge_capacity=0, soil_rate=1e-12)
    result = simulate(
        site(unit), weather(10, 2, steps=120, step="h"), ["water_table_depth", "surface_runoff"]
    )
    # Each 2 mm fill 1 cm of the 0.2 of free pores.
    assert result["water_table_depth"][49].item() == pytest.approx(0.5, abs=0.03)
    assert result["water_table_depth"][-1].item() == pytest.approx(0, abs=0.01)
    assert result["surface_runoff"][:90].sum() < 1
    assert result["surface_runoff"][-1].item() == pytest.approx(2, rel=0.02)


def test_the_fringe_is_fed_from_below_and_wetter_near_the_table():
    tight = LOAM.replace(recharge_capacity=0, soil_rate=1e-12)
    profile = xr.DataArray([0.25, 0.45], {"depth": [0.45, 0.55]})
    units = (tight, tight.replace("fringed", capillary_height=0.4))
    names = ["soil_water", "water_table_depth"]
    result = simulate(site(*units), weather(10, steps=20), names, initial={"soil_water": profile})
    plain, fringed = result["soil_water"].values[-1]
    np.testing.assert_allclose(plain[:5], 0.25, atol=1e-6)
    # The table sinks into the seventh layer, and those above it follow the published curve.
    distance = np.minimum((result["water_table_depth"][-1, 1].item() - result["depth"].values[:6]) / 0.4, 1)
    held = 0.1 + np.sqrt((1 - distance) * 0.35**2 + distance * 0.15**2)
    np.testing.assert_allclose(fringed[:6], held, atol=0.02)
    assert fringed[4] > 0.33
    assert fringed[0] == pytest.approx(0.25) and fringed.sum() == pytest.approx(plain.sum(), abs=1e-3)
    assert_balanced(result)


def test_shallow_groundwater_rises_into_the_soil_without_chilling_it():
    deep = LOAM.replace(recharge_capacity=100, groundwater_shares=[1], groundwater_rate=1e-8, sun_warming=0)
    units = (deep, deep.replace("shallow", groundwater_room=20))
    names = ["soil_runoff", "water_table_depth", "soil_temperature"]
    even = {"initial": {"soil_temperature": 10}, "parameters": {"geothermal_flux": 0}}
    result = simulate(site(*units), weather(10, 10, steps=20), names, **even)
    assert result["soil_runoff"][:, 0].sum() < 1 < 100 < result["soil_runoff"][:, 1].sum()
    assert result["water_table_depth"][-1, 1] < result["water_table_depth"][-1, 0] - 1e-3
    np.testing.assert_allclose(result["soil_temperature"], 10, atol=0.01)
    assert_balanced(result)


def test_a_lake_evaporates_more_than_land_and_stops_flowing_below_its_sill():
    forcing = weather(20, [50] + [0] * 119, 50, start="2001-05-01")
    result = simulate(site("water", "grassland"), forcing, ["water_evaporation"])
    lake, land = result.isel(unit=0), result.isel(unit=1)
    assert lake["evaporation"].sum() == pytest.approx(lake["water_evaporation"].sum().item())
    assert lake["evaporation"].sum() > 1.3 * land["evaporation"].sum()
    assert lake["runoff"][0] > 1e3 * lake["runoff"][-1]
    assert_balanced(result)


def test_the_sun_of_short_steps_peaks_at_local_noon():
    forcing, name = weather(10, steps=24, step="h"), "effective_temperature"
    basin = xh.basin_from_point(97.5, 55, 500, landscape="scree")
    by_hour = simulate(basin, forcing, [name])[name].values[:, 0]
    assert by_hour.argmax() == 5 and by_hour[17] < 10  # At night the ground radiates to the sky.
    by_day = simulate(basin, weather(10, steps=2), [name])[name].values[0, 0]
    assert by_hour.mean() == pytest.approx(by_day, abs=0.01)


def test_a_year_by_hours_has_the_balance_of_a_year_by_days():
    daily = synthetic.daily_weather(synthetic.DON_LIKE, 1)
    basin = site("grassland", "conifer_forest", "wetland", lat=50)
    by_day, by_hour = (simulate(basin, forcing, ["swe"]) for forcing in (daily, resample(daily, "1h")))
    np.testing.assert_allclose(
        by_hour["evaporation"].sum("time"), by_day["evaporation"].sum("time"), rtol=0.08
    )
    np.testing.assert_allclose(by_hour["runoff"].sum("time"), by_day["runoff"].sum("time"), atol=30)
    np.testing.assert_allclose(by_hour["swe"].max("time"), by_day["swe"].max("time"), rtol=0.15)


def test_frozen_soil_stays_open_over_a_dry_root_zone():
    def refused(deep_water, cracking):
        water = xr.DataArray([0.35, deep_water, deep_water], {"depth": [0.05, 0.15, 1.0]})
        loam = LOAM.replace(dry_cracking=cracking, frozen_exponent=6, conductivity=0.3)
        initial = {"soil_temperature": -0.5, "soil_water": water.assign_attrs(units="m3 m-3")}
        result = simulate(site(loam), weather(1, [10, 0]), ["surface_runoff"], initial=initial)
        return float(result["surface_runoff"].sum())

    assert refused(0.11, 1) < 0.3 * refused(0.11, 0)
    assert refused(0.25, 1) == pytest.approx(refused(0.25, 0), rel=0.05)


def test_floodplains_evaporate_summer_base_flow_within_the_balance():
    forcing = synthetic.daily_weather(synthetic.DON_LIKE, 2)
    whole, thinned = (
        simulate(site("grassland"), forcing, ["groundwater_runoff"], parameters={"riparian_share": share})
        for share in (0.0, 0.1)
    )
    assert_balanced(thinned)
    lost = whole["groundwater_runoff"] - thinned["groundwater_runoff"]
    np.testing.assert_allclose(lost, thinned["evaporation"] - whole["evaporation"], atol=1e-9)
    assert thinned["groundwater_runoff"].min() >= 0
    assert lost.sel(time="2002-07").sum() > 5 * lost.sel(time="2002-01").sum() >= 0
