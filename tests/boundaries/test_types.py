"""Each flux law at a known head, and exact volumes on meshes that do not follow the features."""

import numpy as np
import pytest
import shapely
from builders import heads, line, net

from valleyflow import InputError

POND = shapely.Polygon(
    [(113, 57), (391, 88), (342, 297), (151, 233)], [[(200, 150), (230, 150), (210, 190)]]
)
CREEK = line((37, 21), (412, 333), (777, 111))


@pytest.fixture
def held(site):
    """The head is 10 everywhere, so each law's flow can be worked out by hand."""
    site.add("held", "fixed_head", head=10)
    return site


@pytest.mark.parametrize(
    ("kind", "keys", "per_area"),
    [
        ("flux", {"rate": 0.003}, 0.003),
        ("general_head", {"head": 12, "resistance": 4}, 0.5),
        ("general_head", {"head": 7, "conductance": 0.1}, -0.3),
        ("drain", {"elevation": 9, "resistance": 4}, -0.25),
        ("drain", {"elevation": 11, "resistance": 4}, 0),
        ("river", {"stage": 14, "resistance": 4}, 1),
        ("river", {"stage": 14, "bed": 13, "resistance": 4}, 0.25),
        ("river", {"stage": 8, "bed": 7, "resistance": 4, "infiltration_resistance": 40}, -0.5),
        ("river", {"stage": 12, "bed": 7, "resistance": 4, "infiltration_resistance": 40}, 0.05),
        ("river", {"stage": np.nan, "bed": 7, "resistance": 4}, 0),
        ("river", {"stage": 12, "bed": 13, "resistance": 4}, 0),
        ("wadi", {"stage": 14, "bed": 13, "resistance": 4}, 0.25),
        ("wadi", {"stage": np.nan, "bed": 7, "resistance": 4}, -0.75),
        ("wadi", {"stage": 5, "bed": 7, "resistance": 4}, -0.75),
        ("wadi", {"stage": 11, "bed": 13, "resistance": 4}, 0),
        ("evapotranspiration", {"rate": 0.004, "surface": 9, "extinction_depth": 2}, -0.004),
        ("evapotranspiration", {"rate": 0.004, "surface": 10.5, "extinction_depth": 2}, -0.003),
        ("evapotranspiration", {"rate": 0.004, "surface": 13, "extinction_depth": 2}, 0),
    ],
)
def test_law_on_a_polygon(held, kind, keys, per_area):
    held.add("law", kind, geometry=held.shapes(POND), **keys)
    assert net(held.run(), "law") == pytest.approx([per_area * POND.area], rel=1e-9)


def test_lines_and_points(held):
    points = held.shapes([shapely.Point(333, 123), shapely.Point(777, 321)], c=[2, 5])
    creek = held.shapes(CREEK, width=[3])
    held.add("creek", "river", geometry=creek, stage=11, width={"column": "width"}, resistance=2)
    held.add("ditch", "drain", geometry=creek, elevation=8, conductance=0.1)
    held.add("front", "flux", geometry=creek, rate=0.2)
    held.add("spread", "flux", geometry=creek, total=77)
    held.add("springs", "drain", geometry=points, elevation=9, conductance={"column": "c"})
    held.add("wells", "well", geometry=points, pumping="1 L/s")
    results = held.run()
    per_length = {"creek": 1.5, "ditch": -0.2, "front": 0.2}
    expected = {k: v * CREEK.length for k, v in per_length.items()} | {
        "spread": 77,
        "springs": -7,
        "wells": -172.8,
    }
    assert {name: net(results, name)[0] for name in expected} == pytest.approx(expected, rel=1e-9)


def test_rate_by_zones_is_exact(held):
    rate = {"file": held.shapes(POND, rate=[0.01]), "column": "rate", "default": 0.001}
    held.add("rain", "flux", rate=rate)
    held.add("creek", "flux", geometry=held.shapes(CREEK), rate=rate)
    results = held.run()
    assert net(results, "rain") == pytest.approx([400 + 0.009 * POND.area], rel=1e-9)
    inside = CREEK.intersection(POND).length
    assert net(results, "creek") == pytest.approx([0.001 * CREEK.length + 0.009 * inside], rel=1e-9)


def test_line_on_the_border_of_two_zones_counts_once(held):
    zones = held.shapes([shapely.box(0, 0, 300, 400), shapely.box(300, 0, 1000, 400)], q=[2, 2])
    held.add(
        "border",
        "flux",
        geometry=held.shapes(line((300, 0), (300, 400))),
        rate={"file": zones, "column": "q"},
    )
    assert net(held.run(), "border") == pytest.approx([800])


