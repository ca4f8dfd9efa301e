"""Melt as a choice: by degree-days, or by Kuzmin's heat balance where the forcing allows it.

The model describes its snow in the fields of ``SNOW`` before ``find_melt``, and applies what that finds.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

import xarray as xr

from xhydro.errors import InputError, unknown_name
from xhydro.kernels.decorators import equation, process, sequence
from xhydro.kernels.lanes import LANES, Record, any_positive
from xhydro.landscapes.unit import SURFACE
from xhydro.models.columns import Columns
from xhydro.parameters import Parameter
from xhydro.physics import snow
from xhydro.physics.atmosphere import (
    MAGNUS,
    effective_temperature,
    mean_warmth,
    saturation_pressure,
    stable_mixing,
)
from xhydro.physics.constants import DAY, FUSION_HEAT, TINY, WATER_HEAT_CAPACITY

METHODS = ("degree_day", "heat_balance", "popov")
PARAMETERS = {
    "melt_factor": SURFACE["melt_factor"],
    "sun_warming": SURFACE["sun_warming"],
    "longwave_loss": Parameter(90.0, "W m-2", "net long-wave loss of melting snow to a clear sky", 0, 200),
    "condensation_warming": Parameter(
        0.8, "K hPa-1", "effect on melt of vapour that condenses on snow", 0, 5
    ),
    "melt_threshold": Parameter(-1.5, "degC", "effective temperature above which snow melts", -10, 15),
    "daily_swing": Parameter(3.0, "K", "half the range of temperature within a daily step", 0, 20),
    "sublimation_factor": Parameter(0.15, "mm hPa-1 d-1", "evaporation coefficient of snow", 0, 5),
    "thaw_sublimation": Parameter(1.0, "1", "that coefficient in a thaw, relative to frost", 0, 10),
    "wind_shelter": Parameter(1.0, "1", "share of the wind that reaches the snow", 0, 1),
    "forest_shade": Parameter(0.0, "1", "share of the sky that trees hide from the snow", 0, 1),
    "stability": Parameter(10.0, "1", "damping of turbulence per unit of Richardson number", 0, 100),
    "stability_growth": Parameter(100.0, "1", "growth of that damping with the Richardson number", 0, 500),
    "surface_cooling": Parameter(1.0, "1", "switch that lets the surface cool below the air", 0, 1),
}
FORMER = {"stability_growth": 0.0}
SNOW = (
    "snow_albedo",
    "shade",  # of the direct sun, for degree-days
    "pack_temperature",
    "pack_resistance",  # m² K/W from its surface to its middle
    "pack_capacity",  # J/(m² K)
)
FIELDS = (
    *PARAMETERS,
    "heat_balance",  # 1 or 0, the same in all lanes
    "by_popov",  # 1 in the open under Popov's formulas
    *SNOW,
    "potential_melt",  # mm in the step; negative for cooling and refreezing
    "potential_sublimation",
    "degree_day_potential",  # the potential melt by degree-days, whatever the method
    "melting_share",  # of the step, in which the surface melts
    # The heat balance's own.
    "radiative_heat",  # the part of the potential melt that radiation gives
    "sunlight",  # W/m² under the trees
    "sky_radiation",
    "surface_wind",
    "snow_surface_temperature",  # mean over the step
    "pack_uptake",  # J/m² that enter the pack in the step for each K that its surface is warmer
    "snow_surface",  # the solver's guess
)
_WIND_SHELTER = {"dark_conifer": 0.15, "pine": 0.2, "mixed": 0.2, "small_leaved": 0.25, "larch": 0.3}
FOREST_SHADE = {"dark_conifer": 0.67, "pine": 0.6, "mixed": 0.53, "small_leaved": 0.4, "larch": 0.35}
_SATURATION_SLOPE = 0.09  # 1/K, of the vapour pressure over ice
_CLEAR_SKY = 0.75  # share of the sunlight above the air that reaches the ground without clouds
_ITERATIONS = 3


def check_method(method: str | None) -> None:
    """Refuse an unknown method."""
    if method is not None and method not in METHODS:
        raise unknown_name("melt method", method, METHODS)


def choose(method: str | None, available: Collection[str]) -> tuple[str, tuple[str, ...]]:
    """The method, by default the most complete that the forcing allows, and its optional inputs."""
    missing = [] if "wind_speed" in available else ["'wind_speed'"]
    if not {"shortwave", "cloud_cover"} & set(available):
        missing.append("'shortwave' or 'cloud_cover'")
    if method == "heat_balance" and missing:
        raise InputError(
            f"Melt by heat balance needs {' and '.join(missing)}, which the forcing lacks. "
            "Add them, or use melt='degree_day'."
        )
    if method == "popov":
        if "wind_speed" not in available:
            raise InputError("Melt by Popov's formulas needs 'wind_speed'. Add it, or use melt='degree_day'.")
        return method, ("shortwave", "cloud_cover", "wind_speed")
    if method == "degree_day" or missing:
        return "degree_day", ("shortwave", "cloud_cover")
    return "heat_balance", ("shortwave", "cloud_cover", "low_cloud_cover", "longwave", "wind_speed")


def parameters(columns: Columns, method: str) -> dict[str, Any]:
    """The values of this module's fields."""
    return {
        **columns.values(PARAMETERS),
        "wind_shelter": columns.value("wind_shelter", lambda unit: _WIND_SHELTER.get(unit.cover, 1.0)),
        "forest_shade": columns.value("forest_shade", lambda unit: FOREST_SHADE.get(unit.cover, 0.0)),
        "heat_balance": float(method == "heat_balance"),
        "by_popov": columns.by_unit(lambda unit: method == "popov" and unit.cover not in FOREST_SHADE),
    }


