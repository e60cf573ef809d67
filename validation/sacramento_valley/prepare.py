"""Turn the Sacramento Valley data set into an ordinary valleyflow case.

Usage: prepare.py DATA FOLDER

This only renames, regroups and applies the assumptions of docs/sacramento-valley.md.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import mapping, shape

HERE = Path(__file__).parent
AS_THEY_ARE = (
    "*.tif",
    "basin_outline.geojson",
    "subregions.geojson",
    "stream_bed_points.csv",
    "cimis_davis_monthly.csv",
)

# The reach that each inflow at the valley's rim enters.
RIM_REACHES = {
    "Sacramento River": 55,
    "Clear Creek": 54,
    "Cow Creek": 57,
    "Battle Creek": 65,
    "NF Cottonwood Creek": 59,
    "MF Cottonwood Creek": 60,
    "SF Cottonwood Creek": 62,
    "Paynes and Sevenmile Creek": 67,
    "Antelope Creek Group": 70,
    "Mill Creek": 73,
    "Elder Creek": 72,
    "Thomes Creek": 75,
    "Deer Creek Group": 77,
    "Black Butte Release to Stony Creek": 84,
    "Stony Creek North Fork": 82,
    "Stony Creek South Fork": 83,
    "Big Chico Creek": 80,
    "Butte and Little Chico Creeks": 86,
    "Feather River": 95,
    "Honcut Creek North Fork": 93,
    "Honcut Creek South Fork": 94,
    "Yuba River": 96,
    "Bear River": 98,
    "Cache Creek below Diversion Dam": 105,
    "American River": 102,
    "Putah Creek": 107,
}
# The valley drains to the bay through a reach outside the data set.
DELTA_REACH, BAY_REACH = 109, 110
# Subregions divert from the Sacramento River, but for these.
SOURCES = {5: "Feather River"}

# January to December. Fallow land in Ruud, Harter and Naugle (2003), Table 17.
BARE_SOIL_KC = [0.45, 0.44, 0.51, 0.25, 0, 0, 0, 0, 0, 0, 0.21, 0.37]
# Rice with flooded straw decomposition in C2VSim, in feet and in feet a month.
POND_DEPTH = [0.18, 0.02, 0, 0.04, 0.45, 0.45, 0.42, 0.31, 0.03, 0.13, 0.46, 0.33]
POND_RETURN = [0.09, 0.02, 0, 0.07, 0.27, 0.21, 0.21, 0.17, 0.03, 0.27, 0.12, 0.09]
NATIVE_ROOT_DEPTH = 1.52


def read_features(path: Path) -> pd.DataFrame:
    features = json.loads(path.read_text())["features"]
    return pd.DataFrame([f["properties"] | {"geometry": shape(f["geometry"])} for f in features])


def write_features(path: Path, table: pd.DataFrame) -> None:
    features = [
        {"type": "Feature", "geometry": mapping(row.pop("geometry")), "properties": row}
        for row in table.to_dict("records")
    ]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::26910"}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))


def write_streams(data: Path, folder: Path) -> None:
    reaches = read_features(data / "streams.geojson")
    reaches["to_reach"] = reaches.to_reach.replace(DELTA_REACH, BAY_REACH)
    write_features(folder / "streams.geojson", reaches)
    inflows = pd.read_csv(data / "stream_inflow_monthly_m3_per_s.csv", index_col="month")
    inflows = inflows.rename(columns=RIM_REACHES).reindex(columns=reaches.reach, fill_value=0)
    inflows.to_csv(folder / "rim_inflows.csv")
    rivers = reaches.groupby("name").geometry.agg(shapely.union_all)
    subregions = read_features(data / "subregions.geojson")
    tops = [max(shapely.get_coordinates(g), key=lambda xy: xy[1]) for g in subregions.geometry]
    sources = subregions.subregion.map(lambda number: SOURCES.get(number, "Sacramento River"))
    ties = shapely.shortest_line(rivers[sources].to_numpy(), shapely.points(tops))
    gates = pd.DataFrame(shapely.get_coordinates(ties)[::2], columns=["x", "y"])
    gates.assign(name=subregions.subregion).to_csv(folder / "diversions.csv", index=False)
    ratings = pd.read_csv(data / "stream_ratings.csv").drop(columns="stream_node")
    ratings.to_csv(folder / "ratings.csv", header=["name", "depth [m]", "flow [m3/s]"], index=False)


def write_land(data: Path, folder: Path) -> None:
    cells = read_features(data / "soil_cells.geojson").rename(columns={"cell": "soil"})
    land = cells.assign(district=cells.subregion, source="mixed")
    write_features(folder / "land.geojson", land[["soil", "district", "source", "geometry"]])
    # Limits between the typical conductivities of the groups' textures, in metres a day.
    group = pd.cut(cells.ksat_m_per_d, [0, 0.08, 0.13, 0.4, np.inf], labels=list("DCBA"))
    names = {"ksat_m_per_d": "ksat [m/day]", "ksat_ponded_m_per_d": "ponded_ksat [m/day]"}
    soils = cells.drop(columns=["geometry", "subregion"]).rename(columns=names)
    soils = soils.assign(group=group, initial_water_content=soils.wilting_point)
    soils.to_csv(folder / "soils.csv", index=False)
    # For comparison only: the same soils, draining at most 1 mm a day at field capacity.
    at_capacity = (cells.field_capacity / cells.porosity) ** (3 + 2 / cells.pore_size_index)
    soils["ksat [m/day]"] = np.minimum(cells.ksat_m_per_d, 0.001 / at_capacity)
    soils.to_csv(folder / "soils_tighter.csv", index=False)

    shares = (
        pd.read_csv(data / "land_use_fractions.csv").groupby("cell").mean().drop(columns="year")
    )
    shares.round(5).rename_axis("soil").to_csv(folder / "land_use.csv")
    towns = land[shares.urban[land.soil].to_numpy() > 0.1]
    towns = towns.groupby("subregion").geometry.agg(shapely.union_all).reset_index()
    everywhere = read_features(data / "subregions.geojson")
    write_features(
        folder / "towns.geojson", pd.concat([towns, everywhere]).drop_duplicates("subregion")
    )


def write_crops(data: Path, folder: Path) -> None:
    crops = pd.read_csv(HERE / "crops.csv", index_col="crop")
    months = [str(month) for month in range(1, 13)]
    practice = {"trigger_on": "end", "target_fraction": 0.92, "return_fraction": 0.075}
    properties = crops.drop(columns=[*months, "roots_like", "irrigated_months"])
    properties.assign(**practice).to_csv(folder / "crops.csv")
    roots = pd.read_csv(data / "crop_root_depths.csv", index_col="crop").root_depth_m
    calendars = []
    for name, crop in crops.iterrows():
        ponded = crop.kind == "ponded"
        calendar = {
            "crop": name,
            "month": months,
            "kc": np.maximum(crop[months].astype(float), BARE_SOIL_KC),
            "irrigate": np.isin(months, str(crop.irrigated_months).split()).astype(int),
            "root_depth [m]": roots.get(crop.roots_like, NATIVE_ROOT_DEPTH),
            "pond_depth [ft]": np.multiply(POND_DEPTH, ponded),
            "pond_return [ft/month]": np.multiply(POND_RETURN, ponded),
            "pond_reuse [ft/month]": np.multiply(POND_RETURN, ponded / 2),
        }
        calendars.append(pd.DataFrame(calendar))
    pd.concat(calendars).to_csv(folder / "calendar.csv", index=False)


def write_subregion_series(data: Path, folder: Path) -> None:
    rain = pd.read_csv(data / "precip_monthly_mm.csv", index_col="month")
    rain.rename(columns=lambda name: name.removeprefix("subregion_")).to_csv(folder / "rain.csv")
    wanted = {
        "water_use": ("ag_surface_deliveries", "urban_pumping"),
        "groundwater": ("boundary_inflow", "other_recharge"),
    }
    for name, columns in wanted.items():
        budget = pd.read_csv(data / f"c2vsimfg_{name}_budget_monthly_m3.csv")
        for column in columns:
            budget.pivot(index="month", columns="subregion", values=column).to_csv(
                folder / f"{column}.csv"
            )
    subregions = read_features(data / "subregions.geojson")
    edge = read_features(data / "basin_outline.geojson").geometry[0].exterior
    rim = subregions.assign(
        geometry=shapely.intersection(edge, shapely.buffer(subregions.geometry, 1))
    )
    rim = rim[shapely.length(rim.geometry) > 0]
    write_features(folder / "rim.geojson", rim)
    # Subregion 4 does not reach the rim. Its inflow, 0.02% of the whole, is left out.
    inflows = pd.read_csv(folder / "boundary_inflow.csv", index_col="month")
    inflows[rim.subregion.astype(str)].to_csv(folder / "boundary_inflow.csv")


def write_observations(data: Path, folder: Path) -> None:
    names = {"well": "name", "depth_m": "depth [m]", "head_m": "head [m]"}
    for source, target in (("observation_wells", "wells"), ("observed_heads", "measured_heads")):
        table = pd.read_csv(data / f"{source}.csv").rename(columns=names)
        table.to_csv(folder / f"{target}.csv", index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    data, folder = arguments.data, arguments.folder
    if not (data / "basin_outline.geojson").is_file():
        parser.error(f"{data} does not hold the Sacramento Valley data set")
    folder.mkdir(parents=True, exist_ok=True)
    for path in [HERE / "case.toml", *(p for pattern in AS_THEY_ARE for p in data.glob(pattern))]:
        shutil.copyfile(path, folder / path.name)
    for write in (
        write_streams,
        write_land,
        write_crops,
        write_subregion_series,
        write_observations,
    ):
        write(data, folder)
    print(f"The case is in {folder}. To run it: valleyflow run {folder}")


if __name__ == "__main__":
    main()
