"""From an outline to a case that runs, and meshes of a given size."""

import subprocess
import sys

import numpy as np
import pyogrio
import pytest
import shapely
from builders import line, net, write_features, write_raster

from valleyflow import Case, InputError
from valleyflow.cli.starter import start_case

BASIN = shapely.box(600_000, 4_300_000, 610_000, 4_306_000)


def shapefile(path, geometry, crs):
    """Write one geometry as a shapefile, and return its path."""
    kind = geometry.geom_type
    pyogrio.raw.write(path, shapely.to_wkb([geometry]), [], [], geometry_type=kind, crs=crs)
    return path


def test_init_makes_a_case_that_runs_anywhere(tmp_path):
    source = tmp_path / "gis {0}"  # The braces must not be taken for a field of the template.
    source.mkdir()
    domain = shapefile(source / "basin.shp", BASIN, "EPSG:26910")
    creek = line((-121.87, 38.86), (-121.70, 38.87))
    write_features(source / "creek.geojson", creek)
    slope = 300 + 10 * np.arange(12.0) * np.ones((8, 1))
    write_raster(source / "dem.tif", slope, 599_000, 4_307_000, 1000, "EPSG:26910")
    options = [
        "--domain",
        domain,
        "--streams",
        source / "creek.geojson",
        "--dem",
        source / "dem.tif",
    ]
    command = [sys.executable, "-m", "valleyflow", "init", tmp_path / "new", *options]
    subprocess.run([*command, "--dem-unit", "ft"], check=True)
    assert subprocess.run(command).returncode == 2
    source.rename(tmp_path / "gone")
    results = Case.load(tmp_path / "new").with_changes({"report": False}).run()
    assert 3_000 < results.report["nodes"] < 20_000
    assert net(results, "recharge") == pytest.approx(60e6 * 0.1 / 365.25)
    assert net(results, "streams") < 0
    with results.heads as data:
        assert data.top.values.min() == pytest.approx(305 * 0.3048)


@pytest.mark.parametrize(
    ("crs", "complaint"),
    [(None, "names no coordinate system"), ("EPSG:4326", "says that it is in degrees")],
)
@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_missing_or_impossible_system_is_named_and_can_be_given(tmp_path, crs, complaint):
    sources = {"domain": shapefile(tmp_path / "basin.shp", BASIN, crs)}
    with pytest.raises(InputError, match=f"basin.shp {complaint}.*--crs"):
        start_case(tmp_path / "new", sources, None, "m")
    assert not (tmp_path / "new").exists()
    start_case(tmp_path / "new", sources, "EPSG:26910", "m")
    assert Case.load(tmp_path / "new").mesh()["area"] == pytest.approx(60e6)


def test_degrees_that_claim_to_be_metres_are_refused(tmp_path):
    shapefile(tmp_path / "a.shp", shapely.box(-122, 38, -121, 39), "EPSG:26910")
    with pytest.raises(InputError, match=r"a.shp says that it is in NAD83 / UTM.*crs ="):
        Case({"mesh": {"domain": "a.shp", "size": 1000}}, tmp_path).mesh()


def test_init_replaces_web_mercator_with_a_utm_zone(tmp_path):
    domain = shapefile(
        tmp_path / "a.shp", shapely.box(-13.5e6, 4.7e6, -13.49e6, 4.71e6), "EPSG:3857"
    )
    start_case(tmp_path, {"domain": domain}, None, "m")
    assert Case.load(tmp_path).settings["crs"] == "EPSG:32610"


@pytest.mark.parametrize(("nodes", "size"), [(500, 50), (4000, None)])
def test_a_mesh_can_aim_at_a_number_of_nodes(site, nodes, size):
    refine = [{"geometry": site.shapes(line((0, 50), (700, 300))), "size": 10}]
    report = site.case({"mesh.nodes": nodes, "mesh.size": size, "mesh.refine": refine}).mesh()
    assert report["nodes"] == pytest.approx(nodes, rel=0.05)
