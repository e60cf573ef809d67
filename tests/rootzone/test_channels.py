"""Conveyance, from the diversion to the water table. January has 31 days."""

import numpy as np
import pytest
import shapely
from builders import line, net

from valleyflow import InputError


def channel(site, name, **keys):
    site.settings.setdefault("channel", []).append({"name": name, **keys})


def rates(results):
    return results.channel_budget.groupby("channel").first().drop(columns=["start", "end"]) / 31


def test_from_gauged_river_to_field(district):
    river = district.shapes(line((0, 350), (1000, 350)))
    ditch = district.shapes(line((100, 350), (100, 50), (300, 50)))
    channel(district, "river", geometry=river, inflow=5000, outflow=2000)
    channel(
        district,
        "canal",
        geometry=ditch,
        source="river",
        inflow=1000,
        loss_per_length="0.016 /km",
        to="laterals",
    )
    channel(
        district,
        "basin",
        geometry=district.shapes(shapely.box(600, 100, 700, 200)),
        source="canal",
        share=0.1,
        loss=1,
        evaporation_share=0,
    )
    channel(district, "laterals", district="D", loss=0.25)
    results = district.run()
    got = rates(results)
    assert list(
        got.loc["river", ["diverted", "seepage", "evaporation", "outflow"]]
    ) == pytest.approx([1000, 1900, 100, 2000])
    assert list(got.loc["canal", ["diverted", "seepage", "outflow"]]) == pytest.approx(
        [100, 7.6, 892]
    )
    seepage = {"river": 1900, "canal": 7.6, "basin": 100, "laterals": 223 * 0.95}
    assert {name: net(results, name)[0] / 31 for name in seepage} == pytest.approx(seepage)
    assert results.rootzone_budget.surface_water[0] == pytest.approx(31 * 669)
    assert results.rootzone_budget.pumping[0] == pytest.approx(65_000 - 31 * 669)


def test_negative_loss_cuts_the_deliveries_and_says_so(district):
    channel(
        district, "river", geometry=district.west, inflow=1000, outflow={"monthly": [700, 1100] * 6}
    )
    channel(district, "north", source="river", inflow=400, district="d")
    channel(district, "south", source="river", inflow=200)
    results = district.run()
    assert list(rates(results).loc[["north", "south"], "outflow"]) == pytest.approx([200, 100])
    assert net(results, "river") == pytest.approx([0, 0])
    warnings = " ".join(results.report["warnings"])
    assert f"north: {200 * 31 + 400 * 28:,} m3 could not be diverted" in warnings
    assert "river: 2,800 m3 was gauged" in warnings


def test_seepage_beyond_the_domain_does_not_recharge_it(district):
    channel(
        district,
        "canal",
        geometry=district.shapes(line((500, 100), (2500, 100))),
        inflow=800,
        loss=0.5,
        evaporation_share=0,
    )
    results = district.run()
    assert net(results, "canal")[0] / 31 == pytest.approx(100)
    assert rates(results).seepage_outside["canal"] == pytest.approx(300)


@pytest.mark.parametrize(
    ("channels", "words"),
    [
        ([{"inflow": 1, "district": "dd"}], "Did you mean 'd'"),
        ([{"inflow": 1, "to": "canal2"}, {"to": "canal1"}], "loop"),
        ([{"inflow": 1, "source": "canall"}], "no channel 'canall'"),
        ([{"inflow": 1, "loss": 0.1}], "geometry: missing"),
        ([{}], "inflow: missing"),
        ([{"inflow": 1, "name": "leak"}], "another component"),
    ],
)
def test_bad_channels(district, channels, words):
    district.settings["channel"] = [
        {"name": f"canal{n}"} | keys for n, keys in enumerate(channels, 1)
    ]
    with pytest.raises(InputError, match=words):
        district.case().check()


