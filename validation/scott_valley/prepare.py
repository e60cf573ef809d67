"""Turn the Scott Valley data set into an ordinary valleyflow case.

Usage: prepare.py DATA FOLDER

This only renames, regroups and applies the assumptions of docs/scott-valley.md.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import rasterio
import rasterio.features
import shapely
from shapely.geometry import shape

HERE = Path(__file__).parent
AS_THEY_ARE = (
    "model_outline.geojson",
    "streams.geojson",
    "stream_bed_points.csv",
    "drain_area.geojson",
    "climate_daily.csv",
    "layer2_bottom_m.tif",
    "layer1_initial_head_m.tif",
    "layer2_initial_head_m.tif",
)
# The segment that each inflow enters.
INFLOWS = {
    "scott_river": 1,
    "sugar": 2,
    "miners": 6,
    "french": 7,
    "etna": 11,
    "johnson": 15,
    "crystal": 16,
    "patterson": 18,
    "kidder": 21,
    "moffett": 24,
    "mill": 27,
    "shackleford": 28,
}
# The subwatersheds by number, with the segment near whose head each diverts.
DISTRICTS = {
    1: ("Scott", 3),
    2: ("French", 8),
    3: ("Etna", 11),
    4: ("Patterson", 18),
    5: ("Kidder", 21),
    6: ("Moffett", 24),
    7: ("Mill", 27),
    8: ("Shackleford", 28),
}
OUTLET = 30
METHODS = ("flood", "wheel_line", "center_pivot")
# Land that has no well is watered only while the creeks usually run.
DITCH_ONLY, LAST_DITCH_MONTH = " from ditch", 7
WILTING_POINT, PORE_SIZE_INDEX = 0.1, 0.2
# Field capacity is taken to be where drainage has slowed to this many metres a day.
DRAINAGE_AT_CAPACITY = 1e-4
CURVE_NUMBERS = {"alfalfa": 58, "grain": 72, "pasture": 61, "native": 61, "urban_barren": 85}


def read_features(path: Path) -> pd.DataFrame:
    about, _, geometry, columns = pyogrio.raw.read(path)
    table = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)))
    return table.assign(geometry=shapely.from_wkb(geometry))


def write_features(path: Path, table: pd.DataFrame) -> None:
    names = list(table.columns.drop("geometry"))
    path.unlink(missing_ok=True)
    columns = [table[name].to_numpy() for name in names]
    geometry = shapely.to_wkb(table.geometry.to_numpy())
    pyogrio.raw.write(path, geometry, columns, names, crs="EPSG:26910", geometry_type="Unknown")


def write_aquifer(data: Path, folder: Path) -> None:
    """The hills are blanked, so that they do not lift the land along the valley's edge."""
    with rasterio.open(data / "layer1_k_zone.tif") as raster:
        zone, transform = raster.read(1, masked=True), raster.transform
    cells = rasterio.features.shapes(zone.data, ~zone.mask, transform=transform)
    pieces = pd.DataFrame([(int(n), shape(p)) for p, n in cells], columns=["zone", "geometry"])
    zones = pieces.groupby("zone").geometry.agg(shapely.union_all).reset_index()
    write_features(folder / "zones.gpkg", zones.merge(pd.read_csv(data / "aquifer_zones.csv")))
    with (
        rasterio.open(data / "land_surface_m.tif") as source,
        rasterio.open(folder / "land_surface_m.tif", "w", **source.profile) as target,
    ):
        target.write(np.where(zone.mask, source.nodata, source.read(1)), 1)


def write_inflows(data: Path, folder: Path) -> None:
    streams = read_features(data / "streams.geojson").set_index("segment")
    inflows = pd.read_csv(data / "stream_inflow_daily_m3_per_d.csv", index_col="date")
    inflows = inflows.rename(columns=INFLOWS).reindex(columns=streams.index, fill_value=0)
    inflows.to_csv(folder / "inflows.csv")
    names, segments = zip(*DISTRICTS.values(), strict=True)
    points = shapely.line_interpolate_point(streams.geometry[list(segments)].to_numpy(), 200)
    diversions = pd.DataFrame(shapely.get_coordinates(points), columns=["x", "y"])
    diversions.assign(name=names, district=names).to_csv(folder / "diversions.csv", index=False)
    x, y = streams.geometry[OUTLET].coords[-1]
    pd.DataFrame({"name": ["Fort Jones"], "x": x, "y": y}).to_csv(
        folder / "gauges.csv", index=False
    )

    front = pd.read_csv(data / "mountain_front_points.csv").groupby("catchment")[["x", "y"]]
    rows = [(f"catchment_{n}", shapely.multipoints(points.to_numpy())) for n, points in front]
    write_features(folder / "mountain_front.gpkg", pd.DataFrame(rows, columns=["name", "geometry"]))
    shutil.copyfile(data / "mountain_front_recharge_monthly_m3.csv", folder / "mountain_front.csv")


