"""Fit a model's default relations and routing to the whole records of the sample of basins.

XHYDRO_DATA=... python -m benchmarks.regional Hydrograph|Lowland [defaults] [folds]

"defaults" rewrites the model's tables in xhydro/models/regional.toml. Its search starts from those tables, so
delete them to start from nothing. "folds" keeps the fits that leave each fold out in benchmarks/validation,
where the validation page scores them. Those always start from the first guess below, and never from a fit
that has seen the basins that they are tested on. Both resume after an interruption.
"""

import os
import sys
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import xhydro as xh
from benchmarks import sample
from xhydro.models import Model, relations

DEFAULTS = Path(relations.__file__).with_name("regional.toml")
_HEADING = "# Each model's default relations and routing, which `python -m benchmarks.regional` fits.\n"
# The smaller sets count for more, so that they are not outvoted.
_WEIGHTS = {"camels-us": 1.0, "camels-ch": 1.3, "mopex-plains": 2.0}
_PRIOR, _FOLDS = 2.5, 5
# The period and the iterations of each stage. A short period is cheap, but a fit learns its accidents.
_STAGES = ((("1990-10-01", "1994-09-30"), 2), (("1986-10-01", "1996-09-30"), 4), (None, 3))
# A flood wave moves at about this speed (m/s), and spreads over about its time of travel.
_ROUTING = xh.TravelTime(velocity=1.5, attenuation=1.0)
# Chosen on the snow of Col de Porte and Alptal, and not fitted to rivers.
_FROM_SITES = {
    "wind_shelter": -0.9,
    "snow_retention": -1.2,
    "snow_interception": -0.4,
    "melt_factor": 0.25,
    "melt_threshold": 2.2,
}
# The units' soils take in nearly any rain, and from there a search cannot feel their conductivity. It starts
# under 10 mm an hour, as is usual for the wetting front in loams.
_FIRST_GUESS = {name: {"constant": value} for name, value in (_FROM_SITES | {"conductivity": -1.3}).items()}
# Open fields melt 5 to 6 mm a degree-day. Rivers cannot tell a higher factor from a lower threshold.
_FIRST_GUESS["melt_factor"]["crops"] = 0.2
# Wind packs the snow of fields to the 300 kg/m³ that surveys find. Rivers would ask for more.
_FIRST_GUESS["packed_snow_density"] = {"crops": 0.17}
_BASES = {
    "Hydrograph": xh.Hydrograph(relations=_FIRST_GUESS, routing=_ROUTING),
    "Lowland": xh.Lowland(relations=None, routing=_ROUTING),
}


def folds_file(name: str) -> Path:
    return Path(__file__).parent / "validation" / f"folds-{name.lower()}.toml"


def fold_models(name: str) -> dict[str, Model]:
    """For each basin, the model that was fitted without its fold."""
    models = {}
    for fold in tomllib.loads(folds_file(name).read_text("utf-8"))["fold"]:
        routing = xh.TravelTime(**fold["model"]["routing"])
        model = getattr(xh, name)(relations=fold["model"]["relations"], routing=routing)
        models |= dict.fromkeys(fold["left_out"], model)
    return models


def _tables(model: Model) -> dict[str, Any]:
    def rounded(values: dict[str, float]) -> dict[str, float]:
        return {name: round(float(value), 3) for name, value in values.items()}

    return {
        "routing": rounded({name: getattr(model.routing, name) for name in model.routing.PARAMETERS}),
        "relations": {name: rounded(terms) for name, terms in model.relations.coefficients.items()},
    }


def write_defaults(model: Model) -> None:
    tables = tomllib.loads(DEFAULTS.read_text("utf-8")) | {type(model).__name__: _tables(model)}
    DEFAULTS.write_text(f"{_HEADING}\n{tomli_w.dumps(tables)}", "utf-8")


def fitted(name: str, basins: sample.Sample, label: str, start: Model | None = None) -> Model:
    """A fit to the whole records. Without a ``start``, a few years first bring it near, at less cost."""
    sources = zip(basins.table["basin"].values, basins.table["source"].values, strict=True)
    weights = {str(basin): _WEIGHTS[source] for basin, source in sources}
    for period, iterations in _STAGES if start is None else _STAGES[-1:]:
        start = xh.calibrate_region(
            _BASES[name],
            basins.basins,
            basins.forcing,
            basins.table["discharge"],
            period=period,
            start=start,
            folds=0,
            iterations=iterations,
            prior=_PRIOR,
            weights=weights,
            checkpoint=f"regional-{name}-{label}-{iterations}.json",
        ).model
    return start


def main(name: str, *parts: str) -> None:
    whole = sample.joined(Path(os.environ["XHYDRO_DATA"]))
    if "defaults" in parts or not parts:
        write_defaults(fitted(name, whole, "all", getattr(xh, name)() if relations.shipped(name) else None))
    if "folds" in parts or not parts:
        names = whole.table["basin"].values
        fold = np.empty(len(names), int)
        fold[np.random.default_rng(0).permutation(len(names))] = np.arange(len(names)) % _FOLDS
        folds = [
            {
                "left_out": names[fold == number].tolist(),
                "model": fitted(name, sample.built(whole.table.isel(basin=fold != number)), f"fold{number}"),
            }
            for number in range(_FOLDS)
        ]
        tables = [each | {"model": _tables(each["model"])} for each in folds]
        folds_file(name).write_text(tomli_w.dumps({"fold": tables}), "utf-8")
    for checkpoint in Path().glob(f"regional-{name}-*.json"):
        checkpoint.unlink()


if __name__ == "__main__":
    main(*sys.argv[1:])
