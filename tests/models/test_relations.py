"""Regional relations, and their calibration. Basins and weather are synthetic."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xhydro as xh
from xhydro import synthetic
from xhydro.models.relations import saxton_rawls

WEATHER = synthetic.daily_weather(synthetic.DON_LIKE, 3)
RELATIONS = {"root_depth": {"constant": 0.2, "steepness": -0.3}, "evaporation": {"aridity": 0.2}}


def point(landscape="grassland", **attributes):
    return xh.basin_from_point(40, 52, 150, area=300, landscape=landscape, **attributes)


@pytest.mark.parametrize(
    ("sand", "clay", "wilting", "field_capacity", "porosity", "conductivity"),
    [(88, 5, 5, 10, 46, 108.1), (40, 20, 14, 28, 46, 15.5), (25, 50, 30, 42, 50, 1.1)],
)
def test_pedotransfer_gives_saxton_and_rawls_table_3(
    sand, clay, wilting, field_capacity, porosity, conductivity
):
    """Their sand, loam and clay at 2.5 % of organic matter, in per cent and mm/h."""
    soil = saxton_rawls(sand, clay, 2.5)
    found = 100 * np.array(
        [soil["wilting_point"], soil["wilting_point"] + soil["retention"], soil["porosity"]]
    )
    np.testing.assert_allclose(found, [wilting, field_capacity, porosity], atol=0.6)
    assert 60 * soil["conductivity"] == pytest.approx(conductivity, rel=0.06)


def test_a_relation_scales_the_unit_and_yields_to_the_user():
    def root_depth(landscape="grassland", **options):
        values = xh.cell_parameters(
            xh.Hydrograph(relations=RELATIONS, **options), point(landscape, steepness=5)
        )
        return values["root_depth"].item()

    own = xh.landscapes.get("grassland")["root_depth"]
    assert root_depth() == pytest.approx(own * np.exp(0.2))
    assert root_depth(multipliers={"root_depth": 2}) == pytest.approx(2 * own * np.exp(0.2))
    assert root_depth(parameters={"root_depth": 0.7}) == 0.7
    assert root_depth("tuva/steppe") == xh.landscapes.get("tuva/steppe")["root_depth"]


def test_only_sand_on_a_plain_counts_as_an_aquifer():
    def factor(**attributes):
        models = (xh.Hydrograph(relations={"recharge_capacity": {"sand_plain": x}}) for x in (0.5, 0.0))
        values = [xh.cell_parameters(model, point(**attributes))["recharge_capacity"] for model in models]
        return (values[0] / values[1]).item()

    assert factor(sand=75, clay=5, steepness=1) > 2
    assert factor(sand=75, clay=5, steepness=20) == pytest.approx(1, abs=0.01)
    assert factor(sand=40, clay=20, steepness=1) == factor(steepness=1) == 1


def test_unknown_attributes_are_those_of_a_usual_place():
    usual = point(
        steepness=xh.landscapes.get("grassland")["usual_steepness"], sand=40, clay=18, soil_depth=1.2
    )
    unknown, known = (xh.cell_parameters(xh.Hydrograph(), basin) for basin in (point(), usual))
    xr.testing.assert_allclose(unknown, known)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(steepness=st.floats(0, 89), sand=st.floats(0, 100), rest=st.floats(0, 1), depth=st.floats(0, 1000))
def test_any_place_has_possible_parameters(steepness, sand, rest, depth):
    basin = point(steepness=steepness, sand=sand, clay=rest * (100 - sand), soil_depth=depth)
    values = xh.cell_parameters(xh.Hydrograph(), basin, WEATHER)
    for name, known in xh.Hydrograph.PARAMETERS.items():
        if name in values:
            assert ((values[name] >= known.minimum) & (values[name] <= known.maximum)).all(), name


def test_the_values_that_are_shown_are_those_that_run():
    model = xh.Hydrograph(relations=RELATIONS)
    shown = xh.cell_parameters(model, point(), WEATHER)
    assert abs(shown["aridity_term"].item()) > 0.3
    plain = xh.Hydrograph(relations=None, parameters={name: shown[name].item() for name in RELATIONS})
    runoff = [xh.run(each, point(), WEATHER)["runoff"] for each in (model, plain)]
    np.testing.assert_allclose(*runoff, atol=1e-9)


def test_a_restart_and_a_scenario_keep_the_climate_terms():
    model, basin = xh.Hydrograph(relations=RELATIONS), point()
    forcing = WEATHER.assign(precipitation=WEATHER["precipitation"].where(WEATHER["time.year"] == 2001, 5.0))
    first = xh.run(model, basin, forcing.isel(time=slice(365))).compute()
    later = xh.run(model, basin, forcing.isel(time=slice(365, None)), state=first)
    np.testing.assert_array_equal(later["runoff"], xh.run(model, basin, forcing)["runoff"][365:])
    warmer = xh.climate.delta_change(WEATHER, warming=4.0)
    xr.testing.assert_equal(*(xh.cell_parameters(model, basin, each) for each in (WEATHER, warmer)))


def test_cell_size_changes_a_basin_by_a_few_per_cent():
    dem = synthetic.synthetic_dem(40)
    flows = []
    for spacing in (700, 2000):
        basin = xh.basin_from_dem(dem, outlet=dem.attrs["outlet"], landscape="grassland", spacing=spacing)
        flows.append(
            xh.run(xh.Hydrograph(), basin, WEATHER, variables="discharge", spinup=1)["discharge"].values
        )
    assert flows[1].sum() == pytest.approx(flows[0].sum(), rel=0.03)
    assert flows[1].std() == pytest.approx(flows[0].std(), rel=0.05)


@pytest.mark.parametrize(
    ("relations", "message"),
    [
        ({"root_dept": {"constant": 1}}, "root_depth"),
        ({"root_depth": {"steepnes": 1}}, "steepness"),
        ({"porosity": {"aridity": 1}}, "cannot depend on climate"),
        ({"root_depth": 2}, "must map terms"),
    ],
)
def test_wrong_relations_are_refused(relations, message):
    with pytest.raises(xh.InputError, match=message):
        xh.Hydrograph(relations=relations)


@pytest.fixture(scope="module")
def region():
    """Eight basins whose discharge comes from a known relation of evaporation to steepness."""
    names = [f"river {number}" for number in range(8)]
    attributes = {"lon": 40, "lat": 52, "area": 300, "elevation": 150, "grassland": 1}
    basins = xh.basin_from_attributes(
        pd.DataFrame(attributes | {"steepness": np.geomspace(1, 25, 8)}, index=names)
    )
    forcing = xh.forcing_from_means(
        synthetic.daily_weather(synthetic.ALPINE, 3).expand_dims(basin=names), basins
    )
    truth = xh.Hydrograph(quantiles=1, relations={"evaporation": {"constant": 0.2, "steepness": -0.3}})
    observed = xh.run(truth, basins, forcing, variables="discharge", spinup=1)["discharge"].compute()
    return xh.Hydrograph(quantiles=1, relations=None), basins, forcing, observed


OPTIONS = {"terms": {"evaporation": ["constant", "steepness"]}, "folds": 2, "iterations": 3, "prior": 0.01}


def test_regional_calibration_finds_a_known_relation_and_serves_other_gauges(region, tmp_path):
    fit = xh.calibrate_region(*region, **OPTIONS, progress=False)
    found = fit.model.relations.coefficients["evaporation"]
    assert found == pytest.approx({"constant": 0.2, "steepness": -0.3}, abs=0.03)
    assert fit.scores["ungauged_nse"].min() > 0.99 > fit.scores["first_nse"].min()
    assert sorted(fit.scores["fold"].values) == [0] * 4 + [1] * 4
    fit.save(tmp_path / "region.toml")
    loaded = xh.RegionalFit.load(tmp_path / "region.toml")
    assert loaded.model == fit.model and list(loaded.fold_models) == list(fit.fold_models)
    assert (
        xh.run(tmp_path / "region.toml", *region[1:3]).attrs["model"]
        == xh.run(fit, *region[1:3]).attrs["model"]
    )


def test_regional_calibration_resumes_and_refuses_another_checkpoint(region, tmp_path):
    def interrupt(done, total):
        if done >= 2:
            raise KeyboardInterrupt

    options = OPTIONS | {"folds": 0, "checkpoint": tmp_path / "search.json"}
    with pytest.raises(KeyboardInterrupt):
        xh.calibrate_region(*region, **options, progress=interrupt)
    assert options["checkpoint"].exists()
    resumed = xh.calibrate_region(*region, **options, progress=False)
    assert resumed.model == xh.calibrate_region(*region, **OPTIONS | {"folds": 0}, progress=False).model
    with pytest.raises(xh.InputError, match="not of this calibration"):
        xh.calibrate_region(*region, **options | {"prior": 2.0}, progress=False)


def test_more_folds_than_gauges_are_refused(region):
    with pytest.raises(xh.InputError, match="Only 8 gauges"):
        xh.calibrate_region(*region, **OPTIONS | {"folds": 9})


def test_local_calibration_starts_from_the_regional_value():
    model = xh.Hydrograph(quantiles=1, relations={"melt_threshold": {"constant": 0.5, "aridity": 1.0}})
    observed = xh.run(model, point(), WEATHER, variables="discharge", spinup=1)["discharge"].compute()
    regional = xh.cell_parameters(model, point(), WEATHER)["melt_threshold"].item()
    fit = xh.calibrate(model, point(), WEATHER, observed, parameters=["melt_threshold"], prior=1e6)
    assert abs(regional - model.default_value("melt_threshold")) > 0.3
    assert fit.values["melt_threshold"] == pytest.approx(regional, abs=0.01)
