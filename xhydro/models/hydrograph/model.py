"""The Hydrograph model: its time step, its options, and how its parts come together for the engine."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from xhydro.basin.schema import units_of
from xhydro.errors import InputError
from xhydro.kernels.decorators import kernel
from xhydro.kernels.lanes import Block, Climate, Exchange, Layout, read_inputs, write_outputs
from xhydro.landscapes.unit import HORIZON, MOST_TIERS, SURFACE, layer_thicknesses
from xhydro.models import relations
from xhydro.models.base import Model, Setup
from xhydro.models.columns import Columns
from xhydro.models.components import melt, meteorology
from xhydro.models.hydrograph import (
    canopy,
    diagnostics,
    ground,
    groundwater,
    ice,
    snowpack,
    soil,
    start,
    surface,
)
from xhydro.parameters import Range
from xhydro.physics import heat
from xhydro.physics.heat import conduct_heat


@kernel
def hydrograph(
    exchange: Exchange, columns: np.ndarray, nodes: np.ndarray, layers: np.ndarray, tiers: np.ndarray
) -> None:
    column, pack, topsoil = columns[0], nodes[0], layers[0]
    for step in range(len(exchange.clock)):
        clock = exchange.clock[step]
        seconds = clock.seconds
        read_inputs(exchange, step)

        meteorology.split_precipitation(column)
        meteorology.find_sunshine(column, clock)
        canopy.follow_season(column, clock)
        canopy.intercept_rain(column)
        canopy.intercept_snow(column, seconds)

        snowpack.add_snowfall(column, pack)
        melt.find_melt(column, clock)
        snowpack.melt_snow(column, pack)
        snowpack.drain_snow(column, pack, seconds)
        ice.melt_glacier(column, seconds)

        ground.set_top(column, pack)
        ground.set_bottom(column, nodes[len(layers)], clock)
        ground.heat_from_below(column, nodes[len(nodes) - 1], seconds)
        ground.describe_layers(nodes, layers)
        conduct_heat(column, nodes, seconds)
        ice.keep_thawed(column, nodes)

        soil.assess_layers(column, nodes, layers)
        surface.infiltrate(column, topsoil, seconds)
        surface.pond(column, topsoil, seconds)
        soil.percolate(column, nodes, layers, seconds)
        groundwater.drain_groundwater(column, tiers, seconds)
        soil.drain_layers(column, nodes, layers, seconds)
        soil.feed_fringe(column, nodes, layers, seconds)
        surface.run_overland(column, seconds)
        surface.pass_valleys(column, seconds)
        surface.fill_lakes(column)
        ice.grow_aufeis(column)

        diagnostics.sum_runoff(column)
        if exchange.diagnose:
            diagnostics.diagnose(column, nodes, layers, tiers)
        write_outputs(exchange, step)


_STATEFUL = (canopy, snowpack, ice, ground, surface, soil, groundwater)
_PARAMETERS = {
    **meteorology.STORM_PARAMETERS,
    **meteorology.DURATION_PARAMETERS,
    **snowpack.DRIFT_PARAMETERS,
    **{
        name: known
        for part in (meteorology, melt, canopy, snowpack, ice, ground, surface, soil)
        for name, known in part.PARAMETERS.items()
    },
    **SURFACE,
    **HORIZON,
}
_FORMER = meteorology.FORMER | melt.FORMER | canopy.FORMER | ground.FORMER | surface.FORMER | soil.FORMER
_FORMER |= dict.fromkeys(meteorology.STORM_PARAMETERS, 0.0)
_BY_CLIMATE = {
    **{
        name: name
        for name in ("melt_factor", "melt_threshold", "root_depth", "bypass_exponent", "stress_wetness")
    },
    **{name: name for name in ("hollow_share", "hollow_capacity", "snow_delay", "riparian_share")},
    **{name: name for name in ("season_delay", "dormant_evaporation", "packed_snow_density")},
    "evaporation": "evaporation_coefficient",
    "conductivity": "layer.conductivity",
    "frozen_exponent": "layer.frozen_exponent",
    "soil_rate": "layer.rate",
    "soil_curvature": "layer.curvature",
    "recharge_capacity": "recharge_rate",
    "groundwater_curvature": "tier.curvature",
}
_LAND = ("constant", "steepness", "sand", "clay", "soil_depth", "lakes", "crops", "conifers")
_CLIMATE = ("constant", "steepness", "aridity", "snowiness")
_COVERS = ("crops", "conifers", "broadleaves")
_LAND_AND_CLIMATE = (*_LAND, "aridity", "snowiness")
_SUBSOIL = (*_LAND_AND_CLIMATE, "sand_plain")
_REGIONAL = {
    **dict.fromkeys(("evaporation", "dormant_evaporation"), (*_CLIMATE, *_COVERS)),
    "season_delay": ("constant", "snowiness", "warmth", "crops", "conifers"),
    "stress_wetness": ("constant", "aridity", "snowiness"),
    # Rivers alone would hasten melt, so they do not set its constants, or its factor in conifers and fields.
    "melt_factor": (*_CLIMATE[1:], "broadleaves"),
    "melt_threshold": (*_CLIMATE[1:], *_COVERS),
    **dict.fromkeys(("root_depth", "soil_curvature", "hollow_share"), _LAND_AND_CLIMATE),
    **dict.fromkeys(("recharge_capacity", "groundwater_curvature"), _SUBSOIL),
    "bypass_exponent": (*_SUBSOIL, "broadleaves"),
    "conductivity": (*_LAND_AND_CLIMATE, "texture"),
    "soil_rate": (*_SUBSOIL, "warmth", "broadleaves"),
    "retention": ("constant", "texture", "soil_depth", "steepness", "crops", "conifers"),
    "frozen_exponent": _LAND_AND_CLIMATE,
    "groundwater_tier": (*_LAND, "sand_plain"),
    "packed_snow_density": ("steepness", "aridity"),
    "hollow_capacity": _CLIMATE,
    "riparian_share": ("constant", "aridity"),
    **dict.fromkeys(("surface_curvature", "drift_shelter", "drift_recharge"), ("constant", "steepness")),
    **dict.fromkeys(("snow_variation", "condensation_warming", "ice_melt_factor"), ("constant",)),
    **dict.fromkeys(("sublimation_factor", "canopy_sublimation", "interception_in_leaf"), ("constant",)),
    **dict.fromkeys(("dry_cracking", "groundwater_spread"), ("constant",)),
    **dict.fromkeys(("hollow_depth", "snow_delay", "lake_delay"), ("constant",)),
}
_COLUMN_FIELDS = [
    *(name for part in (meteorology, melt, *_STATEFUL, diagnostics, start) for name in part.FIELDS),
    *relations.climate_fields(_BY_CLIMATE),
    "first_edition",  # 1 or 0, the same in all lanes
]
_LAYER_FIELDS = [name for part in (soil, ground, diagnostics, start) for name in part.LAYER_FIELDS]
# Single precision would lose what a short step adds to these.
_SLOW_STORES = (
    "tier.water",
    "glacier_ice",
    "puddle_water",
    "recharge_total",
    "elapsed",
    "air_trend",
    "air_climate",
)
_PLAIN_OUTPUTS = (
    *diagnostics.FIELDS,
    *("effective_temperature", "swe", "snow_depth", "snow_release", "infiltration", "recharge"),
    *("canopy_evaporation", "soil_evaporation", "water_evaporation", "sublimation"),
    *("surface_runoff", "soil_runoff", "groundwater_runoff", "water_table_depth"),
    *("glacier_ice", "glacier_melt", "aufeis", "aufeis_melt", "heat_gain"),
)
_OUTPUTS = {
    **meteorology.OUTPUTS,
    **{name: name for name in _PLAIN_OUTPUTS},
    "potential_evaporation": "potential",
    "canopy_snow": "canopy_snow",
    **{name: f"layer.{name}" for name in diagnostics.LAYER_FIELDS},
}


def _adapt(block: Block) -> None:
    relations.apply_climate(block, _BY_CLIMATE, _PARAMETERS)
    soil.derive(block)
    ground.lighten_deep_ground(block)


def _start(block: Block, climate: Climate) -> None:
    relations.start(block, climate)
    block["settling"] = block["may_settle"] * (block["spinup_years"] > 0)
    _adapt(block)
    start.start(block, climate)


def _after_spinup(block: Block) -> None:
    groundwater.balance_slow_tiers(block)
    ground.restore_deep_ground(block)


def _middles(layers: Sequence[float]) -> np.ndarray:
    return np.asarray(np.cumsum(layers) - np.array(layers) / 2)


def _times(low: float, high: float) -> Range:
    return Range(low, high, multiplier=True, logarithmic=True)


@dataclass(frozen=True, kw_only=True)
class Hydrograph(Model):
    """Snow, freezing soil in layers, and runoff from the surface, the soil and groundwater.

    Parameters
    ----------
    parameters, multipliers : mapping, optional
        Values and factors by name, for all landscape units ("melt_factor") or for one
        ("tundra.melt_factor"): numbers, or DataArrays over ``cell`` or ensemble dimensions.
    routing : Router, str or None, optional
        A router or its name; None for no routing. By default, travel times with regional values.
    relations : Relations, mapping or None, optional
        How terrain, soil and climate adjust the units' values. By default, the fitted regional relations.
    edition : int, optional
        The edition of the defaults. Fits of format 1 load with 1.
    quantiles : {1, 3, 5}
        The number of equal areas among which snow drifts.
    layers : int or sequence of float, optional
        A count of 10 cm layers, or thicknesses in m. By default the layers have an edge wherever those of
        one of the basin's units have, and each unit's soil keeps its own depth.
    tiers : int, optional
        The number of groundwater tiers.
    melt : {"degree_day", "heat_balance", "popov"}, optional
        By default the heat balance where the forcing has wind and radiation or cloud, else degree-days.
    evaporation : {"energy", "deficit"}, optional
        Potential evaporation by FAO-56, or as the forcing gives it (the default), or from the humidity
        deficit alone, as in the sources.
    freezing : bool
        With False the ground is kept from freezing, which shows what frost does to a river.
    initial : mapping, optional
        Measured "soil_temperature", "soil_water", "swe", "snow_depth" or "groundwater_runoff" to start from.

    References
    ----------
    The model is Vinogradov's Hydrograph, as Nesterova (2022) and Makarieva et al. describe it.

    Examples
    --------
    >>> import xhydro as xh
    >>> xh.Hydrograph(layers=20, multipliers={"melt_factor": 1.2}).layers[:2]
    (0.1, 0.1)
    """

    quantiles: int = 3
    layers: int | Sequence[float] | None = None
    tiers: int | None = None
    melt: str | None = None
    evaporation: str | None = None
    freezing: bool = True
    initial: Mapping[str, Any] = field(default_factory=dict)

    PARAMETERS: ClassVar = _PARAMETERS
    FORMER: ClassVar = _FORMER
    BY_CLIMATE: ClassVar = _BY_CLIMATE
    REGIONAL: ClassVar = _REGIONAL
    CALIBRATION: ClassVar = {
        "rain_correction": Range(0.6, 1.5),
        "snow_correction": Range(0.6, 1.8),
        "snow_threshold": Range(-2.5, 4.5),
        "snow_transition": _times(0.3, 3.0),
        "storm_warming": _times(0.25, 3.0),
        "melt_threshold": Range(-5.0, 6.0),
        "melt_factor": _times(0.35, 2.5),
        "condensation_warming": Range(0.0, 2.0),
        "sun_warming": _times(0.2, 5.0),
        "daily_swing": _times(0.25, 4.0),
        "snow_variation": _times(0.35, 2.8),
        "packed_snow_density": _times(0.4, 2.5),
        "drift_shelter": Range(-3.0, 11.0),
        "drift_recharge": Range(-3.0, 6.0),
        "evaporation": _times(0.4, 2.5),
        "dormant_evaporation": _times(0.25, 3.0),
        "season_delay": Range(-30.0, 90.0),
        "root_depth": _times(0.25, 3.0),
        "retention": _times(0.5, 2.0),
        "bypass_exponent": _times(0.25, 4.0),
        "conductivity": _times(0.15, 6.0),
        "soil_rate": _times(0.05, 30.0),
        "soil_curvature": _times(0.25, 4.0),
        "recharge_capacity": _times(0.1, 12.0),
        "groundwater_tier": _times(0.33, 3.0),
        "groundwater_curvature": _times(0.1, 10.0),
        "frozen_exponent": _times(0.25, 4.0),
        "riparian_share": Range(0.0, 0.2),
        "hollow_share": _times(0.1, 10.0),
        "hollow_capacity": _times(0.1, 10.0),
        "snow_delay": _times(0.1, 10.0),
        "lake_delay": _times(0.1, 10.0),
        "lake_loss": _times(0.5, 2.0),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.quantiles not in (1, 3, 5):
            raise InputError(f"'quantiles' is {self.quantiles!r}. Choose 1, 3 or 5.")
        if self.tiers is not None and self.tiers not in range(1, MOST_TIERS + 1):
            raise InputError(f"'tiers' is {self.tiers!r}. Choose from 1 to {MOST_TIERS}.")
        if self.layers is not None:
            object.__setattr__(self, "layers", layer_thicknesses(self.layers))
        if not isinstance(self.freezing, bool | np.bool_):
            raise InputError(f"'freezing' is {self.freezing!r}. Give True or False.")
        melt.check_method(self.melt)
        meteorology.evaporation_form(self.evaporation, self.edition)
        object.__setattr__(self, "initial", start.checked_measurements(self.initial))

    def continuing(self, depths: Sequence[float]) -> Self:
        model = replace(self)
        object.__setattr__(model, "_saved_depths", tuple(depths))
        return model

    def unused(self, available: Collection[str], basin: xr.Dataset) -> set[str]:
        units, method = units_of(basin), melt.choose(self.melt, available)[0]
        icy = any(unit["glacier_thickness"] or unit["aufeis_share"] for unit in units)
        # Ice melts by degree-days under every method.
        unused = melt.unused(method) - ({"melt_threshold", "condensation_warming"} if icy else set())
        if "melt_threshold" in unused:
            unused.add("drift_shelter")
        if self.quantiles == 1 or not any(unit["snow_variation"] for unit in units):
            unused |= {"snow_variation", *snowpack.DRIFT_PARAMETERS}
        if self.edition == 1 and "storm_warming" not in self.parameters:
            unused.add("storm_warming")
        if self.edition == 1 or not any(unit["regional"] for unit in units):
            unused |= set(surface.FORMER) - set(self.parameters)
        if not any(unit.cover == "water" for unit in units):
            unused |= {"lake_delay", "lake_loss"}
        if not self.freezing:
            unused.add("frozen_exponent")
        if self.tiers == 1 or all(unit.groundwater_shares for unit in units):
            unused.add("groundwater_tier")
        if not any(unit["bypass_share"] for unit in units) and "bypass_share" not in self.parameters:
            unused.add("bypass_exponent")
        return unused

    def _layers(self, columns: Columns, saved: Sequence[float]) -> tuple[float, ...]:
        grids = [unit.layers for unit in columns.units]
        # Format 1 took the layers of the unit that has the most, and its states keep them.
        former = tuple(grids[np.argmax([len(grid) for grid in grids])])
        keeps_former = self.edition == 1 or np.array_equal(np.round(_middles(former), 6), saved)
        return layer_thicknesses(self.layers or (former if keeps_former else soil.common_layers(grids)))

    def setup(self, basin: xr.Dataset, available: Collection[str], seconds: float) -> Setup:
        columns = Columns(self, basin, self.quantiles + bool(basin["gully_fraction"].any()))
        layers = self._layers(columns, getattr(self, "_saved_depths", ()))
        evaporation = meteorology.evaporation_form(self.evaporation, self.edition)
        tiers = self.tiers or max(
            groundwater.USUAL_TIERS, *(len(unit.groundwater_shares) for unit in columns.units)
        )
        method, melt_inputs = melt.choose(self.melt, available)
        weights, snow_factor = snowpack.zones(columns, self.quantiles)
        parameters = {
            **meteorology.parameters(columns, evaporation),
            **meteorology.storm_parameters(columns, seconds),
            **columns.climate_coefficients(),
            "snow_factor": snow_factor,
            **melt.parameters(columns, method),
            **canopy.parameters(columns),
            **snowpack.parameters(columns),
            **ice.parameters(columns),
            "first_edition": float(self.edition == 1),
            "never_freezes": float(not self.freezing),
            **ground.parameters(columns, layers),
            **surface.parameters(columns),
            **soil.parameters(columns, layers, self.layers is None and self.edition > 1),
            **groundwater.parameters(columns, tiers),
            **start.parameters(columns, self.initial, layers),
        }
        return Setup(
            layout=Layout(
                _COLUMN_FIELDS,
                node=(1 + len(layers) + ground.DEEP_NODES, heat.NODE_FIELDS),
                layer=(len(layers), _LAYER_FIELDS),
                tier=(tiers, groundwater.TIER_FIELDS),
                double=_SLOW_STORES,
            ),
            kernel=hydrograph,
            inputs=meteorology.inputs(
                available, *melt_inputs, "rain_duration", *meteorology.evaporation_inputs(evaporation)
            ),
            parameters=snowpack.by_drift(columns, snow_factor, parameters),
            weights=weights,
            column_units=columns.unit_positions,
            state=[name for part in (*_STATEFUL, relations) for name in part.STATE],
            outputs=_OUTPUTS,
            start=_start,
            adapt=_adapt,
            migrate=start.migrate,
            measured_start=bool(self.initial),
            after_spinup=_after_spinup,
            depths=tuple(np.round(_middles(layers), 9)),
            attributes={"melt": method, "evaporation": evaporation},
            values=columns.used,
        )
