"""Interpolation from stations to cells, a chunk at once. No cut into chunks changes a value."""

from dataclasses import dataclass
from numbers import Real

import dask.array
import numpy as np
import xarray as xr
from pyproj import Proj
from scipy.spatial import Delaunay, KDTree, QhullError

from xhydro.errors import InputError, unknown_name
from xhydro.forcing.elevation import Correction
from xhydro.forcing.precipitation import scaled
from xhydro.forcing.resample import cells_in_block
from xhydro.forcing.stations.norms import Norms
from xhydro.units import convert
from xhydro.variables import FORCING
from xhydro.vocabulary import COORDINATE_NAMES

METHODS = ("triangulation", "inverse_distance", "nearest")
_NEIGHBOURS = 4
_COORDINATES = {
    "lon": (COORDINATE_NAMES["lon"], -180, 360),
    "lat": (COORDINATE_NAMES["lat"], -90, 90),
    "elevation": (("elevation", "altitude", "elev", "alt"), -450, 8900),
}


@dataclass(frozen=True, eq=False)
class Network:
    """Stations and cells, as km east and north of the basin's middle."""

    stations: np.ndarray
    cells: np.ndarray
    method: str

    def weights(self, reporting: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of ``cells``, some ``reporting`` stations and their weights, which add up to one."""
        points, targets = self.stations[reporting], self.cells[cells]
        count = 1 if self.method == "nearest" else min(_NEIGHBOURS, len(points))
        distances, chosen = KDTree(points).query(targets, list(range(1, count + 1)))
        weights = np.maximum(distances, 1e-9) ** -2.0
        if self.method == "triangulation" and (mesh := _mesh(points)):
            triangles = mesh.find_simplex(targets)
            inside = triangles >= 0
            maps = mesh.transform[triangles[inside]]
            shares = (maps[:, :2] * (targets[inside] - maps[:, 2])[:, None]).sum(axis=2)
            weights[inside, :3] = np.column_stack([shares, 1 - shares.sum(axis=1)]).clip(0)
            weights[inside, 3:] = 0.0
            chosen[inside, :3] = mesh.simplices[triangles[inside]]
            chosen[inside, 3:] = chosen[inside, :1]
        return reporting[chosen], weights / weights.sum(axis=1, keepdims=True)


def _mesh(points: np.ndarray) -> Delaunay | None:
    """Fewer than three stations, or stations on one line, make no triangle."""
    try:
        return Delaunay(points) if len(points) >= 3 else None
    except QhullError:
        return None


def with_positions(stations: xr.Dataset) -> xr.Dataset:
    """``stations`` with names, and checked ``lon``, ``lat`` and ``elevation`` that are NaN where unknown."""
    if "station" not in stations.dims:
        stations = stations.expand_dims("station")
    names = np.array([str(name) for name in stations["station"].values], object)
    if not len(names):
        raise InputError("There are no stations. Check the selection.")
    coordinates = {"station": names}
    for name, (spellings, lowest, highest) in _COORDINATES.items():
        array = next((stations[x] for x in spellings if x in stations.variables), xr.DataArray(np.nan))
        if set(array.dims) - {"station"} or array.dtype.kind not in "fiu":
            raise InputError(
                f"{array.name!r} must be one number for each station. Weather on a grid goes through "
                "forcing_from_grid; for stations, call their dimension 'station'."
            )
        if name == "elevation" and "units" in array.attrs:
            array = convert(array, "m")
        values = np.broadcast_to(array.values.astype(float), len(names))
        if (wrong := np.flatnonzero((values < lowest) | (values > highest))).size:
            raise InputError(
                f"The {name} of station {names[wrong[0]]!r} is {values[wrong[0]]:g}, outside {lowest} to "
                f"{highest}. Give degrees and metres, and check that lon and lat are not swapped."
            )
        coordinates[name] = values
    stations = stations.drop_vars(list(coordinates), errors="ignore")
    return stations.assign_coords({name: ("station", values) for name, values in coordinates.items()})


def nearby(
    stations: xr.Dataset, basin: xr.Dataset, method: str, max_distance: float
) -> tuple[xr.Dataset, Network]:
    """The stations within ``max_distance`` km of some cell, and their network."""
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if not isinstance(max_distance, Real) or not max_distance > 0:
        raise InputError(f"max_distance={max_distance!r} must be a number of km above zero.")
    # The mean of directions holds on the date line too.
    middle = (
        np.angle(np.exp(1j * np.radians(basin["lon"].values)).mean(), deg=True),
        basin["lat"].values.mean(),
    )
    projection = Proj(proj="aeqd", lon_0=middle[0], lat_0=middle[1], ellps="WGS84", units="km")

    def project(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        return np.column_stack(projection(lon.tolist(), lat.tolist()))

    cells = project(basin["lon"].values, basin["lat"].values)
    names, lon, lat = (stations[name].values for name in ("station", "lon", "lat"))
    if (unplaced := np.isnan(lon + lat)).any():
        if len(names) == 1:
            return stations, Network(np.zeros((1, 2)), cells, method)
        raise InputError(
            f"The stations {list(names[unplaced][:10])} have no position. Give the option 'positions' "
            "where they are read, or the coordinates 'lon' and 'lat' along 'station'."
        )
    points, tree = project(lon, lat), KDTree(cells)
    distances = tree.query(points)[0]
    near = distances <= max_distance
    for at in np.flatnonzero(~near & (abs(lon) <= 90)):
        if tree.query(project(lat[[at]], lon[[at]]))[0][0] <= min(max_distance, 100):
            raise InputError(
                f"Station {names[at]!r}, at lon {lon[at]:g} and lat {lat[at]:g}, is {distances[at]:.0f} km "
                "from the basin. Its lon and lat seem swapped: exchange them, or leave the station out."
            )
    if not near.any():
        at = distances.argmin()
        raise InputError(
            f"The nearest station, {names[at]!r} at lon {lon[at]:g} and lat {lat[at]:g}, is "
            f"{distances[at]:.0f} km from the basin at lon {middle[0]:.2f} and lat {middle[1]:.2f}. "
            f"Check its position, or raise max_distance from {max_distance:g} km."
        )
    return stations.isel(station=near), Network(points[near], cells, method)


_VALUES_IN_CHUNK = 500_000
_LONGEST_CHUNK = 3660


@dataclass(frozen=True, eq=False)
class _Steps:
    """Some steps of a variable along ``(time, station)``, with what else varies in time."""

    values: np.ndarray
    later: np.ndarray  # lagged precipitation, if added precipitation falls on more days
    months: np.ndarray
    lapse_rates: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "_Steps":
        return _Steps(self.values[rows], self.later[rows], self.months[rows], self.lapse_rates[rows])


@dataclass(frozen=True, eq=False)
class Spreading:
    """How values reach the cells. Heights are in m; rates are for each month and km."""

    network: Network
    station_heights: np.ndarray
    cell_heights: np.ndarray
    precipitation_gradient: np.ndarray
    deficit_lapse_rate: np.ndarray | None
    norms: Norms | None
    wet_day_share: float

    def lazily(
        self, array: xr.DataArray, later: xr.DataArray | None, months: np.ndarray, lapse_rates: np.ndarray
    ) -> xr.Variable:
        """A variable along ``(time, station, ...)`` as one along ``(time, cell, ...)``."""
        name, cells, members = str(array.name), len(self.cell_heights), (1,) * (array.ndim - 2)
        block = cells_in_block(cells, array.sizes["station"])
        steps = int(np.clip(_VALUES_IN_CHUNK // block, 1, _LONGEST_CHUNK))
        positions = dask.array.from_array(
            np.arange(cells).reshape(1, -1, *members), chunks=(1, block, *members)
        )
        values = dask.array.from_array(array.values, chunks=(steps, -1, *members))
        by_step = [
            dask.array.from_array(series.reshape(-1, 1, *members), chunks=(steps, 1, *members))
            for series in (months, lapse_rates)
        ]
        usual = self.network.weights(np.arange(array.sizes["station"]), np.arange(cells))
        data = dask.array.map_blocks(
            _Block(self, name, usual),
            values,
            values if later is None else dask.array.from_array(later.values, chunks=values.chunks),
            *by_step,
            positions,
            chunks=(values.chunks[0], positions.chunks[1], *values.chunks[2:]),
            meta=np.empty((0,) * array.ndim),
            token=f"stations-{name}",
        )
        return xr.Variable(("time", "cell", *array.dims[2:]), data, FORCING[name].attributes)

    def moved(self, name: str, steps: _Steps, stations: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The values of one station for each of ``cells``, as they would be there."""
        rise = self.cell_heights[cells] - self.station_heights[stations]
        values, months = steps.values[:, stations], steps.months
        if name == "humidity_deficit" and self.deficit_lapse_rate is not None:
            return np.asarray(values - self.deficit_lapse_rate[months - 1, None] * rise / 1e3)
        correction = Correction(rise, np.full(12, np.nan), self.precipitation_gradient)
        if name != "precipitation":
            return correction.apply(name, values, months, steps.lapse_rates)
        if self.norms is None:
            factor = correction.apply(name, np.ones((12, len(cells))), np.arange(1, 13))
        else:
            factor = self.norms.ratios(cells, stations)
        later = steps.later[:, stations] if self.wet_day_share else None
        return np.asarray(scaled(values, factor[months - 1], later, self.wet_day_share))


@dataclass(frozen=True, eq=False)
class _Block:
    spreading: Spreading
    name: str
    usual: tuple[np.ndarray, np.ndarray]  # the stations and weights of each cell when all report

    def __call__(
        self,
        block: np.ndarray,
        later: np.ndarray,
        months: np.ndarray,
        lapse_rates: np.ndarray,
        cells: np.ndarray,
    ) -> np.ndarray:
        values, cells = block.reshape(block.shape[:2]), cells.ravel()
        stations, weights = (part[cells] for part in self.usual)
        given = _Steps(values, later.reshape(values.shape), months.ravel(), lapse_rates.ravel())
        result = self._blend(given, cells, stations, weights)
        # A silent station changes only the cells that it serves: they get triangles without it.
        steps = np.flatnonzero(np.isnan(values[:, np.unique(stations)]).any(axis=1))
        patterns, kinds = np.unique(np.isnan(values[steps]), axis=0, return_inverse=True)
        for kind, silent in enumerate(patterns):
            rows = steps[kinds.ravel() == kind]
            served = np.flatnonzero(silent[stations].any(axis=1))
            others = self.spreading.network.weights(np.flatnonzero(~silent), cells[served])
            result[np.ix_(rows, served)] = self._blend(given[rows], cells[served], *others)
        if self.name == "humidity_deficit":
            result = result.clip(0.0)
        return result.reshape(*result.shape, *block.shape[2:])

    def _blend(
        self, steps: _Steps, cells: np.ndarray, stations: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        total = np.zeros((len(steps.values), len(cells)))
        for neighbours, weight in zip(stations.T, weights.T, strict=True):
            total += weight * self.spreading.moved(self.name, steps, neighbours, cells)
        return total
