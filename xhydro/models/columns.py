"""The columns of a cell, and the value that each parameter and first state takes in each of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xhydro import landscapes
from xhydro.basin.schema import checked_basin, given_geometry, is_set, units_of
from xhydro.errors import InputError, unknown_name
from xhydro.forcing.reference import REFERENCE, with_reference_climate
from xhydro.landscapes import Landscape
from xhydro.landscapes.unit import SURFACE
from xhydro.models import relations
from xhydro.models.base import Model, ModelLike, as_model
from xhydro.parameters import Parameter
from xhydro.units import convert

_PEAT_POROSITY = 0.7  # above which the texture of mineral soil does not apply


def as_variable(value: Any) -> xr.Variable:
    """A number or a DataArray as a variable, whose arithmetic broadcasts by dimension and is quick."""
    if isinstance(value, xr.DataArray):
        return value.variable.to_base_variable().astype(float).compute()
    return value if isinstance(value, xr.Variable) else xr.Variable((), float(value))


def _broadcast_call(function: Callable[..., Any], operands: Sequence[xr.Variable]) -> xr.Variable:
    """``function`` of arrays that broadcast by dimension. One step of xarray for each sum is far slower."""
    dims = list(dict.fromkeys(dim for operand in operands for dim in operand.dims))
    arrays = (
        operand.data.transpose([operand.dims.index(dim) for dim in dims if dim in operand.dims])[
            tuple(slice(None) if dim in operand.dims else None for dim in dims)
        ]
        for operand in operands
    )
    return xr.Variable(dims, function(*arrays))


def _as_in_edition_1(unit: Landscape) -> Landscape:
    """A unit with the values that it had in the first edition, where the library has changed them."""
    if unit.name == "tundra" and unit == landscapes.get("tundra"):
        snow: dict[str, Any] = {"packed_snow_density": 180, "snow_variation": 0.5, "melt_factor": 1.8}
        return unit.replace(heat_exchange=2.5, shade_in_leaf=0.3, **snow)
    return unit.replace(cover="open") if unit.cover == "larch" else unit


class Columns:
    """The columns of a basin's cells, and the value that each parameter takes in them.

    Parameters
    ----------
    model : Model
        Gives the parameters, multipliers and relations.
    basin : xarray.Dataset
        The basin to be run.
    zones : int
        The number of columns for each landscape unit, such as its snow quantiles.
    """

    def __init__(self, model: Model, basin: xr.Dataset, zones: int = 1) -> None:
        self.model, self.basin = model, basin
        self.units = units_of(basin)
        if model.edition == 1:
            self.units = [_as_in_edition_1(unit) for unit in self.units]
        self.used: dict[str, xr.Variable] = {}
        self.unit_positions = np.repeat(np.arange(len(self.units)), zones)
        self.zone = xr.Variable("column", np.tile(np.arange(zones), len(self.units)))
        names = [unit.name for unit in self.units]
        for key in (*model.parameters, *model.multipliers):
            if (unit := key.rpartition(".")[0]) and unit not in names:
                raise unknown_name(f"landscape unit of this basin, in {key!r}:", unit, names)

    def cell(self, name: str) -> xr.Variable:
        """Take a variable of the basin.

        Parameters
        ----------
        name : str
            Such as "elevation".

        Returns
        -------
        xarray.Variable
            Over ``cell``, in the basin's units.
        """
        return as_variable(self.basin[name])

    def shares(self) -> xr.Variable:
        """Find the share of each cell that each column's unit covers.

        Returns
        -------
        xarray.Variable
            Over ``(cell, column)``. It adds up to one over the units, so divide it among the zones.
        """
        shares = self.basin["landscape_share"].values
        return xr.Variable(
            ("cell", "column"), (shares / shares.sum(1, keepdims=True))[:, self.unit_positions]
        )

    def by_unit(self, of_unit: Callable[[Landscape], Any], *dims: str) -> xr.Variable:
        """Give each column something that follows from its landscape unit.

        Parameters
        ----------
        of_unit : callable
            Takes a `Landscape`, and returns a number or an array.
        *dims : str
            The names of that array's dimensions.

        Returns
        -------
        xarray.Variable
            Over ``column`` and ``dims``.
        """
        values = np.array([of_unit(unit) for unit in self.units], dtype=float)
        return xr.Variable(("column", *dims), values[self.unit_positions])

    def value(self, name: str, default: Callable[[Landscape], float] | None = None) -> xr.Variable:
        """Find a parameter: the user's value, or else its default after the relations; then multipliers.

        Parameters
        ----------
        name : str
            A name in the model's ``PARAMETERS``.
        default : callable, optional
            Gives the default for a `Landscape`, in place of the unit's or the model's.

        Returns
        -------
        xarray.Variable
            In the parameter's units, over ``column`` and whatever else it varies with.
        """
        known = self.model.PARAMETERS[name]
        fallback = (lambda unit: unit[name]) if known is SURFACE.get(name) else (lambda _: known.default)
        if self.model.edition == 1 and name in self.model.FORMER:
            return self._adjusted(name, self.by_unit(lambda _: self.model.FORMER[name]))
        return self._adjusted(name, self._related(name, self.by_unit(default or fallback)))

    def regional_value(self, name: str) -> xr.Variable:
        """Find a parameter whose default holds only in the units that the relations apply to.

        Parameters
        ----------
        name : str
            A name in the model's ``PARAMETERS``.

        Returns
        -------
        xarray.Variable
            As from `value`, with a default of zero in other units.
        """
        return self.value(name, lambda unit: unit["regional"] * self.model.PARAMETERS[name].default)

    def values(self, names: Iterable[str]) -> dict[str, xr.Variable]:
        """Find several parameters.

        Parameters
        ----------
        names : iterable of str
            Names in the model's ``PARAMETERS``.

        Returns
        -------
        dict
            The `value` of each.
        """
        return {name: self.value(name) for name in names}

    def profile(self, name: str, layers: Sequence[float]) -> xr.Variable:
        """Find a soil parameter in each layer.

        Parameters
        ----------
        name : str
            A value of the units' horizons.
        layers : sequence of float
            Thicknesses in m, from the top.

        Returns
        -------
        xarray.Variable
            As from `value`, and over ``layer`` too.
        """
        values = self.by_unit(lambda unit: unit.profile(name, layers), "layer")
        mineral = self.by_unit(lambda unit: unit.profile("porosity", layers) < _PEAT_POROSITY, "layer")
        return self._adjusted(name, self._related(name, values, mineral))

    @cached_property
    def lake_share(self) -> xr.Variable:
        """The share of open water in the basin that each cell belongs to."""
        water = self.basin["landscape_share"].values @ [float(unit.cover == "water") for unit in self.units]
        area = self.basin["area"].values
        owner = self.basin["gauge_share"].values.argmax(axis=1) * is_set(self.basin)
        return xr.Variable(
            "cell", np.bincount(owner, water * area)[owner] / np.bincount(owner, area + 1e-30)[owner]
        )

    @cached_property
    def terms(self) -> dict[str, xr.Variable]:
        """The relations' terms of place. Texture has one for each soil property, as "texture.name"."""
        given = {name: given_geometry(self.basin, name) for name in ("sand", "clay", "organic_matter")}
        depth, slope = given_geometry(self.basin, "soil_depth"), self.basin["slope"].values
        steepness = np.fmax(given_geometry(self.basin, "steepness"), np.where(slope > 0, slope, np.nan))
        usual = np.array([unit["usual_steepness"] for unit in self.units])[self.unit_positions]
        by_column = np.where(np.isnan(steepness)[:, None], usual, steepness[:, None])
        terms = relations.place_terms(by_column, given["sand"], given["clay"], depth, self.lake_share.values)
        terms |= {f"texture.{name}": term for name, term in relations.texture_terms(**given).items()}
        covers = [relations.cover_terms(unit.name, unit.cover) for unit in self.units]
        return {
            **{name: xr.Variable(("cell", "column")[: term.ndim], term) for name, term in terms.items()},
            **{x: xr.Variable("column", [covers[n][x] for n in self.unit_positions]) for x in covers[0]},
        }

    @cached_property
    def _regional(self) -> xr.Variable:
        return self.by_unit(lambda unit: unit["regional"])

    def _related(self, name: str, values: xr.Variable, mineral: Any = 1.0) -> xr.Variable:
        """The units' values after the terms of place in the parameter's relation."""
        terms = [
            (coefficient, self._place_term(name, term, mineral))
            for term, coefficient in self.model.relations.coefficients.get(name, {}).items()
            if term in relations.PLACE_TERMS
        ]
        if not terms:
            return values
        known, operands = self.model.PARAMETERS[name], [values, self._regional]
        operands += [as_variable(each) for pair in terms for each in pair]

        def related(values: np.ndarray, regional: np.ndarray, *factors: np.ndarray) -> Any:
            change = sum(map(np.multiply, factors[::2], factors[1::2]))
            return relations.adjusted(name, values, regional * change, known)

        return _broadcast_call(related, operands)

    def _place_term(self, name: str, term: str, mineral: Any) -> Any:
        if term == "texture":
            return mineral * self.terms.get(f"texture.{name}", 0.0)
        return self.terms.get(term, 1.0)

    def climate_coefficients(self) -> dict[str, xr.Variable]:
        """Find the relations' coefficients of climate, which are applied when a run starts.

        Returns
        -------
        dict
            ``latitude``, and a variable "<parameter>_per_<term>" for each. It is zero for a parameter that
            the user has set.
        """
        fields = {"latitude": self.cell("lat")}
        for name, terms in self.model.relations.coefficients.items():
            free = self.by_unit(
                lambda unit, name=name: not {name, f"{unit.name}.{name}"} & set(self.model.parameters)  # type: ignore[misc]
            )
            for term in (term for term in relations.CLIMATE_TERMS if term in terms):
                fields[f"{name}_per_{term}"] = as_variable(terms[term]) * self._regional * free
        return fields

    def _adjusted(self, name: str, values: xr.Variable) -> xr.Variable:
        scopes = [(name, np.ones(len(self.unit_positions), bool))]
        scopes += [(f"{unit.name}.{name}", self.unit_positions == n) for n, unit in enumerate(self.units)]
        for key, inside in scopes:
            if key in self.model.parameters:
                values = values.where(xr.Variable("column", ~inside), as_variable(self.model.parameters[key]))
        for key, inside in scopes:
            if key in self.model.multipliers:
                known = self.model.PARAMETERS[name]
                scaled = (values * as_variable(self.model.multipliers[key])).clip(
                    known.minimum, known.maximum
                )
                values = scaled.where(xr.Variable("column", inside), values)
        self.used[name] = values
        return values