def unused(method: str) -> set[str]:
    """The parameters that have no effect on the melt of snow by this method."""
    if method == "heat_balance":
        return {
            "melt_factor",
            "melt_threshold",
            "condensation_warming",
            "longwave_loss",
            "sublimation_factor",
        }
    return {"wind_shelter", "stability", "surface_cooling"}


def by_cover(columns: Columns, name: str, forest: Mapping[str, float]) -> xr.Variable:
    """A parameter whose default is the model's in the open, and that of ``forest`` in wooded units."""
    field = columns.model.PARAMETERS[name].default
    return columns.value(name, lambda unit: forest.get(name, field) if unit.cover in FOREST_SHADE else field)


@equation
def melting_warmth(column: Record, i: int, absorbed_share: float, in_open: float, days: float) -> float:
    """Positive effective temperature for degree-day melt (K), of a surface that absorbs this share of sun.

    ``Ta + j S - Tc``, from the effective temperature of Makarieva et al. (2020). The rest is ours. Long-wave
    loss under a clear sky lowers it, and condensation and storms raise it. At short steps it is that of the
    day's mean sun, and the sun's part of it follows the sun's height: the noon sun would otherwise melt ice
    in any frost.
    """
    warming = column.sun_warming[i]
    sun = warming * absorbed_share * (column.sunshine[i] - column.sun_surplus[i])
    cooling = warming * in_open * column.longwave_loss[i] * column.clearness[i]
    condensing = column.condensation_warming[i] * max(column.vapour_pressure[i] - MAGNUS[0], 0.0)
    air = column.air_temperature[i] + column.storm_warmth[i]
    excess = air + sun - cooling + condensing - column.melt_threshold[i]
    warmth = mean_warmth(excess, column.daily_swing[i] * days)
    return warmth + min(warmth, sun) * column.sun_cycle[i]


@process
def _by_degree_days(column: Record, clock: Record) -> None:
    """Melt ``β (T - Tc)`` (Demidov, equation 1; Gelfan, equation 34) and sublimation ``ke d``, in mm."""
    days = clock.seconds / DAY
    for i in range(LANES):
        air, in_open = column.air_temperature[i], 1.0 - column.shade[i]
        absorbed_share = in_open * (1.0 - column.snow_albedo[i])
        warmth = melting_warmth(column, i, absorbed_share, in_open, days)
        column.potential_melt[i] = column.degree_day_potential[i] = column.melt_factor[i] * warmth * days
        column.melting_share[i] = min(warmth, 1.0)
        absorbed = absorbed_share * (column.sunshine[i] - column.sun_surplus[i])
        temperature = effective_temperature(air, column.sun_warming[i], absorbed)
        deficit = max(saturation_pressure(min(temperature, 0.0)) - column.vapour_pressure[i], 0.0)
        factor = column.sublimation_factor[i] * (column.thaw_sublimation[i] if air > 0.0 else 1.0)
        column.potential_sublimation[i] = factor * deficit * days


@process
def _by_popov(column: Record, clock: Record) -> None:
    """Popov's formulas in the open. Forests keep their degree-days, as in the Votkinsk paper."""
    days = clock.seconds / DAY
    for i in range(LANES):
        melt = snow.popov_melt(
            column.air_temperature[i], column.daily_swing[i], column.wind_speed[i], column.snow_albedo[i]
        )
        chosen = column.by_popov[i] > 0.0
        column.potential_melt[i] = melt * days if chosen else column.potential_melt[i]
        column.melting_share[i] = min(melt, 1.0) if chosen else column.melting_share[i]