def write_land(data: Path, folder: Path) -> None:
    """Each field is its own soil. Its crop in a year names the way in which it is watered."""
    fields = read_features(data / "fields.gpkg").set_index("field")
    pumped = fields.water_source.isin(["groundwater", "unknown", "dry", "subirrigated"])
    land = pd.DataFrame(
        {
            "name": fields.index,
            "soil": fields.index,
            "district": fields.subwatershed.map(lambda number: DISTRICTS[number][0]),
            "source": fields.water_source.mask(pumped, "groundwater"),
            "well": fields.well.fillna(""),
            "geometry": fields.geometry,
        }
    )
    write_features(folder / "fields.gpkg", land)

    crops = pd.read_csv(data / "crops.csv", index_col="code")
    codes = pd.read_csv(data / "land_use_by_year.csv", index_col="field").loc[fields.index]
    method = fields.irrigation.where(fields.irrigation.isin(METHODS), "wheel_line")
    dry = fields.water_source.isin(["dry", "subirrigated"]) | (fields.irrigation == "none")
    ditch_only = fields.water_source == "surface"
    for year, code in codes.items():
        converted = fields.pivot_since.between(1, int(year))
        watering = method.mask(converted, "center_pivot")
        watering = " " + watering.mask(ditch_only, watering + DITCH_ONLY).mask(dry, "dry")
        codes[year] = code.map(crops.land_use) + watering.where(code.map(crops.irrigated), "")
    codes.rename_axis("name").to_csv(folder / "land_use.csv")

    available, ksat = fields.awc.clip(lower=0.01), fields.max_infiltration_m_per_d.clip(lower=0.01)
    capacity = WILTING_POINT + available
    soils = {
        "wilting_point": WILTING_POINT,
        "field_capacity": capacity,
        "porosity": capacity * (ksat / DRAINAGE_AT_CAPACITY) ** (1 / (3 + 2 / PORE_SIZE_INDEX)),
        "initial_water_content": WILTING_POINT + available * fields.initial_fill,
        "ksat": ksat,
        "pore_size_index": PORE_SIZE_INDEX,
    }
    pd.DataFrame(soils).rename_axis("soil").to_csv(folder / "soils.csv", float_format="%.5g")


def write_crops(data: Path, folder: Path) -> None:
    """An efficiency under 1 is water that percolates, and one over 1 is deficit irrigation."""
    daily = pd.read_csv(data / "kc_daily.csv", index_col="date", parse_dates=True)
    kc, days = daily.groupby(daily.index.month).mean(), pd.date_range("2001-01-01", "2001-12-31")
    crops, calendars = [], []
    for crop in pd.read_csv(data / "crops.csv").fillna("").itertuples():
        in_season = pd.Series(days.strftime("%m-%d")).between(crop.season_start, crop.season_end)
        calendar = {
            "kc": (kc[crop.land_use] * crop.kc_mult).round(3),
            "root_depth": max(crop.root_depth_m, 0.1),
            "irrigate": (in_season.groupby(days.month).mean() > 0.5).astype(int),
        }
        for method in (*METHODS, "dry") if crop.irrigated else ("",):
            name = f"{crop.land_use} {method}".strip()
            efficiency = getattr(crop, f"eff_{method}", 1)
            row = {
                "crop": name,
                "kind": "crop" if method in METHODS else "native",
                "curve_number": CURVE_NUMBERS.get(crop.land_use, 98),
                "min_perc_fraction": round(max(1 - efficiency, 0), 3),
                "irrigated_fraction": round(min(1 / efficiency, 1), 3),
            }
            crops.append(row)
            calendars.append(pd.DataFrame(calendar).rename_axis("month").assign(crop=name))
            if method in METHODS:
                crops.append(row | {"crop": name + DITCH_ONLY})
                season = calendar["irrigate"] * (kc.index <= LAST_DITCH_MONTH)
                calendars.append(calendars[-1].assign(crop=name + DITCH_ONLY, irrigate=season))
    pd.DataFrame(crops).to_csv(folder / "crops.csv", index=False)
    pd.concat(calendars).to_csv(folder / "calendar.csv")


def write_wells(data: Path, folder: Path) -> None:
    for name in ("irrigation_wells.csv", "observation_wells.csv"):
        wells = pd.read_csv(data / name).rename(columns={"well": "name"})
        wells[["name", "x", "y", "layer"]].to_csv(folder / name, index=False)
    heads = pd.read_csv(data / "observed_heads.csv").rename(
        columns={"well": "name", "head_m": "head"}
    )
    heads[["name", "date", "head"]].to_csv(folder / "measured_heads.csv", index=False)
    gauge = pd.read_csv(data / "gauge_fort_jones_daily.csv")
    flows = {"name": "Fort Jones", "date": gauge.date, "flow [m3/s]": gauge.flow_m3_per_s}
    pd.DataFrame(flows).to_csv(folder / "measured_flows.csv", index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    data, folder = arguments.data, arguments.folder
    if not (data / "model_outline.geojson").is_file():
        parser.error(f"{data} does not hold the Scott Valley data set")
    if folder.resolve() == data.resolve():
        parser.error("the case would replace some of the data. Choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path in [
        HERE / "case.toml",
        HERE / "parameters.csv",
        *(data / name for name in AS_THEY_ARE),
    ]:
        shutil.copyfile(path, folder / path.name)
    for write in (write_aquifer, write_inflows, write_land, write_crops, write_wells):
        write(data, folder)
    print(f"The case is in {folder}. To run it: valleyflow run {folder}")


if __name__ == "__main__":
    main()