def test_volumes_are_exact_where_the_mesh_simplifies_the_outline(held):
    turn = np.linspace(0, 2 * np.pi, 900, endpoint=False)
    ragged = shapely.Polygon(
        (500 + 15 * np.sin(70 * turn))[:, None] * np.c_[np.cos(turn), np.sin(turn)]
    )
    half = shapely.box(0, -600, 600, 600)
    held.add("all", "flux", rate=1)
    held.add("half", "flux", geometry=held.shapes(half), rate=1)
    held.add("shore", "flux", geometry=held.shapes(ragged.exterior), rate=1)
    results = held.run({"mesh": {"domain": held.shapes(ragged), "size": 150}})
    assert results.report["nodes"] < 400
    expected = {"all": ragged.area, "half": ragged.intersection(half).area, "shore": ragged.length}
    assert {name: net(results, name)[0] for name in expected} == pytest.approx(expected, rel=1e-7)


def test_line_just_outside_the_outline_counts_but_one_that_leaves_does_not(held):
    held.add("beside", "flux", geometry=held.shapes(line((-0.3, -100), (-0.2, 500))), rate=1)
    held.add("leaving", "flux", geometry=held.shapes(line((900, 200), (1300, 200))), rate=1)
    results = held.run()
    assert net(results, "beside") == pytest.approx([400])
    assert net(results, "leaving") == pytest.approx([100])
    assert any("leaving: 300 m" in warning for warning in results.report["warnings"])


def test_well_outside_is_named(held):
    wells = held.table("name,x,y\ninner,100,100\nstray,5000,100")
    held.add("wells", "well", geometry=wells, pumping=10)
    results = held.run()
    assert net(results, "wells") == pytest.approx([-10])
    assert any("'stray'" in warning for warning in results.report["warnings"])


@pytest.mark.parametrize(("kind", "dry_flow"), [("river", 0), ("wadi", -0.75)])
def test_partly_dry_step_weights_both_laws(held, kind, dry_flow):
    stage = held.table("date,stage\n2020-01-01,12\n2020-01-03,\n2020-01-10,14\n2020-01-11,14")
    held.add(
        "pond",
        kind,
        geometry=held.shapes(POND),
        bed=7,
        resistance=4,
        stage={"series": stage, "column": "stage"},
    )
    held.transient("2020-01-01", "2020-01-11", "10 day", 10)
    assert net(held.run(), "pond") == pytest.approx([(2 * 0.5 + 7 * dry_flow + 1) * POND.area])


def test_exclude_removes_a_boundary_where_and_while_others_are_wet(held):
    stage = {"series": held.table("date,s\n2020-01-01,12\n2020-01-02,"), "column": "s"}
    held.add("pond", "river", geometry=held.shapes(POND), stage=stage, resistance=4)
    held.add(
        "canal",
        "river",
        geometry=held.shapes(line((500, 50), (900, 350))),
        stage=11,
        width=2,
        resistance=4,
    )
    held.add("rain", "flux", rate=1, exclude=["pond", "canal"])
    held.add("creek", "flux", geometry=held.shapes(CREEK), rate=1, exclude=["pond"])
    held.transient("2020-01-01", "2020-01-03", "day", 10)
    results = held.run()
    assert net(results, "rain") == pytest.approx([399_000 - POND.area, 399_000])
    assert net(results, "creek") == pytest.approx([CREEK.difference(POND).length, CREEK.length])


@pytest.mark.parametrize(
    ("keys", "shares"),
    [
        ({"layers": [1, 3]}, [0.5, 0, 0.5]),
        ({"layers": [3, 1], "shares": [0.8, 0.2]}, [0.2, 0, 0.8]),
        ({"screen_top": 5, "screen_bottom": -15}, [25 / 95, 20 / 95, 50 / 95]),
        ({"layers": [2, 3], "screen_top": "top", "screen_bottom": -12}, [0, 0.5, 0.5]),
        ({"layers": {"column": "layer"}}, [0, 1, 0]),
    ],
)
def test_split_of_a_well_over_layers(site, keys, shares):
    site.settings["layer"] = [
        {"thickness": b, "kh": k, "kv": 1} for b, k in ((20, 5), (10, 2), (30, 10))
    ]
    site.add("well", "well", geometry=site.table("x,y,layer\n321,123,2"), pumping=100, **keys)
    for layer in (1, 2, 3):
        site.add(f"held {layer}", "fixed_head", layers=[layer], head=10)
    results = site.run()
    assert [net(results, f"held {k}")[0] / 100 for k in (1, 2, 3)] == pytest.approx(
        shares, abs=1e-9
    )


