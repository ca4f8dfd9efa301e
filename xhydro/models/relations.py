"""Regional relations: how terrain, soil and climate adjust the values of landscape units.

A parameter is its unit's value times ``exp(sum of coefficient × term)``. Those of ``ADDED``, which may
be zero, have the sum added instead. Each term is zero for a usual or unknown place and stays within ±2.5.
"""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xhydro.errors import InputError, unknown_name
from xhydro.kernels.lanes import Block, Climate
from xhydro.parameters import Parameter, Value

_COVER_TERMS = ("conifers", "broadleaves", "crops")
_SOIL_TERMS = ("sand", "clay", "soil_depth", "texture", "sand_plain")
PLACE_TERMS = ("constant", "steepness", "lakes", *_SOIL_TERMS, *_COVER_TERMS)
CLIMATE_TERMS = ("aridity", "snowiness", "warmth")
TERMS = (*PLACE_TERMS, *CLIMATE_TERMS)
# The parameters to which a relation adds, each with the amount that counts as much as a factor of e.
ADDED = {
    "melt_threshold": 2.0,
    "snow_threshold": 1.0,
    "riparian_share": 0.1,
    "season_delay": 25.0,
    "drift_shelter": 4.0,
    "drift_recharge": 2.0,
}
STATE = tuple(f"{term}_term" for term in CLIMATE_TERMS)
_COEFFICIENT = Parameter(0.0, "1", "coefficient of a relation", -100, 100)
_LIMIT = 2.5
_EVERGREEN = {"dark_conifer": 1.0, "pine": 1.0, "mixed": 0.5}
_BROAD_LEAVED = {"small_leaved": 1.0, "mixed": 0.5}
_LOAM = {"sand": 40.0, "clay": 18.0, "organic_matter": 2.5}  # %