def cell_parameters(model: ModelLike, basin: xr.Dataset, forcing: xr.Dataset | None = None) -> xr.Dataset:
    """The value that each parameter takes in each cell and landscape unit.

    Parameters
    ----------
    model : Model, Fit or path
        The model, with its relations, parameters and multipliers.
    basin : xarray.Dataset
        The basin, or a set of basins.
    forcing : xarray.Dataset, optional
        The weather, whose reference climate gives the climate terms. Without it they are zero.

    Returns
    -------
    xarray.Dataset
        A variable for each parameter over ``cell`` and ``unit``, and for the soil also over ``depth``; NaN
        where a unit is absent. The relations' terms are there too, with names that end in "_term".

    Examples
    --------
    >>> import xhydro as xh
    >>> basin = xh.basin_from_point(37, 55, 200, landscape="grassland")
    >>> xh.cell_parameters(xh.Hydrograph(parameters={"root_depth": 0.8}), basin)["root_depth"].item()
    0.8
    """
    model, basin = as_model(model), checked_basin(basin)
    setup = model.setup(
        basin, {*map(str, forcing if forcing is not None else ()), "vapour_pressure"}, 86400.0
    )
    terms = {name: term for name, term in Columns(model, basin).terms.items() if "." not in name}
    terms |= reference_terms(basin, forcing)
    first_columns = np.unique(setup.column_units, return_index=True)[1]
    present = basin["landscape_share"].variable > 0
    table = xr.Dataset(coords={name: basin[name].variable for name in ("cell", "unit", "lon", "lat")})
    for name, values in setup.values.items():
        known = model.PARAMETERS[name]
        for term in relations.CLIMATE_TERMS:
            if (coefficient := setup.parameters.get(f"{name}_per_{term}")) is not None:
                values = relations.adjusted(name, values, coefficient * terms[term], known)
        table[name] = _by_unit(values.isel(column=first_columns), present).assign_attrs(
            units=known.units, long_name=known.meaning
        )
    for name, values in terms.items():
        table[f"{name}_term"] = _by_unit(values, present).assign_attrs(units="1")
    return table.assign_coords(depth=list(setup.depths)) if "depth" in table.dims else table


