"""The tables and plots of the validation page. Each section yields them by their names on the page."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import xhydro as xh
from benchmarks import sample
from benchmarks.validation import climate, freezing, kolyma, rivers, routing, snow, storms, ungauged
from xhydro.plot.style import BLUE, GREEN, INK, ORANGE, VERMILION

Items = Iterator[tuple[str, pd.DataFrame | Figure]]
_COLOURS = (BLUE, ORANGE, GREEN, VERMILION, INK)


def _panels(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(11, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for ax in axes:
        ax.set_prop_cycle(color=_COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _label(ax, title: str, x: str, y: str) -> None:
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left")
    ax.legend(frameon=False)


def _table(headings: str, rows) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=headings.split(" | ")).replace("nan", "")


def _years(period: slice) -> str:
    return f"{period.start} to {period.stop}"


def _calibrated(data: Path, model, names) -> tuple[pd.DataFrame, Figure]:
    figure, axes = _panels(len(names), 1, 2.7)
    rows = []
    for ax, name in zip(axes, names, strict=True):
        river = rivers.RIVERS[name]
        case = river.load(data)
        fit = rivers.calibrated(model, river, *case)
        before, after = (rivers.run(chosen, *case[:2]) for chosen in (model, fit))
        first, last = (
            xh.analysis.skill(x, case[2], period=river.validation).squeeze() for x in (before, after)
        )
        scores = (f"{float(score):.3f}" for score in (first["nse"], fit.score, last["nse"]))
        periods = _years(river.calibration), _years(river.validation)
        rows.append((name, *periods, *scores, f"{river.bucket:.2f}", f"{float(last['kge']):.2f}"))
        print(name, fit, sep="\n", flush=True)
        year = int(river.validation.stop[:4])
        xh.plot.hydrograph(after, case[2], period=slice(str(year - 2), river.validation.stop), ax=ax)
        ax.set_title(name, loc="left", pad=22)
    headings = "River | Calibration | Validation | Uncalibrated NSE | Calibration NSE | Validation NSE"
    return _table(f"{headings} | Bucket | Validation KGE", rows), figure


def _summary(name: str, scores: pd.DataFrame) -> tuple[str, ...]:
    below, volume = 100 * (scores["nse"] < 0).mean(), scores["percent_bias"].abs().median()
    nse, bucket = scores["nse"].median(), scores["nse_bucket"].median()
    return name, str(len(scores)), f"{nse:.3f}", f"{below:.1f}", f"{volume:.1f}", f"{bucket:.2f}"


_SUMMARY = (
    "Basins | Number | Median NSE | Below zero, % | Median absolute error of volume, % | Calibrated bucket"
)


def ungauged_section(data: Path) -> Items:
    tables = {name: sample.table(data, name) for name in sample.SETS}
    scores = {name: ungauged.cross_validated("Hydrograph", table) for name, table in tables.items()}
    everyone = pd.concat(scores.values())
    second = ungauged.cross_validated("Hydrograph", sample.second_weather(tables["camels-us"]))
    groups = scores | {
        "all three": everyone,
        "flatter than 3°": everyone[everyone["steepness"] < ungauged.FLAT],
    }
    groups["camels-us, on NLDAS weather"] = second
    yield "ungauged", _table(_SUMMARY, (_summary(*group) for group in groups.items()))
    compared = scores["camels-us"].assign(second=second["nse"]).dropna(subset="nse_sacsma")
    models = {
        "nse": "Hydrograph, ungauged",
        "second": "Hydrograph, ungauged, NLDAS",
        "nse_lstm_ungauged": "LSTM, ungauged",
        "nse_nwm": "National Water Model",
        "nse_sacsma": "SAC-SMA, calibrated",
        "nse_bucket": "Bucket, calibrated",
    }
    rows = (
        (label, f"{compared[x].median():.2f}", f"{100 * (compared[x] < 0).mean():.1f}")
        for x, label in models.items()
    )
    yield "published", _table("Model | Median NSE | Below zero, %", rows)
    figure, axes = _panels(1, 3, 3.8)
    shown = {"144 of camels-us": compared} | {name: scores[name] for name in sample.SETS[1:]}
    for ax, (title, table) in zip(axes, shown.items(), strict=True):
        for (column, label), colour in zip(
            models.items(), (BLUE, BLUE, GREEN, ORANGE, VERMILION, INK), strict=True
        ):
            if column in table:
                style = {
                    "linewidth": 2.5 if column == "nse" else 1.2,
                    "linestyle": ":" if column == "second" else "-",
                }
                ax.ecdf(table[column], label=label, color=colour, **style)
        ax.set_xlim(-0.2, 1)
        _label(ax, title, "Validation NSE", "Share of basins below")
        ax.legend(frameon=False, fontsize="small", loc="upper left")
    yield "ungauged", figure
    rows = [_summary(name, ungauged.cross_validated("Lowland", table)) for name, table in tables.items()]
    yield "ungauged lowland", _table(_SUMMARY, rows)
    models = {"Hydrograph()": xh.Hydrograph(), "Hydrograph(edition=1)": xh.Hydrograph(edition=1)}
    snowpacks = {name: ungauged.snow_against_observations(data, model) for name, model in models.items()}
    rows = (
        (x, len(y), f"{y['nse'].median():.2f}", f"{y['percent_bias'].median():+.0f}")
        for x, y in snowpacks.items()
    )
    yield "swiss snow", _table("Model | Basins | Median NSE | Median error, %", rows)


def calibrated_section(data: Path) -> Items:
    scores = ungauged.calibrated(data)
    flat = scores[scores["flat"]]
    cases = (
        ("all", scores, "nse"),
        ("flatter than 3°", flat, "nse"),
        ("the same, without freezing", flat, "nse_without_freezing"),
    )
    rows = (
        (
            name,
            len(x),
            f"{x[key].median():.3f}",
            f"{x['nse_bucket'].median():.3f}",
            f"{(x[key] - x['nse_bucket']).median():+.3f}",
        )
        for name, x, key in cases
    )
    yield "calibrated", _table("Basins | Number | Median NSE | Bucket | Median gain over the bucket", rows)


def cold_section(data: Path) -> Items:
    rows = (
        (
            x.river,
            x.model,
            f"{x.uncalibrated:.2f}",
            f"{x.percent_bias:+.0f}",
            f"{x.calibrated:.2f}",
            f"{x.bucket:.2f}",
        )
        for x in ungauged.cold_rivers(data).itertuples()
    )
    yield (
        "cold",
        _table("River | Model | Uncalibrated NSE | Its error of volume, % | Calibrated NSE | Bucket", rows),
    )


def river_section(data: Path) -> Items:
    table, figure = _calibrated(data, xh.Hydrograph(), list(rivers.RIVERS))
    yield from (("rivers", table), ("rivers", figure))


def lowland_section(data: Path) -> Items:
    yield "lowland", _calibrated(data, xh.Lowland(), ["Protva", "Kalitva", "Grand"])[0]


def unseen_section(data: Path) -> Items:
    rows = (
        (name, *(f"{float(score[x]):.2f}" for x in ("nse", "kge")), f"{float(score['percent_bias']):+.0f}")
        for name, score in rivers.unseen(data).items()
    )
    yield "unseen", _table("River | NSE | KGE | Bias, %", rows)


def glacier_section(data: Path) -> Items:
    rhone = rivers.rhone_regime(data)
    late_summer = rhone.sel(month=[8, 9]).sum("month")
    volume = 100 * (rhone["modelled"].sum() / rhone["observed"].sum() - 1)
    row = (f"{volume:+.1f}", f"{100 * late_summer['ice'] / late_summer['modelled']:.0f}")
    yield (
        "glacier",
        _table("Error of the runoff volume, % | Ice melt in the flow of August and September, %", [row]),
    )
    figure, (ax,) = _panels(1, 1)
    for name, label, colour in (
        ("observed", "Observed", INK),
        ("modelled", "Simulated", BLUE),
        ("ice", "Melt of glacier ice", ORANGE),
    ):
        ax.plot(rhone["month"], rhone[name], "o-", label=label, color=colour)
    _label(ax, "The Rhone at Gletsch, 1982 to 2020, uncalibrated", "Month", "Runoff (mm a month)")
    yield "glacier", figure


def freezing_section(data: Path) -> Items:
    exact = {"Neumann thaw": freezing.neumann(), "Lunardini freezing": freezing.lunardini()}
    rows = (
        (name, f"{100 * size:g}", f"{100 * error:.2f}")
        for name, case in exact.items()
        for size, error in zip(case["thickness"].values, case["error"].values, strict=True)
    )
    yield "exact", _table("Case | Layers, cm | Largest error of the front, %", rows)
    gipl, toolik = freezing.gipl_example(data), freezing.toolik(data)
    direct = freezing.gipl_example(data, heat_exchange=None)
    rows = [
        ("GIPL example, mean of 12 depths", f"{gipl['rmse'].mean():.2f}", f"GIPL2: {freezing.GIPL_RMSE}"),
        ("The same, with the air touching the surface", f"{direct['rmse'].mean():.2f}", ""),
        *((f"Toolik, {100 * float(x['depth']):.0f} cm", f"{x:.2f}", "") for x in toolik["rmse"]),
    ]
    yield "ground", _table("Record | RMSE, K | Peer", rows)
    figure, axes = _panels(2, 2)
    thaw = exact["Neumann thaw"]
    axes[0].plot(thaw["day"], thaw["modelled"][-1], "o", label="Simulated")
    axes[0].plot(thaw["day"], thaw["exact"], color=INK, label="Exact")
    _label(axes[0], "Neumann thaw", "Day", "Thaw depth (m)")
    for name, case in exact.items():
        axes[1].loglog(100 * case["thickness"], 100 * case["error"], "o-", label=name)
    axes[1].set_xticks([0.25, 0.5, 1, 2, 4, 8], ["0.25", "0.5", "1", "2", "4", "8"])
    axes[1].set_yticks([0.25, 0.5, 1, 2, 4], ["0.25", "0.5", "1", "2", "4"])
    axes[1].minorticks_off()
    _label(axes[1], "Convergence", "Layers (cm)", "Error of the front (%)")
    records = (
        ("GIPL example", gipl.isel(depth=4)),
        ("Toolik", toolik.isel(depth=1).sel(time=slice("2004", "2008"))),
    )
    for ax, (name, case) in zip(axes[2:], records, strict=True):
        ax.plot(case["modelled"].values, label="Simulated")
        ax.plot(case["observed"].values, color=INK, linewidth=1, label="Observed")
        _label(ax, f"{name}, {100 * float(case['depth']):.0f} cm deep", "Day", "Temperature (°C)")
        ax.legend(frameon=False, ncols=2, loc="upper center")
        ax.margins(y=0.15)
    yield "freezing", figure


def snow_section(data: Path) -> Items:
    errors = snow.table(data)
    cells = errors.apply(
        lambda row: f"{row['swe']:.1f} / {row['snow_depth']:.3f}".removesuffix(" / nan"), axis=1
    )
    table = cells.unstack(sort=False).rename_axis(["Site", "Melt"]).reset_index()
    yield "snow", table
    figure, axes = _panels(1, 2)
    for ax, (name, site) in zip(
        axes,
        {"Col de Porte": snow.col_de_porte(data), "Alptal meadow": snow.alptal(data)}.items(),
        strict=True,
    ):
        for label, forcing in (
            ("Hourly heat balance", site.hourly),
            ("Daily degree-days", snow.daily(site.hourly)),
        ):
            ax.plot(snow.simulate(xh.Hydrograph(), site, forcing)["swe"].values, label=label)
        ax.plot(site.observed["swe"].values, ".", color=INK, markersize=3, label="Observed")
        _label(ax, f"{name}, Hydrograph", "Days from 1 October", "Snow water equivalent (mm)")
    yield "snow", figure


def permafrost_section(data: Path) -> Items:
    today, future = kolyma.regime(), kolyma.warming()
    names = [unit.removeprefix("kolyma/").replace("_", " ") for unit in kolyma.UNITS]
    decimals = {"deepest_thaw": 2, "published_thaw": 1, "yearly_evaporation": 0, "published_evaporation": 0}
    decimals |= {"refrozen_ice": 0, "winter_runoff": 1}
    rows = (
        (name, *(f"{float(today[x].sel(unit=unit)):.{places}f}" for x, places in decimals.items()))
        for name, unit in zip(names, kolyma.UNITS, strict=True)
    )
    headings = "Unit | Thaw, m | Published | Evaporation, mm | Published, mm | Refrozen in spring, mm"
    yield "kolyma", _table(f"{headings} | Runoff in January to March, mm", rows)
    first, last = (future.isel(year=years).mean("year") for years in (slice(10), slice(-10, None)))
    shown = (
        first["active_layer"].isel(warming=0),
        *last["active_layer"].transpose("warming", ...),
        last["talik"].isel(warming=-1),
    )
    rows = (
        (name, *(f"{float(x.sel(unit=unit)):.2f}" for x in shown))
        for name, unit in zip(names, kolyma.UNITS, strict=True)
    )
    headings = "Unit | Thaw in the first decade, m | In the last, with no warming | In the last, 8 K warmer"
    yield "warming", _table(f"{headings} | Talik then, m", rows)
    figure, axes = _panels(1, 2, 3.6)
    for name, unit in zip(names[:4], kolyma.UNITS, strict=False):
        axes[0].plot(today["thaw_depth"].sel(unit=unit, time="2005").values, label=name)
        depths = future["active_layer"].sel(unit=unit)
        (line,) = axes[1].plot(depths["year"], depths.isel(warming=-1), label=name)
        axes[1].plot(depths["year"], depths.isel(warming=0), ":", color=line.get_color())
    _label(axes[0], "A year of synthetic weather", "Day", "Thaw depth (m)")
    _label(axes[1], "Warming by 8 K, and none (dotted)", "Year", "Deepest thaw (m)")
    axes[1].get_legend().remove()
    yield "permafrost", figure


def storm_section(data: Path) -> Items:
    flood = storms.swindale(data)
    steps = {"Swindale": storms.swindale_steps(data), "Synthetic cloudburst": storms.cloudburst_steps()}
    row = [f"{float(flood[x]):.2f}" for x in ("nse", "volume_ratio", "peak_ratio", "peak_delay_hours")]
    yield "swindale", _table("NSE | Volume over observed | Peak over observed | Delay of the peak, h", [row])
    rows = (
        (
            name,
            *(
                ", ".join(f"{x:{form}}" for x in case[key].values)
                for key, form in (("minutes", "d"), ("volume", ".1f"))
            ),
            f"{100 * case['spread']:.2f}",
        )
        for name, case in steps.items()
    )
    yield "steps", _table("Storm | Steps, minutes | Volumes, mm | Spread, %", rows)
    figure, axes = _panels(1, 2)
    hours = np.arange(flood.sizes["time"]) / 4
    axes[0].plot(hours, flood["modelled"], label="Simulated")
    axes[0].plot(hours, flood["observed"], color=INK, label="Observed")
    _label(axes[0], "Swindale, November 2009", "Hour", "Discharge (m³/s)")
    for flow in steps["Swindale"]["discharge"]:
        axes[1].plot(flow.values, label=f"{int(flow['minutes'])} minutes")
    _label(axes[1], "The same storm at three steps", "Hour", "Discharge (m³/s)")
    yield "storms", figure


def routing_section(data: Path) -> Items:
    cases = routing.cases()
    rows = (
        (name, *(f"{100 * float(case[x]):.3f}" for x in ("largest_error", "mean_error")))
        for name, case in cases.items()
    )
    yield "routing", _table("Case | Largest error, % of the peak | Mean error, %", rows)
    figure, axes = _panels(1, 2)
    for ax, name in zip(axes, (next(iter(cases)), "Hayami, 200 km, hourly"), strict=True):
        ax.plot(cases[name]["time"] / 3600, cases[name]["routed"], linewidth=4, label="Routed")
        ax.plot(cases[name]["time"] / 3600, cases[name]["analytic"], color=INK, linewidth=1, label="Exact")
        _label(ax, name, "Hour", "Discharge (m³/s)")
    yield "routing", figure


def climate_section(data: Path) -> Items:
    weather = climate.held_out_weather(data).to_dataframe()
    rows = (
        (name, f"{x.maximum_temperature:.1f}", f"{x.yearly_precipitation:.0f}", f"{x.wettest_day:.1f}")
        for name, x in weather.iterrows()
    )
    yield (
        "adjustment",
        _table("Series | Mean daily maximum, °C | Precipitation, mm a year | Wettest day, mm", rows),
    )
    floods, rows = climate.floods(data), []
    for daily_range in climate.DAILY_RANGES:
        for elevation in climate.ELEVATIONS:
            case = floods.sel(daily_range=daily_range, elevation=elevation)
            past, future = (case["peak"].sel(period=period).values for period in ("past", "future"))
            changes = (
                f"{a:.0f} to {b:.0f} ({100 * (b / a - 1):+.0f} %)" for a, b in zip(past, future, strict=True)
            )
            rows.append((daily_range, elevation, *changes))
    yield "floods", _table("Daily range, K | Elevation, m | 1 % flood, m³/s | 10 % flood | 50 % flood", rows)


SECTIONS = {
    "ungauged": ungauged_section,
    "calibrated": calibrated_section,
    "cold": cold_section,
    "rivers": river_section,
    "lowland": lowland_section,
    "unseen": unseen_section,
    "glacier": glacier_section,
    "freezing": freezing_section,
    "snow": snow_section,
    "permafrost": permafrost_section,
    "storms": storm_section,
    "routing": routing_section,
    "climate": climate_section,
}
