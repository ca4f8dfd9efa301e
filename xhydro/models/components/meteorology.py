"""Precipitation phase, radiation and potential evaporation for one column."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from xhydro.errors import unknown_name
from xhydro.forcing.humidity import standard_pressure
from xhydro.kernels.decorators import equation, process
from xhydro.kernels.lanes import LANES, Record, fill
from xhydro.kernels.math import clip, exp
from xhydro.models.columns import Columns
from xhydro.parameters import Parameter
from xhydro.physics import atmosphere, solar
from xhydro.physics.atmosphere import ANGSTROM, RAIN_DURATION
from xhydro.physics.constants import DAY

PARAMETERS = {
    "rain_correction": Parameter(1.0, "1", "factor on rain for the undercatch of gauges", 0, 5),
    "snow_correction": Parameter(1.0, "1", "factor on snowfall for the undercatch of gauges", 0, 5),
    "snow_threshold": Parameter(1.0, "degC", "temperature at which half of precipitation is snow", -10, 10),
    "snow_transition": Parameter(3.0, "K", "distance from that threshold to pure rain or snow", 1e-6, 10),
    "wet_bulb_share": Parameter(1.0, "1", "weight of the wet-bulb temperature in the phase; 0 for air", 0, 1),
}
STORM_PARAMETERS = {
    "storm_warming": Parameter(0.7, "1", "warmth of a day's heavy precipitation, per K of dryness", 0, 3),
    "phase_widening": Parameter(0.083, "K-1", "growth of a day's snow transition with dryness", 0, 1),
}
DURATION_PARAMETERS = {
    "rain_minutes": Parameter(RAIN_DURATION[0], "min", "duration of a daily rain of 1 mm", 0.1, 1440),
    "rain_exponent": Parameter(
        RAIN_DURATION[1], "1", "power of its depth by which rain lasts longer", 0.01, 3
    ),
}
FORMER = {"wet_bulb_share": 0.0, "snow_transition": 1.5}
REQUIRED = ("air_temperature", "precipitation", "vapour_pressure")
# An input that is not read stays NaN.
OPTIONAL = (
    *("shortwave", "longwave", "cloud_cover", "low_cloud_cover", "wind_speed"),
    *("rain_duration", "potential_evaporation"),
)
# A plane's normal along the Earth's axis, towards the local noon, and to the west.
_NORMALS = ("level_polar", "level_meridian", "slope_polar", "slope_meridian", "slope_west")
FIELDS = (
    *REQUIRED,
    *OPTIONAL,
    *PARAMETERS,
    *STORM_PARAMETERS,
    *DURATION_PARAMETERS,
    *solar.FIELDS,
    *(f"local_{name}" for name in _NORMALS),
    "snow_factor",  # the column's snowfall relative to the cell's
    "open_sky",  # share of the direct sun that the terrain lets by
    "psychrometric",  # hPa/K
    "deficit",  # of vapour pressure, hPa
    "saturation_slope",  # hPa/K
    "step_days",  # zero in models that leave storms at the mean temperature
    "storm_warmth",  # K by which the air is above its mean while precipitation falls
    "rainfall",
    "snowfall",
    "total_precipitation",
    "clearness",  # share of the clear-sky beam that passes the clouds
    "sunshine",  # W/m² of direct sun on the slope, above the plants
    # Steps shorter than a day: how the step differs from the mean of its day.
    "daily_melt",  # 1 where melt follows the day's mean sun; the same in all lanes
    "traced_day",
    "daily_direct_sun",
    "daily_sun_sine",
    "sun_surplus",  # W/m² by which ``sunshine`` is above the day's mean
    "sun_cycle",  # the sine of the sun's height over the day's mean, less 1
    # Potential evaporation.
    "energy_limited",  # 1 or 0, the same in all lanes
    "surface_albedo",
    "global_radiation",  # W/m² on level ground
    "longwave_deficit",  # W/m², net
    "reference_evaporation",  # mm in the step
)
OUTPUTS = {
    "air_temperature": "air_temperature",
    "precipitation": "total_precipitation",
    "snowfall": "snowfall",
}
_DUSK = 30.0  # W/m² above the air
_PSYCHROMETRIC = 0.000665  # 1/K, times air pressure (FAO-56, equation 8)
_GRASS_ALBEDO = 0.23
_TILT, _EQUINOX = 0.409, 1.39  # radians: the swing of the sun's declination, and its phase
_SHORTEST_RAIN = 60.0  # s
_HEAVY_PRECIPITATION = 15.0  # mm, which bring two thirds of a storm's warmth
_USUAL_WIND = 2.0  # m/s at 2 m, which FAO-56 advises where none is measured
_WIND_AT_2_M = 0.748  # of that at 10 m (FAO-56, equation 47)
# Clearness where only precipitation tells of clouds: on a wet day, more on a dry one, and the mm/day between.
_CLEARNESS_BY_RAIN = (0.2, 0.45, 3.0)


def inputs(available: Collection[str], *wanted: str) -> tuple[str, ...]:
    """The required inputs, and those of ``wanted`` that the forcing has."""
    return tuple(dict.fromkeys((*REQUIRED, *(name for name in wanted if name in available))))


def evaporation_form(choice: str | None, edition: int, source_form: str = "deficit") -> str:
    """The form of potential evaporation: "energy", or that of the model's source."""
    if choice not in (None, "energy", source_form):
        raise unknown_name("form of evaporation", choice, ("energy", source_form))
    return choice or ("energy" if edition > 1 else source_form)


