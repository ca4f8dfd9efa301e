"""Skill on the large sample: at basins that the regional fit left out, and after local calibration."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

import xhydro as xh
from benchmarks import regional, sample
from xhydro.models import Model

PUBLISHED = ("nse_bucket", "nse_lstm_ungauged", "nse_sacsma", "nse_nwm")
FLAT = 3.0  # degrees


def _scores(model: Model, attributes: xr.Dataset) -> pd.DataFrame:
    scores = sample.skill(model, sample.built(attributes))
    return scores[["nse", "percent_bias"]].reset_coords(drop=True).to_dataframe()


def cross_validated(name: str, attributes: xr.Dataset) -> pd.DataFrame:
    """Validation ``nse`` and ``percent_bias`` of each basin under the fit that left its fold out."""
    models = regional.fold_models(name)
    parts = [
        _scores(model, attributes.isel(basin=[models[x] is model for x in attributes["basin"].values]))
        for model in {id(model): model for model in models.values()}.values()
    ]
    known = attributes[[x for x in (*PUBLISHED, "steepness") if x in attributes]].to_dataframe()
    return known.join(pd.concat(parts))


def snow_against_observations(data: Path, model: Model) -> pd.DataFrame:
    """Each Swiss basin without glaciers: the NSE of daily mean snow water, and its error in per cent."""
    attributes = sample.table(data, "camels-ch").sel(time=slice("1996-10", None))
    is_bare = attributes["landscape_share"].sel(unit="glacier") < 0.005
    swiss = sample.built(
        attributes.isel(basin=(is_bare & attributes["observed_swe"].notnull().any("time")).values)
    )
    result = xh.run(model, swiss.basins, swiss.forcing, variables="swe", spinup=1, progress=False)
    area = swiss.basins["area"] * swiss.basins["gauge_share"]
    ours = (
        (xr.dot(result["swe"].compute(), area, dim="cell") / area.sum("cell"))
        .transpose("gauge", "time")
        .values
    )
    theirs = swiss.table["observed_swe"].transpose("basin", "time").values
    ours = np.where(np.isnan(theirs), np.nan, ours)
    nse = 1 - np.nanmean((ours - theirs) ** 2, axis=1) / np.nanvar(theirs, axis=1)
    return pd.DataFrame({"nse": nse, "percent_bias": 100 * (np.nansum(ours, 1) / np.nansum(theirs, 1) - 1)})


def locally_calibrated(model: Model, attributes: xr.Dataset) -> float:
    """The validation NSE of one basin after ``calibrate`` on NSE, with all else at its default."""
    one = sample.built(attributes)
    observed = attributes["discharge"].rename(basin="gauge")
    periods = {"period": one.period("calibration"), "validation": one.period("validation")}
    fit = xh.calibrate(model, one.basins, one.forcing, observed, objective="nse", progress=False, **periods)
    return float(fit.validation_score)


def _against_bucket(model: Model, basin: xr.Dataset) -> dict[str, float]:
    flat = basin["steepness"].item() < FLAT
    thawed = xh.Hydrograph(relations=model.relations, routing=model.routing, freezing=False)
    with dask.config.set(scheduler="synchronous", num_workers=1):
        row = {
            "flat": flat,
            "nse_bucket": basin["nse_bucket"].item(),
            "nse": locally_calibrated(model, basin),
            "nse_without_freezing": locally_calibrated(thawed, basin) if flat else np.nan,
        }
    print(basin["basin"].item(), row, flush=True)
    return row


def calibrated(data: Path) -> pd.DataFrame:
    """Every basin of the three sets, calibrated from the fit that left it out.

    The flat ones are calibrated a second time, with ground that cannot freeze.
    """
    tables = [sample.table(data, name) for name in sample.SETS]
    everyone = [table.isel(basin=[position]) for table in tables for position in range(table.sizes["basin"])]
    models, names = regional.fold_models("Hydrograph"), [basin["basin"].item() for basin in everyone]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return pd.DataFrame(pool.map(_against_bucket, map(models.get, names), everyone), index=names)


def cold_rivers(data: Path) -> pd.DataFrame:
    """The rivers on permafrost and those of the Ussuri, none of which had a part in the regional fit."""
    rows = []
    for name in (*sample.PERMAFROST, "ussuri"):
        table = sample.table(data, name)
        for model in (xh.Hydrograph(), xh.Tundra()) if name == "baker-creek" else (xh.Hydrograph(),):
            for position, scores in enumerate(_scores(model, table).itertuples()):
                basin = table.isel(basin=[position])
                rows.append(
                    {
                        "river": str(basin["name"].item()) if "name" in basin else scores.Index,
                        "model": type(model).__name__,
                        "uncalibrated": scores.nse,
                        "percent_bias": scores.percent_bias,
                        "calibrated": locally_calibrated(model, basin),
                        "bucket": basin["nse_bucket"].item(),
                    }
                )
    return pd.DataFrame(rows)