@dataclass(frozen=True)
class Relations:
    """The coefficients by which mapped attributes adjust a model's parameters.

    Parameters
    ----------
    coefficients : mapping
        For each parameter's name, a mapping from terms to coefficients. The terms are "constant",
        "steepness", "lakes", "sand", "clay", "soil_depth", "texture", "sand_plain", "conifers",
        "broadleaves", "crops", "aridity", "snowiness" and "warmth". A coefficient may be a DataArray over
        ensemble dimensions.

    Examples
    --------
    >>> import xhydro as xh
    >>> model = xh.Hydrograph(relations=xh.Relations({"soil_rate": {"constant": 0.5, "steepness": 0.3}}))
    >>> model.relations
    Relations(2 coefficients of soil_rate)
    """

    coefficients: Mapping[str, Mapping[str, Value]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, terms in self.coefficients.items():
            if not isinstance(terms, Mapping):
                raise InputError(f"The relation of {name!r} must map terms, such as 'constant', to numbers.")
            for term, value in terms.items():
                if term not in TERMS:
                    raise unknown_name(f"term in the relation of {name!r}:", term, TERMS)
                _COEFFICIENT.check(term, value, f" in the relation of {name!r}")
        object.__setattr__(self, "coefficients", {name: dict(x) for name, x in self.coefficients.items()})

    def __repr__(self) -> str:
        count = sum(map(len, self.coefficients.values()))
        return (
            f"Relations({count} coefficients of {', '.join(self.coefficients)})" if count else "Relations()"
        )


@cache
def shipped(model: str) -> dict[str, Any]:
    """The fitted "relations" and "routing" that are a model's defaults; empty if it has none."""
    return dict(tomllib.loads(Path(__file__).with_name("regional.toml").read_text("utf-8")).get(model, {}))


def bounded(term: Any) -> Any:
    """A term that levels off smoothly at ±2.5, so that no relation is extrapolated far. Unknown is zero."""
    return _LIMIT * np.tanh(np.nan_to_num(term) / _LIMIT)


def place_terms(
    steepness: np.ndarray, sand: np.ndarray, clay: np.ndarray, soil_depth: np.ndarray, lakes: np.ndarray
) -> dict[str, np.ndarray]:
    """The terms from steepness (degrees), texture (%), soil depth (m) and the basin's share of lakes.

    Steepness is over cells and columns, and the others over cells. The centres and scales are round values
    near the means and standard deviations of cold basins. Sand on a slope is a skin over rock, but on a
    plain it is mostly a deep aquifer, and so has a term of its own.
    """
    coarseness = np.maximum(sand[:, None] - 45.0, 0.0) / 12.0
    return {
        "sand_plain": bounded(coarseness**2 / (1.0 + (steepness / 3.0) ** 4)),
        "steepness": bounded(np.log((steepness + 1.0) / 6.0) / 0.9),
        "sand": bounded((sand - _LOAM["sand"]) / 20.0),
        "clay": bounded((clay - _LOAM["clay"]) / 10.0),
        "soil_depth": bounded(np.log((soil_depth + 0.2) / 1.4) / 0.4),
        "lakes": bounded(lakes / 0.04),
    }


def cover_terms(name: str, cover: str) -> dict[str, float]:
    """The terms of a landscape unit, by which a fit changes the contrast between kinds of cover."""
    shares = (_EVERGREEN.get(cover, 0.0), _BROAD_LEAVED.get(cover, 0.0), name == "cropland")
    return {term: 2.0 * share for term, share in zip(_COVER_TERMS, shares, strict=True)}


def saxton_rawls(sand: Any, clay: Any, organic_matter: Any) -> dict[str, Any]:
    """Soil water properties from texture (% by mass), by Saxton and Rawls (2006), equations 1-5 and 16.

    Water contents are in m³/m³, and conductivity in mm/min.
    """
    sand, clay = np.clip(sand, 0.0, 92.0) / 100.0, np.clip(clay, 3.0, 60.0) / 100.0
    organic = np.clip(organic_matter, 0.0, 8.0)
    products = (sand, clay, organic, sand * organic, clay * organic, sand * clay, 1.0)

    def regression(*coefficients: float) -> Any:
        return sum(coefficient * product for coefficient, product in zip(coefficients, products, strict=True))

    wilting = np.maximum(1.14 * regression(-0.024, 0.487, 0.006, 0.005, -0.013, 0.068, 0.031) - 0.02, 0.005)
    first = regression(-0.251, 0.195, 0.011, 0.006, -0.027, 0.452, 0.299)
    field_capacity = first + 1.283 * first**2 - 0.374 * first - 0.015
    drainable = 1.636 * regression(0.278, 0.034, 0.022, -0.018, -0.027, -0.584, 0.078) - 0.107
    drainable = np.maximum(drainable - 0.097 * sand + 0.043, 0.02)
    pore_size_index = np.log(field_capacity / wilting) / np.log(1500.0 / 33.0)
    return {
        "wilting_point": wilting,
        "retention": field_capacity - wilting,
        "porosity": field_capacity + drainable,
        "conductivity": 1930.0 / 60.0 * drainable ** (3.0 - pore_size_index),
    }


def texture_terms(sand: np.ndarray, clay: np.ndarray, organic_matter: np.ndarray) -> dict[str, np.ndarray]:
    """For each soil property, the logarithm of its ratio to that of a loam, which generic units describe."""
    # With one of the two known, the rest of the soil is shared as in the loam.
    sand_in_rest, clay_in_rest = _LOAM["sand"] / (100 - _LOAM["clay"]), _LOAM["clay"] / (100 - _LOAM["sand"])
    sand, clay = np.where(np.isnan(sand), sand_in_rest * (100 - clay), sand), np.array(clay)
    clay = np.where(np.isnan(clay), clay_in_rest * (100 - sand), clay)
    given = zip((sand, clay, organic_matter), _LOAM.values(), strict=True)
    soil = saxton_rawls(*(np.where(np.isnan(values), usual, values) for values, usual in given))
    loam = saxton_rawls(*_LOAM.values())
    terms = {name: bounded(np.log(soil[name] / loam[name])) for name in soil}
    return terms | {"vertical_conductivity": terms["conductivity"]}


def climate_terms(reference: Climate, latitude: np.ndarray) -> dict[str, np.ndarray]:
    """The terms from the values of ``forcing.reference.REFERENCE`` and the latitude in degrees.

    Aridity is potential evaporation over precipitation. The former is Oudin's, ``Ra (T + 5) / (100 λ)``,
    over a year whose temperature is a sine wave that lags the sun by a month.
    """
    mean, spread = reference["reference_temperature"], reference["reference_temperature_spread"]
    place, evaporation = np.radians(abs(latitude)), 0.0
    for season in (np.arange(12) + 0.5) * np.pi / 6:
        sun = 0.409 * np.sin(season)
        sunset = np.arccos(np.clip(-np.tan(place) * np.tan(sun), -1.0, 1.0))
        height = sunset * np.sin(place) * np.sin(sun) + np.cos(place) * np.cos(sun) * np.sin(sunset)
        temperature = mean + 1.3 * spread * np.sin(season - 0.5)
        evaporation = evaporation + 37.6 / 2.45 * height * np.maximum(temperature + 5.0, 0.0) / 1200.0
    aridity = (evaporation + 0.05) / (reference["reference_precipitation"] + 0.05)
    return {
        "aridity": bounded(np.log(aridity / 0.55) / 0.55),
        "snowiness": bounded((reference["reference_snow_share"] - 0.25) / 0.18),
        "warmth": bounded((mean - 6.0) / 4.0),
    }


def adjusted(name: str, values: Any, change: Any, known: Parameter) -> Any:
    """A parameter's values after the sum of its relation's terms, within what is possible."""
    changed = values + change if name in ADDED else values * np.exp(change)
    return np.minimum(np.maximum(changed, known.minimum), known.maximum)


def climate_fields(names: Iterable[str]) -> list[str]:
    """The fields of a column that hold its climate terms, and their coefficients for these parameters."""
    return ["latitude", *STATE, *(f"{name}_per_{term}" for name in names for term in CLIMATE_TERMS)]


def start(block: Block, climate: Climate) -> None:
    """Fix the climate terms in the state."""
    for term, values in climate_terms(climate, block["latitude"]).items():
        block[f"{term}_term"] = values


def apply_climate(block: Block, targets: Mapping[str, str], known: Mapping[str, Parameter]) -> None:
    """Adjust the fields that hold the parameters of ``targets`` by the state's climate terms.

    A field of the parameter's own name holds it in its own units, and is kept within its limits.
    """
    changes: Any = sum(
        np.array([block[f"{name}_per_{term}"] for name in targets]) * block[f"{term}_term"]
        for term in CLIMATE_TERMS
    )
    for (name, target), change in zip(targets.items(), changes, strict=True):
        limits = known[name] if target == name else _UNLIMITED
        block[target] = adjusted(name, block[target], change, limits)


_UNLIMITED = Parameter(0.0, "1", "any value", -np.inf, np.inf)


def ensemble_arrays(relations: Relations) -> list[xr.DataArray]:
    """The coefficients that vary over an ensemble."""
    values = (value for terms in relations.coefficients.values() for value in terms.values())
    return [value for value in values if isinstance(value, xr.DataArray)]