def evaporation_inputs(form: str) -> tuple[str, ...]:
    """The optional inputs that a form of evaporation reads."""
    return ("potential_evaporation", "wind_speed") if form == "energy" else ()


def parameters(columns: Columns, evaporation: str = "deficit") -> dict[str, Any]:
    """The values of this module's fields. ``snow_factor`` is one, for the model to replace."""
    lon, *angles = (columns.basin[name].values for name in ("lon", "lat", "slope", "aspect"))
    local = solar.geometry(np.zeros_like(lon), *angles)
    return {
        **columns.values(PARAMETERS),
        **columns.values(name for name in DURATION_PARAMETERS if name in columns.model.PARAMETERS),
        **{name: xr.Variable("cell", values) for name, values in solar.geometry(lon, *angles).items()},
        **{f"local_{name}": xr.Variable("cell", local[name]) for name in _NORMALS},
        **dict.fromkeys(OPTIONAL, np.nan),
        "open_sky": 1.0 - columns.cell("terrain_shading"),
        "psychrometric": _PSYCHROMETRIC * standard_pressure(columns.cell("elevation")),
        "snow_factor": 1.0,
        "daily_melt": float(columns.model.edition > 1),
        "traced_day": -1.0,
        "energy_limited": float(evaporation == "energy"),
        "surface_albedo": _GRASS_ALBEDO,
    }


def storm_parameters(columns: Columns, seconds: float) -> dict[str, Any]:
    """The values that let precipitation fall in warmer air than the step's mean."""
    return {**columns.values(STORM_PARAMETERS), "step_days": seconds / DAY}


@process
def split_precipitation(column: Record) -> None:
    """Rain and snow (mm) after undercatch and drifting.

    The phase goes by the wet-bulb temperature, to which falling snow cools itself. A day with heavy
    precipitation and yet dry air had a front, and its water mostly fell in the warm air: ``k D (1 - exp(-P /
    15 mm))`` K above the mean, with ``D`` the depression of the dew point. Short steps tell that air
    themselves, so the term fades with the step. Both rules are ours.
    """
    for i in range(LANES):
        air = column.air_temperature[i]
        saturation = atmosphere.saturation_pressure(air)
        deficit = max(saturation - column.vapour_pressure[i], 0.0)
        slope = atmosphere.saturation_slope(air, saturation)
        cooling = column.wet_bulb_share[i] * atmosphere.wet_bulb_depression(
            deficit, slope, column.psychrometric[i]
        )
        dryness = deficit / slope * column.step_days[i]
        heaviness = 1.0 - exp(column.precipitation[i] * (-1.0 / _HEAVY_PRECIPITATION))
        warmth = column.storm_warming[i] * dryness * heaviness
        transition = column.snow_transition[i] * (1.0 + column.phase_widening[i] * dryness)
        share = atmosphere.snow_share(air + warmth - cooling, column.snow_threshold[i], transition)
        rain = column.precipitation[i] * (1.0 - share) * column.rain_correction[i]
        snow = column.precipitation[i] * share * column.snow_correction[i] * column.snow_factor[i]
        column.rainfall[i], column.snowfall[i] = rain, snow
        column.total_precipitation[i] = rain + snow
        column.deficit[i], column.saturation_slope[i], column.storm_warmth[i] = deficit, slope, warmth


@equation
def raining_seconds(column: Record, i: int, rain: float, seconds: float) -> float:
    """How long the step's rain lasts: as measured, else by its depth in a day, else all the step."""
    usual = atmosphere.rain_duration(rain, column.rain_minutes[i], column.rain_exponent[i])
    measured = column.rain_duration[i]
    return (
        (usual if seconds >= DAY else seconds)
        if math.isnan(measured)
        else clip(measured, _SHORTEST_RAIN, seconds)
    )


