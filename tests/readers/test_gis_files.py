"""Zipped layers, a domain's distorted system, and PROJ's use of the network."""

import os
import subprocess
import sys
import zipfile

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from builders import net, write_features, write_raster

from valleyflow import InputError
from valleyflow.readers.features import read_vector
from valleyflow.readers.tables import TableConventions


def zipped(folder, widths, name="a.zip", extras=None):
    """An archive of files by their paths in it. Each holds one box, with the given area."""
    tree = folder / "tree"
    for member, width in widths.items():
        (tree / member).parent.mkdir(parents=True, exist_ok=True)
        box = shapely.to_wkb([shapely.box(0, 0, width, 1)])
        driver = "OpenFileGDB" if member.endswith(".gdb") else None
        options = {"geometry_type": "Polygon", "crs": "EPSG:26910", "driver": driver}
        pyogrio.raw.write(tree / member, box, [], [], **options)
    with zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED) as archive:
        for part in tree.rglob("*"):
            archive.write(part, part.relative_to(tree))
        for member, text in (extras or {}).items():
            archive.writestr(member, text)
    return folder / name


def area(path, layer=None):
    features = read_vector(path, path.name, layer, TableConventions())
    assert features.crs.to_epsg() == 26910
    return pytest.approx(features.geometry[0].area)


@pytest.mark.parametrize("name", ["a.zip", "A {1}!.ZIP"])
@pytest.mark.parametrize(
    "member", ["b.shp", "Shape/b.shp", "x/río alto/b.gpkg", "x/b.geojson", "x/b.gdb", "b.gdb"]
)
def test_the_only_layer_of_an_archive_is_found(tmp_path, member, name):
    extras = {"__MACOSX/Shape/._b.shp": "twin", "about.json": '{"a": 1}', "readme.txt": "text"}
    assert area(zipped(tmp_path, {member: 7}, name, extras)) == 7


def test_one_of_several_layers_must_be_chosen(tmp_path):
    path = zipped(tmp_path, {"top.shp": 1, "2019/b.shp": 2, "2020/b.shp": 3, "2020/c.gpkg": 4})
    with pytest.raises(InputError, match=r"layers '2019/b.shp', '2020/b.shp', 'c', 'top'"):
        area(path)
    with pytest.raises(InputError, match=r"layers '2019/b.shp', '2020/b.shp'\. Choose"):
        area(path, "b")
    chosen = ["top", "2019/b.shp", "2020\\b", "c"]
    assert [area(path, layer) for layer in chosen] == [1, 2, 3, 4]


def test_a_shapefile_at_the_top_comes_before_its_copies(tmp_path):
    path = zipped(tmp_path, {"b.shp": 1, "b.geojson": 2})
    assert [area(path), area(path, "b"), area(path, "b.geojson")] == [1, 1, 2]


def test_bad_archives_are_refused(tmp_path):
    path = zipped(tmp_path, {}, extras={"x/b.gml": "<OGRVRTDataSource></OGRVRTDataSource>"})
    with pytest.raises(InputError, match="refers to data elsewhere"):
        area(path)
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(InputError, match="cannot be read as a zip archive"):
        area(path)


def domain_in(site, crs):
    """Give a case a domain of 1000 m by 400 m on the ground, drawn in `crs`, and return that."""
    transformer = pyproj.Transformer.from_crs(32610, crs, always_xy=True)
    box = shapely.box(600_000, 4_200_000, 601_000, 4_200_400)
    box = shapely.transform(box, transformer.transform, interleaved=False)
    del site.settings["crs"]
    site.settings["mesh"]["domain"] = write_features(site.folder / "d.geojson", box, crs)
    site.add("leak", "general_head", head=10, resistance=100)
    site.add("rain", "flux", rate=0.001)
    return box


@pytest.mark.parametrize("crs", ["EPSG:3857", "EPSG:3395", "EPSG:4087", "ESRI:54008"])
def test_a_distorted_system_gives_way_to_a_utm_zone(site, crs):
    domain_in(site, crs)
    results = site.run()
    assert net(results, "rain") == pytest.approx([400])
    assert results.report["crs"] == "EPSG:32610"
    assert "set crs" in results.report["warnings"][0]


def test_a_true_system_and_a_stated_one_are_kept(site):
    box = domain_in(site, "EPSG:3310")
    assert site.case().mesh()["crs"] == "EPSG:3310"
    assert site.case({"crs": "EPSG:3857"}).mesh()["area"] > 1.5 * box.area


def test_places_with_no_system_stay_in_that_of_the_domain(site):
    box = domain_in(site, "EPSG:3857")
    west, _, _, north = box.bounds
    site.add(
        "pump", "well", geometry=site.table(f"x,y\n{box.centroid.x},{box.centroid.y}"), pumping=9
    )
    top = write_raster(site.folder / "top.tif", np.full((2, 2), 25), west - 9, north + 9, 1000)
    assert net(site.run({"aquifer.top": top}), "pump") == pytest.approx([-9])


def test_proj_stays_off_the_network():
    """Only settings are read, and nothing is transformed."""
    script = (
        "import os, pyproj.network as network; assert network.is_network_enabled();"
        "import valleyflow.case.files; assert not network.is_network_enabled();"
        "assert os.environ['PROJ_NETWORK'] == 'OFF'"
    )
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"PROJ_NETWORK": "ON"}, check=True
    )