@process
def _find_radiation(column: Record, clock: Record) -> None:
    """Measured radiation (W/m²) where there is some, else Kuzmin's (Gelfan, equations 8 and 9).

    The clear sky's sunlight, its turn onto the slope, low cloud as ``N²``, and trees that radiate at the
    air's temperature are ours.
    """
    for i in range(LANES):
        air, shade = column.air_temperature[i], column.forest_shade[i]
        cloud = 1.0 - column.clearness[i] if math.isnan(column.cloud_cover[i]) else column.cloud_cover[i]
        low_cloud = cloud * cloud if math.isnan(column.low_cloud_cover[i]) else column.low_cloud_cover[i]
        level = _CLEAR_SKY * clock.irradiance * column.sun_sine[i] * snow.cloud_transmission(cloud, low_cloud)
        level = level if math.isnan(column.shortwave[i]) else column.shortwave[i]
        # The slope changes the beam, and leaves the diffuse light as it is.
        beam = column.clearness[i] * column.level_sun[i]
        gain = (column.sunshine[i] - beam) * min(level / (beam + TINY), 1.0)
        column.sunlight[i] = (1.0 - shade) * max(level + gain, 0.0)
        sky = snow.sky_longwave(air, column.vapour_pressure[i], cloud, low_cloud)
        sky = sky if math.isnan(column.longwave[i]) else snow.EMISSIVITY * column.longwave[i]
        column.sky_radiation[i] = (1.0 - shade) * sky + shade * snow.emitted_longwave(air)
        column.surface_wind[i] = column.wind_speed[i] * column.wind_shelter[i]


@process
def _balance_surface(column: Record, side: float, seconds: float, step: float) -> None:
    """One Newton step towards the surface temperature at which the gains pass into the pack, up to 0 °C.

    The gains (W/m²) are those of Gelfan's equations 7 to 13. He takes ``Ts = min(Ta, 0)``; solving for it,
    and the damping by stable air, are ours.

    ``side`` is 1 for the day and -1 for the night of a daily step. The gains count for ``seconds``.
    """
    for i in range(LANES):
        swing = 0.5 * side * column.daily_swing[i]
        air, surface, wind = column.air_temperature[i] + swing, column.snow_surface[i], column.surface_wind[i]
        radiative = (1.0 + side) * column.sunlight[i] * (1.0 - column.snow_albedo[i])
        radiative += column.sky_radiation[i] - snow.emitted_longwave(surface)
        saturated = snow.ice_saturation_pressure(surface)
        vapour_excess = column.vapour_pressure[i] - saturated
        mixing = stable_mixing(air - surface, air, wind, column.stability[i], column.stability_growth[i])
        advective = mixing * snow.turbulent_heat(air - surface, vapour_excess, wind)
        advective += WATER_HEAT_CAPACITY * max(air, 0.0) * column.rainfall[i] / step
        conductance, pack = column.pack_uptake[i] / step, column.pack_temperature[i]
        slope = snow.emission_slope(surface) + conductance
        slope += mixing * snow.turbulent_heat(1.0, _SATURATION_SLOPE * saturated, wind)
        solved = min(surface + (radiative + advective - conductance * (surface - pack)) / slope, 0.0)
        cools = column.surface_cooling[i] > 0.0
        column.snow_surface[i] = solved if cools else min(air, 0.0)
        gain = conductance * (solved - pack) if cools & (solved < 0.0) else radiative + advective
        column.potential_melt[i] += gain * seconds / FUSION_HEAT
        column.radiative_heat[i] += radiative * seconds / FUSION_HEAT
        column.potential_sublimation[i] += mixing * snow.wind_sublimation(vapour_excess, wind, seconds)


@process
def _by_heat_balance(column: Record, clock: Record) -> None:
    """Snow melts by day and freezes by night, so a step that holds both is taken in two halves."""
    parts = 2 if clock.seconds > 0.5 * DAY else 1
    for i in range(LANES):
        column.potential_melt[i] = column.radiative_heat[i] = column.potential_sublimation[i] = 0.0
        # A thin pack soon takes the temperature of its surface.
        capacity = column.pack_capacity[i]
        column.pack_uptake[i] = capacity / (1.0 + capacity * column.pack_resistance[i] / clock.seconds)
        column.snow_surface_temperature[i] = column.melting_share[i] = 0.0
        column.snow_surface[i] = min(column.air_temperature[i], 0.0)
    for part in range(parts):
        side = (parts - 1.0) * (1.0 - 2.0 * part)
        for left in range(_ITERATIONS, -1, -1):
            _balance_surface(column, side, 0.0 if left else clock.seconds / parts, clock.seconds)
        for i in range(LANES):
            column.snow_surface_temperature[i] += column.snow_surface[i] / parts
            column.melting_share[i] += 1.0 / parts if column.snow_surface[i] >= 0.0 else 0.0
    for i in range(LANES):
        # Hoar frost gives its heat, but its mass is left out.
        column.potential_sublimation[i] = max(column.potential_sublimation[i], 0.0)


@sequence
def find_melt(column: Record, clock: Record) -> None:
    """What an endless snowpack would lose in this step by melt and by sublimation."""
    _by_degree_days(column, clock)
    if column.heat_balance[0] > 0.0:
        _find_radiation(column, clock)
        _by_heat_balance(column, clock)
    elif any_positive(column.by_popov):
        _by_popov(column, clock)
