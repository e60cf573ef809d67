"""Exported results, opened by VTK and GDAL. The head is 10 - x / 100, and moves water east."""

import numpy as np
import pyogrio
import pytest
import pyvista
import rasterio
import shapely

from valleyflow import InputError


@pytest.fixture
def results(site):
    site.settings["layer"][0]["porosity"] = 0.25
    site.add("west", "fixed_head", geometry=site.west, head={"monthly": [20, 10] * 6})
    site.add("east", "fixed_head", geometry=site.east, head=0)
    site.transient("2021-01-01", "2021-03-01", "month", 0, storativity=0)
    zones = {"name": "z", "geometry": site.shapes(shapely.box(0, 0, 300, 400), name=["a"])}
    group = {
        "name": "g",
        "geometry": site.table("name,x,y\np,100,100\np,100,300"),
        "flow": "mean",
        "depth": 0.5,
    }
    return site.run({"crs": "EPSG:26910", "zones": [zones], "particles": [group]})


def test_paraview(results):
    folder = results.export("paraview")
    reader = pyvista.get_reader(folder / "heads.pvd")
    assert reader.time_values == [31, 59]
    reader.set_active_time_value(31)
    grid = reader.read()[0]
    assert set(grid.celltypes) == {pyvista.CellType.WEDGE}
    assert grid["head"] == pytest.approx(20 - grid.points[:, 0] / 50, abs=1e-4)
    paths = pyvista.read(folder / "pathlines.vtp")
    assert paths.n_lines == 2
    assert paths.compute_cell_sizes()["Length"] == pytest.approx([900, 900])


def test_geopackage(results):
    path = results.export("geopackage") / "results.gpkg"
    assert set(pyogrio.list_layers(path)[:, 0]) == {"contours", "zones", "endpoints", "pathlines"}
    about, _, shapes, (_, head, _) = pyogrio.raw.read(path, layer="contours")
    assert about["crs"] == "EPSG:26910"
    inner = (head > 0) & (head < 10)
    assert shapely.bounds(shapely.from_wkb(shapes[inner]))[:, 0] == pytest.approx(
        1000 - 100 * head[inner], abs=0.01
    )
    paths = shapely.from_wkb(pyogrio.raw.read(path, layer="pathlines")[2])
    assert shapely.length(paths) == pytest.approx([900, 900]) and shapely.has_z(paths).all()


def test_geotiff(results):
    with rasterio.open(
        results.export("geotiff", date="2021-01-15", cell_size=30) / "heads.tif"
    ) as file:
        assert file.crs.to_epsg() == 26910
        assert next(file.sample([(315, 195)]))[0] == pytest.approx(20 - 315 / 50, abs=1e-4)
        assert np.isnan(next(file.sample([(1010, 195)]))[0])
    with pytest.raises(InputError, match="too small"):
        results.export("geotiff", cell_size=0.001)
