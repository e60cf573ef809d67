"""Where a drain's or well's water comes from."""

import numpy as np
import pytest
import shapely

from valleyflow.postproc.store.gis import read_geojson


def shares(results):
    return results.sources.set_index("source").share


def test_outlet_of_a_recharged_strip(site):
    """Each x gives alike, and its water takes (n b / R) ln(L / x) to arrive."""
    site.settings["layer"][0]["porosity"] = 0.25
    site.add("rain", "flux", rate=0.001)
    site.add("outlet", "fixed_head", geometry=site.east, head=0)
    study = {
        "name": "s",
        "boundary": "outlet",
        "local": site.shapes(shapely.box(700, 0, 1000, 400)),
    }
    results = site.run({"sources": [study], "mesh.size": 20})
    table = results.sources.set_index("source")
    assert list(table.flow) == pytest.approx([120, 280, 0, 0], abs=2)
    assert list(table.time_p50[:2]) == pytest.approx(
        5000 * np.log(1000 / np.array([850, 350])), rel=0.02
    )


def test_drains_fed_from_above_the_side_and_below(site):
    """They take all the water: 100 that falls on them, 60 from the west and 40 from beneath."""
    site.settings["layer"] = [
        {"thickness": 20, "kh": 5, "resistance": 1e4, "porosity": 0.2},
        {"thickness": 20, "kh": 1e-4, "porosity": 0.2},
    ]
    field = site.shapes(shapely.box(500, 0, 1000, 400))
    site.add("drains", "drain", geometry=field, elevation=10, resistance=1000)
    site.add("irrigation", "flux", geometry=field, total=100)
    site.add("west", "flux", geometry=site.west, total=60)
    site.add("deep", "flux", geometry=field, layers=[2], total=40)
    results = site.run(
        {
            "sources": [{"name": "s", "boundary": "drains"}],
            "mesh.refine": [{"geometry": field, "size": 20}],
        }
    )
    assert list(shares(results)) == pytest.approx([0.5, 0.3, 0.2, 0], abs=0.02)


def test_contributing_area_of_a_well_is_its_pumping_over_the_recharge(site):
    site.settings["layer"][0]["porosity"] = 0.25
    well = site.shapes(shapely.Point(400, 200))
    site.add("rain", "flux", rate=0.001)
    site.add("outlet", "fixed_head", geometry=site.east, head=0)
    site.add("well", "well", geometry=well, pumping=80)
    changes = {
        "sources": [{"name": "s", "boundary": "well"}],
        "mesh.size": 20,
        "mesh.refine": [{"geometry": well, "size": 3}],
    }
    results = site.run(changes)
    assert results.sources.flow.sum() == pytest.approx(80)
    area = read_geojson(results.folder / "contributing_areas.geojson").geometry[0]
    assert area.area == pytest.approx(80_000, rel=0.05)
    assert area.contains(shapely.Point(300, 200)) and not area.contains(shapely.Point(700, 200))


def test_what_storage_gives_is_not_called_recharge(site):
    site.settings["layer"][0]["porosity"] = 0.2
    site.transient("2020-01-01", "2030-01-01", "year", head=10, storativity=0.01)
    site.add("rain", "flux", total=25)
    site.add("outlet", "flux", geometry=site.east, total=-100)
    study = {"name": "s", "boundary": "outlet", "local": site.settings["mesh"]["domain"]}
    assert list(shares(site.run({"sources": [study]}))) == pytest.approx(
        [0.25, 0, 0, 0.75], abs=0.02
    )
