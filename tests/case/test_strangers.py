"""What a case cannot do, and the sizes that it cannot ask for."""

import json
import socket
import sys

import pytest
import shapely
from builders import write_features

from valleyflow import InputError, Results


@pytest.fixture
def case(site):
    site.add("west", "fixed_head", geometry=site.west, head=10)
    return site


@pytest.fixture
def address():
    """That of a server of the test's own, which must get no connection."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        yield f"http://127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("form", ["{}/a", "/vsicurl/{}/a", "//127.0.0.1/share/a"])
@pytest.mark.parametrize(("key", "suffix"), [("mesh.domain", ".geojson"), ("aquifer.top", ".tif")])
def test_a_path_cannot_be_an_address(case, address, form, key, suffix):
    with pytest.raises(InputError, match="not on this machine"):
        case.run({key: form.format(address) + suffix})


def test_a_file_cannot_point_to_an_address(case, address):
    source = f"/vsicurl/{address}/a"
    layer = f"<OGRVRTLayer name='a'><SrcDataSource>{source}.json</SrcDataSource></OGRVRTLayer>"
    band = f"<SimpleSource><SourceFilename>{source}.tif</SourceFilename></SimpleSource>"
    band = f"<VRTRasterBand band='1'>{band}</VRTRasterBand>"
    files = {
        "mesh.domain": f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>",
        "aquifer.top": f"<VRTDataset rasterXSize='2' rasterYSize='2'>{band}</VRTDataset>",
    }
    for (key, content), name in zip(files.items(), ("a.shp", "a.tif"), strict=True):
        (case.folder / name).write_text(content)
        with pytest.raises(InputError, match="refers to data elsewhere"):
            case.run({key: name})


def test_a_coordinate_system_is_never_downloaded(case, address):
    path = case.folder / case.settings["mesh"]["domain"]
    link = {"properties": {"href": f"{address}/crs"}, "type": "link"}
    path.write_text(json.dumps(json.loads(path.read_text()) | {"crs": link}))
    assert case.run().report["completed"]


def test_reading_leaves_no_file_behind(case):
    import pyogrio

    box = shapely.to_wkb([shapely.box(0, 0, 1000, 400)])
    pyogrio.raw.write(case.folder / "a.gml", box, [], [], geometry_type="Polygon", crs="EPSG:3857")
    (case.folder / "a.xsd").unlink()
    before = set(case.folder.iterdir())
    case.case({"mesh.domain": "a.gml"}).check()
    assert set(case.folder.iterdir()) == before


@pytest.mark.parametrize(
    "formula", ["__import__('os').getcwd()", "x.__class__", "(lambda: 1)()", "[1][0]"]
)
def test_a_formula_is_not_code(case, formula):
    with pytest.raises(InputError, match=r"aquifer\.top"):
        case.run({"aquifer.top": formula})


@pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")
def test_links_do_not_lead_results_elsewhere(case, tmp_path_factory):
    elsewhere, out = tmp_path_factory.mktemp("elsewhere"), case.folder / "results"
    out.symlink_to(elsewhere)
    with pytest.raises(InputError, match="is a link"):
        case.run()
    out.unlink()
    case.run()
    (out / "budget.csv").unlink()
    (out / "budget.csv").symlink_to(elsewhere / "victim")
    report = json.loads((out / "run.json").read_text())
    (case.folder / "mine.txt").write_text("mine")
    (out / "run.json").write_text(json.dumps(report | {"files": [*report["files"], "../mine.txt"]}))
    case.run()
    (case.folder / "modflow6").mkdir()
    (case.folder / "modflow6" / "arrays").symlink_to(elsewhere)
    with pytest.raises(InputError, match="is a link"):
        case.case().export("modflow6")
    assert list(elsewhere.iterdir()) == []
    assert (case.folder / "mine.txt").exists()


def doubling(count):
    return {f"f{n}": f"f{n + 1} + f{n + 1}" for n in range(count)} | {f"f{count}": 1}


def chain(count):
    return {f"f{n}": f"f{n + 1}" for n in range(count)} | {f"f{count}": 1}


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"mesh.size": 0.01}, r"about 4,618,802,154 nodes"),
        ({"mesh.size": 1e-200}, "under a millimetre"),
        ({"mesh.nodes": 10**9}, "the limit is 5,000,000"),
        ({"time": {"start": "1000-01-01", "end": "9000-01-01", "period": "hour"}}, "the limit is"),
        ({"particles": [{"name": "p", "count": 10**9}]}, "10000000"),
        ({"aquifer.top": "1+" * 2000 + "1"}, "over 2,000 characters"),
        ({"fields": doubling(60)}, "over 10,000 operations"),
        ({"fields": chain(400), "aquifer.top": "f0"}, "nested too deep"),
        ({"layer": [{"thickness": 1, "kh": 1}] * 51}, "at most 50"),
    ],
)
def test_limits(case, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        case.case(changes).check()


def test_a_point_with_hardly_any_growth_is_refused_too(case):
    point = write_features(case.folder / "p.geojson", shapely.Point(500, 200))
    with pytest.raises(InputError, match="nodes, and the limit"):
        case.case({"mesh.growth": 1e-5, "mesh.refine": [{"geometry": point, "size": 0.01}]}).check()


def test_a_newer_format_is_refused(case):
    report = case.run().folder / "run.json"
    report.write_text(json.dumps(json.loads(report.read_text()) | {"format": 2}))
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        Results(case.folder)
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        case.run({"format": 2})