@process
def _trace_day(column: Record, day: float) -> None:
    """The clear-sky beam on the slope, per W/m² above the air, and the sun's height, as means of a day."""
    declination = _TILT * math.sin(2.0 * math.pi * (day + 0.5) / 365.0 - _EQUINOX)  # FAO-56, equation 24
    polar = math.sin(declination)
    fill(column.daily_direct_sun, 0.0)
    fill(column.daily_sun_sine, 0.0)
    for hour in range(24):
        angle = math.pi * (hour + 0.5) / 12.0
        noon, west = math.cos(declination) * math.cos(angle), math.cos(declination) * math.sin(angle)
        for i in range(LANES):
            height = max(polar * column.local_level_polar[i] + noon * column.local_level_meridian[i], 0.0)
            incidence = polar * column.local_slope_polar[i] + noon * column.local_slope_meridian[i]
            incidence = max(incidence + west * column.local_slope_west[i], 0.0)
            column.daily_direct_sun[i] += solar.beam_transmission(height) * incidence / 24.0
            column.daily_sun_sine[i] += height / 24.0
    fill(column.traced_day, day)


@process
def _compare_with_day(column: Record, clock: Record) -> None:
    """Coefficients that were made for daily means need those means, also at shorter steps."""
    day = float(math.floor(365.0 * clock.year_fraction))
    if column.traced_day[0] != day:
        _trace_day(column, day)
    for i in range(LANES):
        surplus = column.direct_sun[i] - clock.irradiance * column.daily_direct_sun[i]
        column.sun_surplus[i] = column.clearness[i] * surplus * column.open_sky[i]
        # The offset keeps the ratio at one in the polar night.
        column.sun_cycle[i] = (column.sun_sine[i] + 1e-3) / (column.daily_sun_sine[i] + 1e-3) - 1.0


@process
def find_sunshine(column: Record, clock: Record) -> None:
    """Direct sun on the slope, in W/m². Cloud shows in measured sunlight, else in cloud cover, else in rain.

    Sunlight is ``(0.25 + 0.5 c)`` of that above the air at a clearness ``c`` (FAO-56, equation 35). The
    clearness by precipitation ``P``, ``0.2 + 0.45 exp(-P / 3 mm a day)``, is ours.
    """
    solar.trace_sun(column, clock)
    overcast, dry, scale = _CLEARNESS_BY_RAIN
    per_millimetre = DAY / (scale * clock.seconds)
    for i in range(LANES):
        by_rain = overcast + dry * exp(-column.precipitation[i] * per_millimetre)
        by_cloud = 1.0 - column.cloud_cover[i]
        above = clock.irradiance * column.sun_sine[i]
        by_light = clip((column.shortwave[i] / (above + 1.0) - ANGSTROM[0]) * (1.0 / ANGSTROM[1]), 0.0, 1.0)
        clearness = by_rain if math.isnan(by_cloud) else by_cloud
        # Darkness tells nothing of the clouds.
        daylight = min(above * (1.0 / _DUSK), 1.0)
        clearness += 0.0 if math.isnan(by_light) else daylight * (by_light - clearness)
        column.clearness[i] = clearness
        column.sunshine[i] = clearness * column.direct_sun[i] * column.open_sky[i]
        estimate = above * (ANGSTROM[0] + ANGSTROM[1] * clearness)
        column.global_radiation[i] = estimate if math.isnan(column.shortwave[i]) else column.shortwave[i]
    if clock.seconds < DAY and column.daily_melt[0] > 0.0:
        _compare_with_day(column, clock)


@process
def find_reference_evaporation(column: Record, seconds: float) -> None:
    """FAO-56's evaporation with the surface's own albedo, unless the forcing gives potential evaporation.

    At short steps the day's long-wave loss is charged to its sunlit hours. Otherwise the night's loss,
    which evaporates nothing, would drop out, and hours would add up to more than their day.
    """
    days = seconds / DAY
    for i in range(LANES):
        air, measured = column.air_temperature[i], column.wind_speed[i]
        loss = atmosphere.net_longwave(air, column.vapour_pressure[i], column.clearness[i])
        net = (1.0 - column.surface_albedo[i]) * column.global_radiation[i] - loss * (
            1.0 + column.sun_cycle[i]
        )
        wind = _USUAL_WIND if math.isnan(measured) else _WIND_AT_2_M * measured
        rate = atmosphere.reference_evaporation(
            net, air, column.deficit[i], wind, column.saturation_slope[i], column.psychrometric[i]
        )
        given = column.potential_evaporation[i]
        column.reference_evaporation[i] = rate * days if math.isnan(given) else given
        column.longwave_deficit[i] = loss
