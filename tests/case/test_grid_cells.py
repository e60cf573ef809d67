"""A NetCDF grid that holds classes, or rates on cells that are finer than the mesh."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import net


def write_grid(site, cells, unit):
    """Cells of 20 m, on 1 and 2 January."""
    axes = {"time": pd.date_range("2021-01-01", periods=2)}
    axes |= {"y": np.arange(390.0, 0, -20), "x": np.arange(10.0, 1000, 20)}
    xr.Dataset({"v": (list(axes), cells, {"units": unit})}, axes).to_netcdf(site.folder / "g.nc")
    site.transient("2021-01-01", "2021-01-03", "1 day", head=10)
    return "g.nc"


def test_a_storm_in_a_few_cells_keeps_its_volume(site):
    cells = np.zeros((2, 20, 50))
    cells[0, 3, 7] = 50
    cells[1, 11:13, 30:33] = 20
    rain = write_grid(site, cells, "mm/day")
    site.add("rain", "flux", rate=rain)
    site.settings["rootzone"] = {"precipitation": rain, "reference_et": 0}
    site.plant([630, 1000], crop=["alfalfa"] * 2, soil=["loam"] * 2)
    results = site.run({"mesh.size": 200})
    assert net(results, "rain") == pytest.approx([20, 48])
    assert results.rootzone_budget["precipitation"].sum() == pytest.approx(68)


def test_classes_in_a_grid_are_not_interpolated(site):
    cells = np.ones((2, 20, 50))
    cells[:, :, 25:] = 3
    site.settings["fields"] = {"use": write_grid(site, cells, "-")}
    well = site.table("name,x,y\na,495,200")
    site.add("well", "well", geometry=well, pumping="where(use == 1, 10, 0)")
    assert net(site.run(), "well") == pytest.approx([-10, -10])