def reference_terms(basin: xr.Dataset, forcing: xr.Dataset | None) -> dict[str, xr.Variable]:
    """The climate terms that a run with this forcing starts with."""
    known = {} if forcing is None else with_reference_climate(forcing, years=1).variables
    given = [as_variable(xr.DataArray(known.get(name, np.nan))) for name in REFERENCE]
    latitude, *climate = xr.broadcast(*map(xr.DataArray, (basin["lat"].variable, *given)))
    terms = relations.climate_terms(
        {n: x.values for n, x in zip(REFERENCE, climate, strict=True)}, latitude.values
    )
    return {name: xr.Variable(latitude.dims, term) for name, term in terms.items()}


def _by_unit(values: xr.Variable, present: xr.Variable) -> xr.DataArray:
    dims = [{"column": "unit", "layer": "depth"}.get(str(dim), dim) for dim in values.dims]
    return xr.DataArray(
        (xr.Variable(dims, values.data) * present).where(present).transpose("cell", "unit", ...)
    )


def checked(
    initial: Mapping[str, Any], known: Mapping[str, Parameter], over: Sequence[str] = ("cell", "unit", "zone")
) -> dict[str, Any]:
    """The states in the units of ``known``, or an error that names the wrong one."""
    states = {}
    for name, value in initial.items():
        if name not in known:
            raise unknown_name("initial state", name, known)
        dims = value.dims if isinstance(value, xr.DataArray) else [None] * np.ndim(value)
        if set(dims) - set(over):
            raise InputError(
                f"The initial {name!r} must be one number, or a DataArray over any of {list(over)}."
            )
        if isinstance(value, xr.DataArray) and "units" in value.attrs:
            value = convert(value, known[name].units, name=name)
        known[name].check(name, value, " at the start")
        states[name] = value
    return states


def by_column(columns: Columns, initial: Mapping[str, Any], name: str) -> xr.Variable:
    """A first state over cells and columns; NaN if it is not given."""
    value = initial.get(name, np.nan)
    if not isinstance(value, xr.DataArray):
        return as_variable(value)
    names = [unit.name for unit in columns.units]
    if "unit" in value.dims and "unit" in value.coords:
        if missing := [unit for unit in names if unit not in value["unit"].values]:
            raise InputError(f"The initial {name!r} has no value for the landscape units {missing}.")
        value = value.sel(unit=names)
    sizes = {"cell": columns.basin.sizes["cell"], "unit": len(names), "zone": int(columns.zone.max()) + 1}
    for dim, size in sizes.items():
        if value.sizes.get(dim, size) != size:
            raise InputError(
                f"The initial {name!r} has {value.sizes[dim]} values along {dim!r}, but this run has {size}."
            )
    positions = {"unit": xr.Variable("column", columns.unit_positions), "zone": columns.zone}
    return as_variable(value).isel(positions, missing_dims="ignore")


def given_or(given: np.ndarray, estimate: Any) -> np.ndarray:
    """A first state where it is given, and the estimate elsewhere."""
    return np.where(np.isnan(given), estimate, given)
