"""Uncertainty bands and data assimilation on 20 real basins.

    python -m benchmarks.forecasts [--years N] [--basins N] [--write]

It reads the folder ``sample`` under XHYDRO_DATA. Each basin is calibrated on NSE with the defaults of
``calibrate``. The band is judged on the whole validation period, and the forecasts on its first years.
``--write`` replaces the tables in docs/forecasts.md.
"""

import argparse
import os
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

import xhydro as xh

# Basins are evenly spaced through each file, so that none is chosen by its result.
SAMPLES = {"camels-us": 14, "camels-ch": 4, "mopex-plains": 2}
PAGE = Path(__file__).parents[1] / "docs" / "forecasts.md"
HIGH = 0.9  # the quantile above which a flow is high
LEADS = (1, 5)  # days


def basins(folder: Path) -> Iterator[xr.Dataset]:
    for name, count in SAMPLES.items():
        with xr.open_dataset(folder / f"{name}.nc") as sample:
            for position in (np.arange(count) + 0.5) * sample.sizes["basin"] / count:
                yield sample.isel(basin=[int(position)]).load()


def measure(sample: xr.Dataset, years: int) -> dict[str, float]:
    """The figures of one basin. Shares are in per cent."""
    basin = xh.basin_from_attributes(sample)
    forcing = xh.forcing_from_means(sample, basin)
    observed = sample["discharge"].rename(basin="gauge").reset_coords(drop=True)
    calibration, validation = (
        slice(*sample.attrs[name].split("/")) for name in ("calibration", "validation")
    )
    fit = xh.calibrate(
        xh.Hydrograph(), basin, forcing, observed, period=calibration, objective="nse", progress=False
    )
    first, day = pd.Timestamp(validation.start), pd.Timedelta(days=1)
    start = first - 30 * day  # The filter settles for a month.
    past = xh.run(fit, basin, forcing.sel(time=slice(None, start - day)), variables="discharge", spinup=1)
    options = {"state": past.compute(), "precision": "single", "progress": False}

    later = forcing.sel(time=slice(start, validation.stop))
    band = fit.predict(basin, later, quantiles=[0.05, 0.5, 0.95], **options).sel(time=validation)
    flow = observed.sel(time=validation).values.ravel()
    low, median, high = band.values[:, ~np.isnan(flow), 0]
    flow = flow[~np.isnan(flow)]
    inside = 100.0 * ((low <= flow) & (flow <= high))
    row = {
        "all": inside.mean(),
        "predicted high": inside[median >= np.quantile(median, HIGH)].mean(),
        "observed high": inside[flow >= np.quantile(flow, HIGH)].mean(),
    }

    weather = forcing.sel(time=slice(start, first + pd.DateOffset(years=years) + 4 * day))
    scores = xh.forecasting.hindcast(
        fit, basin, weather, observed, period=[first, None], length="5D", every="1D", members=24, **options
    ).isel(gauge=0)
    for score in ("rmse", "crps"):
        gains = 100 * (1 - scores[score] / scores[score].sel(system="open_loop"))
        for method in ("assimilation", "persistence"):
            for lead in LEADS:
                row[f"{score} {method} {lead}"] = gains.sel(system=method, lead=lead * day).item()
    return row


def _table(heading: str, rows: dict[str, pd.Series]) -> str:
    lines = [f"| {heading} | Median | Quartiles |", "|---|---|---|"]
    for label, values in rows.items():
        lower, median, upper = values.quantile([0.25, 0.5, 0.75])
        lines.append(f"| {label} | {median:.0f} % | {lower:.0f} to {upper:.0f} % |")
    return "\n".join(lines)


def tables(figures: pd.DataFrame) -> dict[str, str]:
    """Markdown tables, by the name of their place in the manual."""
    days = {
        "All": figures["all"],
        "The tenth with the highest predicted flow": figures["predicted high"],
        "The tenth with the highest observed flow": figures["observed high"],
    }
    gains = {
        f"{score.upper()} on day {lead}, by {method}": figures[f"{score} {method} {lead}"]
        for score in ("rmse", "crps")
        for lead in LEADS
        for method in ("assimilation", "persistence")
    }
    return {
        "coverage": _table("Validation days inside the 90 % band", days),
        "gains": _table("Reduction against the run with no updates", gains),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--years", type=int, default=3, help="years of forecasts in each basin")
    parser.add_argument("--basins", type=int, default=sum(SAMPLES.values()), help="stop after so many")
    parser.add_argument("--write", action="store_true", help="replace the tables in the manual")
    options = parser.parse_args()
    if "XHYDRO_DATA" not in os.environ:
        parser.error("Set XHYDRO_DATA to the folder that holds 'sample'.")
    rows = {}
    with dask.config.set(scheduler="synchronous", num_workers=1):
        for _, sample in zip(
            range(options.basins), basins(Path(os.environ["XHYDRO_DATA"]) / "sample"), strict=False
        ):
            name = str(sample["basin"].item())
            rows[name] = measure(sample, options.years)
            print(name, *(f"{value:.0f}" for value in rows[name].values()), file=sys.stderr, flush=True)
    text = PAGE.read_text("utf-8")
    for name, table in tables(pd.DataFrame.from_dict(rows, "index")).items():
        print(table, end="\n\n")
        text = re.sub(rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", rf"\g<1>\n{table}\n\n\g<2>", text)
    print(f"{len(rows)} basins in {time.process_time():.0f} CPU seconds")
    if options.write:
        PAGE.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