def test_boundary_formula_uses_each_layers_own_properties(site):
    site.settings["layer"] = [
        {"thickness": 20, "kh": 5, "kv": 1},
        {"thickness": 10, "kh": 2, "kv": 1},
    ]
    site.add("held", "fixed_head", layers=[1, 2], head=10)
    site.add(
        "side",
        "general_head",
        geometry=site.west,
        layers=[1, 2],
        head=11,
        conductance="kh * thickness / 100",
    )
    assert net(site.run(), "side") == pytest.approx([400 * 1.2])


def test_fixed_heads_that_meet_share_no_node(site):
    site.add("rain", "flux", rate=0.001)
    site.add("west", "fixed_head", geometry=site.west, head=3)
    site.add("south", "fixed_head", geometry=site.shapes(line((0, 0), (1000, 0))), head=5)
    site.observe([(0, 0)])
    results = site.run()
    assert heads(results)[0] == pytest.approx([3])
    assert net(results, "west") + net(results, "south") == pytest.approx([-400])


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        ("drain", {"elevation": 1}, "either resistance or conductance"),
        ("flux", {"rate": 1, "total": 1}, "either rate or total"),
        ("drain", {"elevation": 1, "resistance": 0}, "must be above 0"),
        ("flux", {"rate": 1, "layers": [4]}, "no layer 4"),
        ("flux", {"rate": 1, "shares": [0.5, 0.5]}, "2 entries for 1 layers"),
        ("flux", {"rate": 1, "screen_top": 90, "screen_bottom": 60}, "not depths"),
        ("flux", {"rate": 1, "exclude": ["hold"]}, "Did you mean 'held'"),
        ("wadi", {"stage": 1, "resistance": 1}, "bed: missing"),
    ],
)
def test_bad_boundary(held, kind, keys, words):
    held.add("bad", kind, **keys)
    with pytest.raises(InputError, match=words):
        held.case().check()


def test_width_that_follows_the_stage_keeps_its_volume(held):
    table = held.table("date,s,w\n2020-01-01,15,20\n2020-01-03,,0\n2020-01-09,11,4")
    stage, width = ({"series": table, "column": column} for column in "sw")
    held.add("creek", "river", geometry=held.shapes(CREEK), stage=stage, width=width, resistance=10)
    held.transient("2020-01-01", "2020-01-11", "10 day", 10)
    assert net(held.run(), "creek") == pytest.approx([(2 * 20 * 5 + 2 * 4) / 10 * CREEK.length])


def test_exclusion_follows_time_within_a_step_and_counts_overlaps_once(held):
    table = held.table("date,s,r\n2020-01-01,12,1\n2020-01-06,,0")
    ponds = [POND, shapely.box(300, 20, 500, 200)]
    stage, rate = ({"series": table, "column": column} for column in "sr")
    held.add("ponds", "river", geometry=held.shapes(ponds), stage=stage, resistance=4)
    held.add("again", "river", geometry=held.shapes(POND), stage=stage, resistance=4)
    held.add("rain", "flux", rate=rate, exclude=["ponds", "again"])
    held.transient("2020-01-01", "2020-01-11", "10 day", 10)
    assert net(held.run(), "rain") == pytest.approx([5 * (400_000 - shapely.union_all(ponds).area)])


def test_river_that_is_never_wet_is_reported(held):
    held.add("creek", "river", stage=2, bed=95, resistance=1)
    assert held.case().check() == [
        "boundary.creek is never wet: its stage is always blank or below its bed."
    ]


def test_a_steady_start_may_be_under_the_stresses_of_one_season(site):
    site.add("lake", "general_head", head={"monthly": [12, 12, 18] * 4}, resistance=10)
    site.transient("2021-01-01", "2021-04-01", "month", "steady")
    march = {"time.steady_during": ["2021-03-01", "2021-04-01"]}
    for changes, head in (({}, (59 * 12 + 31 * 18) / 90), (march, 18)):
        with site.run(changes).heads as data:
            assert data.initial_head_layer_1.values == pytest.approx(head)
    with pytest.raises(InputError, match="steady_during: needs two dates in order"):
        site.run(march | {"time.end": "2021-03-15"})


def test_columns_that_look_meant_but_are_not_used_are_reported(site):
    site.settings["layer"] = [{"thickness": 10, "kh": 5, "kv": 1}] * 2
    site.add("west", "fixed_head", geometry=site.west, head=10)
    wells = site.table("name,x,y,layer,treshold,rate L/s\nw,500,200,2,5,0.5")
    site.add("wells", "well", geometry=wells, pumping={"column": "rate"})
    results = site.run({"observations.wells": wells})
    assert net(results, "wells") == pytest.approx(-43.2)
    first, second = results.report["warnings"]
    assert 'layers = { column = "layer" }' in first
    assert "Did you mean 'threshold'?" in second
