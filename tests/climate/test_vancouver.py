from benchmarks.validation import climate


def test_the_adjustment_holds_in_years_that_it_has_not_seen(data):
    table = climate.held_out_weather(data)
    errors = abs(table - table.sel(series="station", drop=True))
    for name, error in errors.items():
        assert error.sel(series="adjusted") < 0.35 * error.sel(series="model"), name


def test_warming_takes_the_snow_and_raises_the_lowlands_rare_floods(data):
    table = climate.floods(data)
    snow = table["snow"].sel(elevation=1000)
    assert (snow.sel(period="future") < 0.5 * snow.sel(period="past")).all()
    # Higher up, heavier rain and the loss of the snow that it fell on pull against each other.
    assert (table["change"].sel(exceedance=1, elevation=0) > 20).all()
    # The usual flood grows where rain makes it, and shrinks where snowmelt does.
    lowland, mountain = table["change"].sel(exceedance=50, daily_range=7).values
    assert mountain < 0 < lowland
    assert ((table["lower"] < table["peak"]) & (table["peak"] < table["upper"])).all()
