"""Write the invented valley of docs/tutorial.md."""

import numpy as np
import pandas as pd
import pyogrio
import rasterio
import shapely
from common import CASES, squares
from rasterio.warp import transform

HERE, CRS = CASES.parent / "docs" / "tutorial", "EPSG:32610"
ORIGIN, CELL = np.array([560_000, 4_400_000]), 200
random = np.random.default_rng(1)


def write(file, shapes, crs=CRS, **columns):
    def placed(points):
        return np.transpose(transform(CRS, crs, *(points + ORIGIN).T))

    geometry = shapely.to_wkb(shapely.transform(shapes, placed))
    values = [np.array(column, object) for column in columns.values()]
    kind = shapes[0].geom_type
    pyogrio.raw.write(HERE / file, geometry, values, list(columns), geometry_type=kind, crs=crs)


def axis(x):
    return 500 * np.sin(x / 2200)


def write_dem():
    x, y = np.meshgrid(np.arange(-8000, 8000, CELL), np.arange(5000, -5000, -CELL))
    top = 120 + 0.002 * x + 2e-6 * (y - axis(x)) ** 2
    west, north = np.add(ORIGIN, (-8000 - CELL / 2, 5000 + CELL / 2))
    grid = {"crs": CRS, "transform": rasterio.Affine(CELL, 0, west, 0, -CELL, north)}
    with rasterio.open(HERE / "dem.tif", "w", "GTiff", 80, 50, 1, dtype="float32", **grid) as file:
        file.write(top, 1)


def write_maps():
    angle = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    radius = 1 + 0.08 * np.sin(3 * angle) + 0.04 * np.sin(8 * angle + 1)
    basin = shapely.Polygon(np.c_[7000 * np.cos(angle), 3600 * np.sin(angle)] * radius[:, None])
    write("basin.shp", [basin], name=["Willow Valley"])
    x, along = np.linspace(7800, -7800, 80), np.linspace(1, 0, 30)
    creek = np.c_[2500 * along + 200 * np.sin(9 * along), 4200 * along]
    lines = [shapely.LineString(np.c_[x, axis(x)]), shapely.LineString(creek)]
    write("streams.shp", lines, "EPSG:4326", name=["Willow River", "North Creek"])
    land = shapely.intersection(squares(-8000, -5000, 8000, 5000, 16, 10), basin)
    land = land[shapely.area(land) > 0]
    crops = random.choice(["alfalfa", "almonds", "tomatoes", "native vegetation"], len(land))
    low = abs(shapely.get_y(shapely.centroid(land))) < 1000
    write("fields.shp", land, crop=np.where(low, crops, "native vegetation"))


def write_tables():
    dates = pd.date_range("2010-10-01", periods=120, freq="MS")
    season = np.cos((dates.month - 1) * np.pi / 6)
    wetness = np.repeat(random.lognormal(0, 0.3, 10), 12) * random.gamma(4, 1 / 4, 120)
    weather = {"rain [mm/month]": 36 * (1 + season) ** 1.5 * wetness}
    weather["eto [mm/month]"] = 110 - 80 * season
    table = pd.DataFrame(weather, pd.Index(dates, name="date")).round(1)
    table.to_csv(HERE / "weather.csv", lineterminator="\n")
    points = {"wells.csv": {"school": (2600, -900), "ranch": (-3000, 1200)}}
    points["new_well.csv"] = {"packing plant": (3000, -400)}
    for name, places in points.items():
        table = pd.DataFrame(list(places.values()) + ORIGIN, list(places), ["x", "y"])
        table.to_csv(HERE / name, index_label="name", lineterminator="\n")


if __name__ == "__main__":
    write_dem()
    write_maps()
    write_tables()
