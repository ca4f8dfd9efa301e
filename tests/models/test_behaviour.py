"""Physical behaviour that the models must show. All weather is made up."""

import numpy as np
import pyet
import pytest
import xarray as xr

import xhydro as xh
from xhydro import synthetic

UNITS = {
    "air_temperature": "degC",
    "precipitation": "mm",
    "relative_humidity": "%",
    "wind_speed": "m s-1",
    "cloud_cover": "1",
}
FUSION_HEAT = 3.34e5  # J/kg


def weather(start, steps, step="1D", **values):
    values = {"precipitation": 0.0, "relative_humidity": 80.0} | values
    return xr.Dataset(
        {
            name: ("time", np.full(steps, value, float), {"units": UNITS[name]})
            for name, value in values.items()
        },
        coords={"time": xr.date_range(start, periods=steps, freq=step)},
    )


def site(landscape, lat=55.0):
    return xh.basin_from_point(0.0, lat, 100, landscape=landscape)


def simulate(model, basin, forcing, *names, **options):
    result = xh.run(model, basin, forcing, variables=list(names), progress=False, **options)
    return result[list(names)].compute().squeeze()


@pytest.mark.parametrize("kind", [xh.Hydrograph, xh.Lowland, xh.Tundra])
def test_a_lake_below_its_sill_keeps_the_rain(kind):
    rain = np.where(np.arange(120) == 90, 30.0, 0.0)
    forcing = weather("2001-05-01", 120, air_temperature=20.0, relative_humidity=50.0, precipitation=rain)
    lake = simulate(kind(routing=None), site("water"), forcing, "runoff", "surface_water")
    assert lake["surface_water"][0] - lake["surface_water"][89] > 60
    assert float(lake["runoff"][90:].sum()) < 3


@pytest.mark.parametrize(("step", "a_day", "air"), [("1h", 24, 4.0), ("15min", 96, 8.0)])
def test_tundra_thaws_alike_at_any_step(step, a_day, air):
    def thaw(forcing):
        return float(
            simulate(xh.Tundra(routing=None), site("tundra", 70.0), forcing, "thaw_depth").thaw_depth[-1]
        )

    by_days = thaw(weather("2001-07-01", 20, air_temperature=air))
    assert by_days > 0.1
    assert thaw(weather("2001-07-01", 20 * a_day, step, air_temperature=air)) == pytest.approx(
        by_days, rel=0.15
    )


def test_lowland_freezes_no_more_water_than_the_frost_has_cold_for():
    """Meltwater soaks into frozen soil, and then a light frost comes."""
    air = np.array([4.0] * 6 + [-2.0] * 4)
    model = xh.Lowland(routing=None, initial={"swe": 60.0, "soil_water": 0.18, "frost_depth": 0.6})
    ice = simulate(model, site("cropland"), weather("2001-03-15", 10, air_temperature=air), "ground_ice")
    # Even a surface held at 0 °C in a wind passes less than 25 W/m² for each K.
    most = 25 * 2.0 * 86400 / FUSION_HEAT
    assert float(ice["ground_ice"].diff("time").max()) < most


def test_a_storm_has_one_peak_whatever_the_layers():
    storm = weather("2001-07-01", 96, "1h", air_temperature=15.0, precipitation=8.0 * (np.arange(96) < 12))
    coarse, fine = (
        float(
            simulate(xh.Hydrograph(routing=None, layers=layers), site("scree"), storm, "runoff").runoff.max()
        )
        for layers in ([0.1] * 20, [0.05] * 40)
    )
    assert fine == pytest.approx(coarse, rel=0.1)


def test_a_speck_of_another_unit_leaves_a_forest_as_it_was():
    forcing = synthetic.daily_weather(synthetic.DON_LIKE, 4)
    alone, mixed = (
        float(simulate(xh.Hydrograph(routing=None), site(shares), forcing, "runoff", spinup=8).runoff.sum())
        / 4
        for shares in ("mixed_forest", {"mixed_forest": 0.999, "tuva/steppe": 0.001})
    )
    assert mixed == pytest.approx(alone, rel=0.03)


def test_a_glacier_gives_no_meltwater_in_unbroken_hard_frost():
    forcing = weather("2001-01-01", 730, air_temperature=-25.0, precipitation=6.0, relative_humidity=100.0)
    model = xh.Hydrograph(routing=None, quantiles=1, initial={"swe": 5000.0})
    december = simulate(model, site("glacier"), forcing, "runoff").sel(time="2002-12")
    assert float(december["runoff"].sum()) < 1


def test_a_given_bottom_does_not_thaw_permafrost_from_below():
    """Warmth comes from the air, so the deepest ice cannot go while frozen ground lies over it."""
    year = synthetic.daily_weather(synthetic.KOLYMA_LIKE, 1, calendar="noleap")
    days = np.arange(365 * 26)
    forcing = year.isel(time=days % 365).assign_coords(
        time=xr.date_range("2001-01-01", periods=len(days), calendar="noleap")
    )
    forcing["air_temperature"] = (forcing["air_temperature"] + 4.0 * (days >= 365)).assign_attrs(units="degC")
    model = xh.Hydrograph(routing=None, quantiles=1)
    ice = simulate(model, site("kolyma/sparse_larch", 62.0), forcing, "soil_ice")["soil_ice"].sel(time="2026")
    assert ice.sel(depth=1.55, method="nearest").min() > 0
    assert float(ice.isel(depth=-1).min()) > 0


