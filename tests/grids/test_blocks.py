"""The weather of a large basin comes in blocks of cells, which change no value. It is synthetic."""

import numpy as np
import pytest
import xarray as xr

import xhydro as xh
from tests.grids.cases import grid
from tests.stations.networks import cells, network
from xhydro.forcing import resample
from xhydro.forcing.grid import reduction

RANDOM = np.random.default_rng(0)
BASIN = cells(*RANDOM.uniform((10, 49.5, 100), (10.2, 49.7, 900), (70, 3)))
GRID = grid(lon=[9.5, 10.5], lat=[49.0, 50.0], steps=400)
GRID["pr"][50] = np.nan
STATIONS = network(
    [(10, 49.5, 100), (10.2, 49.5, 700), (10, 49.7, 300), (10.2, 49.7, 0), (10.1, 49.6, 900)],
    RANDOM.normal(size=(5, 365)),
    RANDOM.gamma(1, size=(5, 365)),
)
STATIONS["precipitation"][4, 100:200] = np.nan
READERS = {
    "grid": lambda: xh.forcing_from_grid(GRID, BASIN, elevation=500, method="bilinear", fill_gaps="1D"),
    "stations": lambda: xh.forcing_from_stations(STATIONS, BASIN),
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_blocks_change_neither_the_weather_nor_its_climate(read, monkeypatch):
    whole = read()
    monkeypatch.setattr(resample, "_CELLS_IN_BLOCK", 16)
    parted = read()
    assert whole["precipitation"].chunksizes["cell"] == (70,)
    for name in ("precipitation", "reference_precipitation"):
        assert parted[name].chunksizes["cell"] == (16, 16, 16, 16, 6)
    xr.testing.assert_identical(parted, whole)


def test_all_blocks_share_one_reading_of_the_grid(monkeypatch):
    monkeypatch.setattr(resample, "_CELLS_IN_BLOCK", 16)
    forcing = READERS["grid"]()
    read, readings = reduction._Recipe.resampled, []
    monkeypatch.setattr(reduction._Recipe, "resampled", lambda *given: readings.append(1) or read(*given))
    assert forcing["precipitation"].values.shape == (400, 70)
    assert len(readings) == 1
