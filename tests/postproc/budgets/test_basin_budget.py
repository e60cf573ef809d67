"""The budget of the whole basin, against flows that are worked out by hand."""

import pytest
import shapely
from builders import line


def entries(results, zone="basin"):
    rows = results.basin_budget.query("zone == @zone")
    rows = rows.assign(net=rows.inflow - rows.outflow)
    return rows.groupby(["part", "component", "counterpart"]).net.sum().to_dict()


@pytest.fixture
def drained(site):
    """All 400 of the rain leaves by tiles in the west, beside a creek that does not leak."""
    site.add("rain", "flux", rate=0.001)
    tiles = site.shapes(shapely.box(100, 100, 200, 300))
    site.add("tiles", "drain", geometry=tiles, elevation=12, resistance=10, to="creek")
    bed = {"bed": "11 - x / 500", "width": 2, "roughness": 0.03, "resistance": 1e15}
    site.add("creek", "stream", geometry=site.shapes(line((0, 50), (1000, 50))), inflow=50, **bed)
    return site


def test_a_drains_water_leaves_the_aquifer_and_enters_the_stream(drained):
    results = drained.run()
    assert [results.streamflow.drainage[0], results.streamflow.outflow[0]] == pytest.approx(
        [400, 450]
    )
    assert {key: net for key, net in entries(results).items() if abs(net) > 1e-6} == pytest.approx(
        {
            ("aquifer", "rain", "outside"): 400,
            ("aquifer", "tiles", "streams"): -400,
            ("streams", "tiles", "aquifer"): 400,
            ("streams", "inflow", "outside"): 50,
            ("streams", "outflow", "outside"): -450,
        },
        rel=1e-5,
    )


def test_a_zone_passes_water_on_in_its_streams_and_gets_it_in_its_aquifer(drained):
    west = drained.shapes(shapely.box(0, 0, 300, 400), name=["west"])
    found = entries(drained.run({"zones": [{"name": "z", "geometry": west}]}), "west")
    assert found["streams", "other zones", "other zones"] == pytest.approx(-450, rel=1e-5)
    assert found["aquifer", "other zones", "other zones"] == pytest.approx(280, rel=1e-5)


def test_a_drain_with_nowhere_to_go_leaves_the_basin(drained):
    found = entries(drained.run({"boundary.tiles.to": None}))
    assert found["aquifer", "tiles", "outside"] == pytest.approx(-400)


def test_the_land_is_booked_by_water_year(district):
    """January and February fall in different water years here."""
    results = district.run({"rootzone.supply": 800, "water_year_start": 2})
    rows = results.basin_budget.query("part == 'land' and water_year == 2021")
    depths = dict(zip(rows.component, (rows.inflow - rows.outflow) / 400, strict=True))
    assert depths == pytest.approx(
        {
            "surface water": 62,
            "rootzone pumping": 100.5,
            "soil": 20 - 32.5,
            "evapotranspiration": -150,
        }
    )


def test_the_report_draws_it(drained):
    page = (drained.run({"report": True}).folder / "report.html").read_text("utf-8")
    assert "basin_budget.csv has each year and zone" in page