@pytest.mark.parametrize(
    ("kind", "unit"), [(xh.Hydrograph, "water"), (xh.Lowland, "grassland")], ids=["lake", "lowland"]
)
def test_evaporation_stays_within_the_energy_of_a_humid_climate(kind, unit):
    """At 44° and 72 % humidity, FAO-56 gives 880 mm a year, and net radiation would evaporate 1050 mm."""
    forcing = synthetic.daily_weather(synthetic.SyntheticClimate(13.5, 10.0, 3000.0, -0.2, 72.0), 2)
    result = simulate(kind(routing=None), site(unit, 44.0), forcing, "evaporation", spinup=1)
    assert float(result["evaporation"].sum()) / 2 < (1.26 if unit == "water" else 1.0) * 1050


@pytest.mark.parametrize("forest", ["kolyma/valley_larch", "mogot/shaded_slopes", "suntar/taiga"])
def test_larch_shelters_its_snow_in_the_heat_balance(forest):
    forcing = weather(
        "2001-04-20", 40, air_temperature=2.0, relative_humidity=60.0, wind_speed=4.0, cloud_cover=0.3
    )
    model = xh.Hydrograph(routing=None, quantiles=1, initial={"swe": 150.0})
    wooded, bare = (
        int((simulate(model, site(unit, 60.0), forcing, "swe")["swe"] > 0).sum())
        for unit in (forest, "kolyma/scree")
    )
    assert wooded >= bare + 2


def test_ten_years_of_spinup_settle_a_bog_near_the_edge_of_permafrost():
    forcing = synthetic.daily_weather(
        synthetic.SyntheticClimate(-4.0, 19.0, 450.0, 0.5), 1, calendar="noleap"
    )
    model, bog = xh.Hydrograph(routing=None), site("wetland", 60.0)
    early, settled = (
        float(simulate(model, bog, forcing, "runoff", spinup=years)["runoff"].sum()) for years in (10, 60)
    )
    assert early == pytest.approx(settled, rel=0.1)


def reference_evaporation(forcing, lat):
    """FAO-56's grass by pyet, with the sunlight that the model estimates from cloud."""
    table, place = forcing.to_dataframe(), np.radians(lat)
    sunlight = pyet.extraterrestrial_r(table.index, place) * (0.75 - 0.5 * table["cloud_cover"])
    wind = 0.748 * table["wind_speed"]
    return pyet.pm_fao56(
        table["air_temperature"], wind, rs=sunlight, rh=table["relative_humidity"], elevation=100, lat=place
    )


@pytest.mark.parametrize(("lat", "warming"), [(44.0, 8.0), (55.0, 0.0), (55.0, 4.0)])
def test_potential_evaporation_is_that_of_fao_56(lat, warming):
    forcing = synthetic.daily_weather(synthetic.DON_LIKE, 1)
    forcing["air_temperature"] = (forcing["air_temperature"] + warming).assign_attrs(units="degC")
    forcing = forcing.merge(
        weather("2001-01-01", 365, wind_speed=3.0, cloud_cover=0.5)[["wind_speed", "cloud_cover"]]
    )
    grass = xh.Landscape("grass").replace(albedo_dormant=0.23, albedo_in_leaf=0.23, dormant_evaporation=1)
    ours = simulate(xh.Hydrograph(routing=None), site(grass, lat), forcing, "potential_evaporation")
    theirs = reference_evaporation(forcing, lat)
    assert float(ours["potential_evaporation"].sum()) == pytest.approx(theirs.sum(), rel=0.03)
    np.testing.assert_allclose(ours["potential_evaporation"], theirs, atol=0.25)


@pytest.mark.parametrize("kind", [xh.Hydrograph, xh.Lowland, xh.Tundra])
def test_given_potential_evaporation_drives_a_lake(kind):
    forcing = weather("2001-07-01", 20, air_temperature=15.0)
    losses = []
    for rate in (1.0, 3.0):
        forcing["potential_evaporation"] = ("time", [rate] * 20, {"units": "mm d-1"})
        losses.append(
            float(simulate(kind(routing=None), site("water"), forcing, "evaporation").evaporation.sum())
        )
    assert losses[1] == pytest.approx(3 * losses[0], rel=0.01) and losses[0] == pytest.approx(20, rel=0.3)


def test_ice_does_not_melt_in_hard_frost_under_the_noon_sun():
    forcing = weather("2001-06-01", 480, "1h", air_temperature=-15.0)
    assert not simulate(
        xh.Hydrograph(routing=None), site("glacier", 46.0), forcing, "glacier_melt"
    ).glacier_melt.any()