@pytest.mark.parametrize("seed", range(6))
def test_water_is_conserved_from_the_diversion_to_the_water_table(site, seed):
    random = np.random.default_rng(seed)
    dates = np.arange("2018-10", "2021-11", dtype="datetime64[M]").astype("datetime64[D]")
    flows = random.gamma(1, 1, (len(dates), 4)) * [3000, 1500, 800, 0.002]
    rows = [",".join([str(date), *map(str, row)]) for date, row in zip(dates, flows, strict=True)]
    table = site.table("\n".join(["date,head,gauge,wish,rain", *rows]))
    head, gauge, wish, rain = (
        {"series": table, "column": c} for c in ("head", "gauge", "wish", "rain")
    )
    crops = random.choice(["rice", "almonds", "corn", "mixed pasture", "urban", "idle"], (6, 3))
    land_use = ["field,2019,2020,2021", *(",".join([str(n), *row]) for n, row in enumerate(crops))]
    site.settings["rootzone"] = {
        "method": ("daily", "monthly")[seed % 2],
        "land_use": {"file": site.table("\n".join(land_use)), "key": "field"},
        "precipitation": rain,
        "reference_et": {"monthly": list(random.uniform(0.001, 0.007, 12))},
        "vadose": {"thickness": "2 + x / 100"},
    }
    columns = {
        "soil": ["sand", "clay"],
        "district": ["a", "b"],
        "source": ["groundwater", "mixed", "surface"],
    }
    chosen = {name: list(random.permutation(np.resize(of, 6))) for name, of in columns.items()}
    site.plant([*np.sort(random.uniform(0, 1000, 5)), 1000], field=list(range(6)), **chosen)

    def bed():
        return site.shapes(line(random.uniform(0, 400, 2), random.uniform(0, 1300, 2)))

    channel(site, "upper", geometry=bed(), inflow=head, outflow=gauge, to="lower")
    channel(site, "lower", geometry=bed(), loss=random.uniform(0, 0.5))
    channel(site, "a", source="upper", inflow=wish, loss=random.uniform(0, 0.5), district="a")
    channel(
        site, "b", geometry=bed(), source="lower", share=0.6, loss_per_length=1e-4, district="b"
    )
    site.transient("2018-12-11", "2021-08-20", "47 day", 10, steps=2)
    results = site.run()

    land = results.rootzone_budget.sum(numeric_only=True)
    canals = results.channel_budget.groupby("channel").sum(numeric_only=True)
    entering = canals.inflow["upper"] + canals.gain.sum() + land.precipitation
    to_the_air = canals.evaporation.sum() + land.et
    leaving = canals.outflow["lower"] + canals.seepage_outside.sum() + land.unused_supply
    leaving += land.runoff + land.return_flow + land.pond_drainage
    stored = land.storage_change + land.vadose_storage_change - net(results, "storage").sum()
    assert entering - to_the_air - leaving == pytest.approx(stored, abs=1e-5 * entering)
    assert land.surface_water > 0 and land.pumping > 0 and land.recharge > 0


def test_deliveries_add_to_a_given_supply(district):
    channel(district, "canal", inflow=50, district="d")
    keyed = {"series": district.table("date,d\n2021-01-01,100\n2021-02-01,100"), "key": "district"}
    other = keyed | {"series": district.table("date,e\n2021-01-01,100\n2021-02-01,100")}
    for supply, expected in ((100, 150), (keyed, 150), (other, 50)):
        assert district.run({"rootzone.supply": supply}).rootzone_budget.surface_water[
            0
        ] == pytest.approx(31 * expected)
    with pytest.raises(InputError, match="row 3, column 'd' is blank"):
        district.run(
            {
                "rootzone.supply": keyed
                | {"series": district.table("date,d\n2021-01-01,100\n2021-02-01,")}
            }
        )


def test_loss_per_length_sums_over_the_features(district):
    bed = district.shapes([line((0, 9), (100, 9)), line((100, 9), (600, 9))], k=[0, 0.0004])
    channel(district, "canal", geometry=bed, inflow=1000, loss_per_length={"column": "k"})
    assert rates(district.run()).outflow["canal"] == pytest.approx(800)
    with pytest.raises(InputError, match="differs between"):
        district.run({"channel.canal.inflow": {"column": "k"}})


@pytest.mark.parametrize("as_series", [False, True])
def test_steady_run_averages_channels_and_weather_over_the_same_time(district, as_series):
    rain = {"series": district.table("date,r\n2021-01-01,0\n2021-02-01,0"), "column": "r"}
    flow = {"series": district.table("date,q\n2019-01-01,9000\n2021-01-01,100"), "column": "q"}
    channel(district, "canal", inflow=flow if as_series else 100, district="d", loss=0.2)
    results = district.run({"time": None, "rootzone.precipitation": rain})
    assert net(results, "canal") == pytest.approx([19])
    assert list(results.rootzone_budget.surface_water) == pytest.approx([80])