def test_runoff_from_frozen_ground_converges_with_the_layers():
    thaw = weather("2001-03-20", 20, air_temperature=5.0)
    initial = {"swe": 120.0, "soil_temperature": -3.0, "soil_water": 0.36}
    coarse, fine, finest = (
        float(simulate(model, site("cropland"), thaw, "surface_runoff").surface_runoff.sum())
        for model in (xh.Hydrograph(layers=[2 / n] * n, routing=None, initial=initial) for n in (20, 40, 80))
    )
    assert coarse > 20 and fine == pytest.approx(coarse, rel=0.1) and finest == pytest.approx(fine, rel=0.1)


def test_a_canopy_holds_snow_and_sublimates_some_of_it():
    forcing = weather("2001-01-01", 60, air_temperature=-8.0, relative_humidity=70.0, precipitation=2.0)
    held, bare = (
        simulate(
            xh.Hydrograph(routing=None, parameters=values),
            site("conifer_forest"),
            forcing,
            "swe",
            "canopy_snow",
        )
        for values in ({}, {"snow_interception": 0})
    )
    assert 0 < held["canopy_snow"].max() < 16 and not bare["canopy_snow"].any()
    assert held["swe"][-1] + held["canopy_snow"][-1] < 0.95 * bare["swe"][-1]


def test_snow_falls_in_warmer_air_where_that_is_dry():
    dry, moist = (
        simulate(xh.Hydrograph(), site("grassland"), weather("2001-01-01", 2, **air), "snowfall").snowfall[0]
        for air in (
            {"air_temperature": 4.0, "precipitation": 2.0, "relative_humidity": x} for x in (30.0, 100.0)
        )
    )
    assert dry > 1 and moist < 0.1


def test_a_heavy_fall_on_a_day_of_wide_range_is_a_thaw_with_rain():
    def day(lowest, **parameters):
        forcing = weather("2001-01-01", 2, air_temperature=0.0, precipitation=40.0)
        forcing = forcing.drop_vars("relative_humidity").assign(
            minimum_temperature=(forcing["air_temperature"] + lowest).assign_attrs(units="degC")
        )
        model = xh.Hydrograph(initial={"swe": 100.0}, quantiles=1, parameters=parameters)
        result = simulate(model, site("grassland"), forcing, "snowfall", "swe").isel(time=0)
        return result["snowfall"].item(), 100.0 + result["snowfall"].item() - result["swe"].item()

    front, still, at_the_mean = day(-10.0), day(0.0), day(-10.0, storm_warming=0.0)
    assert front[0] < 20 < still[0] < at_the_mean[0]
    assert front[1] > at_the_mean[1] + 2
    assert still == day(0.0, storm_warming=0.0)


def test_hollows_that_a_wet_spell_has_filled_pass_more_of_a_storm():
    model = xh.Hydrograph(
        routing=None, parameters={"hollow_share": 1.0, "hollow_capacity": 150.0, "sealed_share": 1.0}
    )
    floods = []
    for earlier in (0.0, 20.0):
        rain = np.where(np.arange(60) < 10, earlier, 0.0) + 30.0 * (np.arange(60) == 50)
        forcing = weather("2001-09-01", 60, air_temperature=8.0, precipitation=rain)
        floods.append(
            float(simulate(model, site("grassland"), forcing, "surface_runoff").surface_runoff[50:].sum())
        )
    assert floods[1] > 3 * floods[0] > 0


def test_popov_melts_the_open_by_wind_and_leaves_the_forest_to_degree_days():
    def melt(method, unit):
        forcing = weather("2001-04-10", 2, air_temperature=5.0, wind_speed=4.0)
        model = xh.SnowCover(
            melt=method, snow_zones=1, albedo="density", initial={"swe": 300, "snow_density": 330}
        )
        result = simulate(
            model.adjusted({"daily_swing": 4.0}), site(unit), forcing, "snowmelt", "ground_melt"
        )
        return float(result["snowmelt"][0] - result["ground_melt"][0])

    by_day, by_night = 0.3 * 3.8 - 0.8 + 0.4 * 6.5, 0.4 * 2.5 - 0.8
    assert melt("popov", "grassland") == pytest.approx(7.1 * (by_day + by_night))
    assert melt("popov", "conifer_forest") == melt("degree_day", "conifer_forest")


def test_without_freezing_the_soil_holds_no_ice():
    forcing = weather("2001-01-01", 40, air_temperature=-20.0)
    frozen, thawed = (
        simulate(
            xh.Hydrograph(routing=None, freezing=choice), site("cropland"), forcing, "ground_ice"
        ).ground_ice
        for choice in (True, False)
    )
    assert frozen[-1] > 50 and not thawed.any()


def test_lakes_that_a_drought_has_drawn_down_hold_a_flood_back():
    rain = np.where(np.arange(200) >= 190, 20.0, 0.0)
    forcing = weather("2001-04-01", 200, air_temperature=20.0, relative_humidity=50.0, precipitation=rain)
    basin, roofs = site({"urban": 0.7, "water": 0.3}), {"sealed_share": 1.0, "hollow_share": 0.0}
    with_lakes, without = (
        simulate(xh.Hydrograph(routing=None, parameters=roofs | more), basin, forcing, "runoff").runoff.sum()
        for more in ({}, {"lake_loss": 0.0})
    )
    assert without > 30 and with_lakes < 0.2 * without
