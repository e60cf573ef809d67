"""Write the invented geometry, land use and weather of cases/sacramento."""

import numpy as np
import pandas as pd
import shapely
from common import CASES, write_features

HERE = CASES / "sacramento"
ORIGIN = np.array([595_000.0, 4_240_000.0])
LENGTH, HALF_WIDTH = 210_000.0, 42_000.0
# Water years 1974 to 1985, as multiples of mean rain. 1976 and 1977 are the drought.
WETNESS = [1.3, 1.0, 0.45, 0.4, 1.45, 0.9, 1.25, 0.75, 1.5, 1.7, 1.05, 0.75]
DAYS = pd.date_range("1973-10-01", "1985-09-30", name="date")
# Canal water in a full year, in metres on the land that the canals serve.
ALLOTMENT = {"rice": 1.95, "tomatoes": 0.6, "corn": 0.6, "alfalfa": 0.9, "grain": 0.1}
random = np.random.default_rng(1977)


def half_width(y):
    lens = np.sin(np.pi * (0.1 + 0.89 * y / LENGTH)) ** 0.6
    return HALF_WIDTH * lens * (1 + 0.05 * np.sin(y / 11_000))


def river_x(y):
    return 1_300 * np.sin(y / 3_300) + 3_000 * np.sin(y / 19_000)


def valley():
    """A lens with a hole in it, where buttes stand."""
    y = np.linspace(0, LENGTH, 71)
    ring = np.r_[np.c_[half_width(y), y], np.c_[-half_width(y), y][::-1]]
    return shapely.Polygon(ring).difference(shapely.Point(17_000, 92_000).buffer(6_500, 4))


def streams():
    y = np.linspace(LENGTH, 0, 301)
    river = np.c_[river_x(y), y]
    yield {"name": "river", "width": 80, "gauge": "river"}, shapely.LineString(river)
    along = np.linspace(0, 1, 50)
    for number, joint in enumerate([42, 60, 85, 104, 128, 140, 178, 215, 232, 258, 275], 1):
        side, (x, y) = (-1) ** number, river[joint]
        source = side * (half_width(y + 16_000) - 100)
        meander = 900 * np.sin(np.pi * along) * np.sin(random.uniform(12, 22) * along + number)
        line = np.c_[source + (x - source) * along, y + 16_000 * (1 - along) ** 1.4 + meander]
        gauge = "east creeks" if side > 0 else "west creeks"
        yield {"name": f"creek {number}", "width": 15, "gauge": gauge}, shapely.LineString(line)


def ground(x, y):
    """The land surface, as case.toml has it."""
    return 6 + 0.00033 * y + 55 * (abs(x) / HALF_WIDTH) ** 2.2


def bypass():
    """It runs south beside the river, and its western side is higher ground."""
    y = np.linspace(62_000, 4_000, 30)
    return shapely.LineString(np.c_[-8_500 + 700 * np.sin(y / 6_000), y]).buffer(2_300, cap_style=2)


def cross_sections():
    """The bypass's three, and their stages from a trickle on its low side to a great flood."""
    names, y = ["upper", "middle", "lower"], np.array([62_000, 33_000, 4_000])
    sections = pd.DataFrame({"name": names, "x": ORIGIN[0] - 8_500, "y": ORIGIN[1] + y})
    flow = np.array([0, 100, 500, 2_000, 8_000])
    rows = sections.assign(low=ground(6_500, y)).merge(pd.DataFrame({"flow [m3/s]": flow}), "cross")
    stage = (rows.low + 0.025 * rows["flow [m3/s]"] ** 0.6).round(2)
    return sections, rows[["name", "flow [m3/s]"]].assign(stage=stage)


def reservoir():
    yield {"name": "afterbay"}, shapely.Point(31_000, 118_000).buffer(2_300, 5)


def watersheds():
    """Hills on either side, with factors in the range of SACFEM2013's Table 6."""
    for number, south in enumerate(np.repeat(np.arange(15_000, 180_000, 45_000), 2), 1):
        y, side = np.linspace(south, south + 45_000, 16), (-1) ** number
        rim, crest = np.c_[side * half_width(y), y], np.c_[side * (half_width(y) + 9_000), y]
        about = {"name": f"watershed {number}", "factor": [0.5, 1, 1, 1.5][number % 4]}
        yield about, shapely.Polygon([*rim, *crest[::-1]])


def cities():
    """Three have the pumping of cities in SACFEM2013's Table 7, and two only a population."""
    rows = [
        ("like Chico", 20_000, 150_000, 4_500, 26_800, None),
        ("like Woodland", -17_000, 45_000, 3_000, 13_921, None),
        ("like Davis", -15_000, 28_000, 2_800, 11_955, None),
        ("north town", -4_000, 192_000, 2_200, None, 14_000),
        ("river town", 6_000, 70_000, 3_500, None, 50_000),
    ]
    for name, x, y, radius, volume, people in rows:
        about = {"name": name, "acre_feet": volume, "population": people}
        yield about, shapely.Point(x, y).buffer(radius, 3)


def land_use(x, y):
    """Rice on the clay of the basins, orchards by the river, range on the terraces."""
    across, chance = abs(x - river_x(y)) / half_width(y), random.random()
    if across > 0.7 or (y > 150_000 and across > 0.12 and random.random() < 0.75):
        return "range", "terrace loam", "unknown"
    if across < 0.12 or y > 150_000:
        return ("almonds" if chance < 0.5 else "walnuts"), "river loam", "groundwater"
    if across < 0.45 and y > 35_000 and chance < 0.85:
        return "rice", "basin clay", "surface"
    crop = ("tomatoes", "corn", "alfalfa", "grain", "range")[int(chance * 5)]
    return crop, "clay loam", ("mixed" if random.random() < 0.65 else "groundwater")


def land(domain):
    centres = shapely.multipoints(random.uniform([-45_000, 0], [45_000, LENGTH], (520, 2)))
    for cell in shapely.get_parts(shapely.voronoi_polygons(centres, extend_to=domain)):
        if (tract := cell.intersection(domain)).area > 0:
            x, y = tract.point_on_surface().coords[0]
            district = (
                "north" if y > 150_000 else "south" if y < 50_000 else ("west", "east")[x > 0]
            )
            use = dict(zip(("crop", "soil", "source"), land_use(x, y), strict=True))
            yield (
                use | {"district": district, "station": "north" if y > 120_000 else "south"},
                tract,
            )


def weather():
    winter = (1 + np.cos(2 * np.pi * (DAYS.day_of_year.to_numpy() - 15) / 365.25)) / 2
    water_year = DAYS.year + (DAYS.month >= 10) - 1974
    storms = (random.random(len(DAYS)) < 0.4 * winter**1.6) * random.gamma(0.8, 1, len(DAYS))
    share = storms / np.bincount(water_year, storms)[water_year] * np.array(WETNESS)[water_year]
    eto = (1.0 + 6.2 * (1 - winter)) * np.where(storms > 0, 0.6, 1)
    columns = {"north [mm/day]": 620 * share, "south [mm/day]": 450 * share, "eto [mm/day]": eto}
    return pd.DataFrame(columns, DAYS).round(1)


def stream_depths(runoff):
    """A regulated river, and creeks that dry up when the rains have passed."""
    depths = {
        "river [m]": 1.6 + 1.1 * runoff**0.8,
        "east creeks [m]": (0.35 * runoff**0.6).where(runoff > 0.08),
        "west creeks [m]": (0.3 * runoff**0.6).where(runoff > 0.7),
    }
    return pd.DataFrame(depths).round(2)


def floods(runoff):
    """The flow past each section of the bypass, blank while dry, and the reservoir's level."""
    spill = (700 * (runoff - 2.5)).where(runoff > 2.5).round()
    level = ground(31_000, 118_000) - 1 + np.sin(2 * np.pi * (runoff.index.month - 2) / 12)
    flows = {"upper": spill, "middle": (1.1 * spill).round(), "lower": (1.2 * spill).round()}
    columns = {f"{name} [m3/s]": flow for name, flow in flows.items()}
    return pd.DataFrame(columns | {"reservoir [m]": np.round(level, 2)})


def deliveries(tracts):
    """Full allotments, cut in the driest years."""
    years = pd.date_range("1973-10-01", periods=len(WETNESS), freq="12MS", name="date")
    cut = np.interp(WETNESS, [0.4, 0.5, 0.8], [0.5, 0.8, 1])
    table = pd.DataFrame([properties | {"area": tract.area} for properties, tract in tracts])
    served = table[table.source.isin(["surface", "mixed"])]
    full = (served.area * served.crop.map(ALLOTMENT)).groupby(served.district).sum()
    volumes = {f"{district} [m3/year]": volume * cut for district, volume in full.items()}
    return pd.DataFrame(volumes, years).round(-5).astype(int)


def main():
    domain = valley()
    tracts, days = list(land(domain)), weather()
    maps = {"valley": [({}, domain)], "streams": streams(), "land": tracts}
    maps |= {"bypass": [({"name": "bypass"}, bypass())], "reservoir": reservoir()}
    maps |= {"watersheds": watersheds(), "cities": cities()}
    for name, features in maps.items():
        write_features(HERE / f"{name}.geojson", features, ORIGIN, "urn:ogc:def:crs:EPSG::26910")
    days.to_csv(HERE / "weather.csv", float_format="%g")
    runoff = days["north [mm/day]"].ewm(halflife=25).mean().resample("MS").mean()
    stream_depths(runoff).to_csv(HERE / "stream_depths.csv")
    floods(runoff).to_csv(HERE / "floods.csv")
    for name, table in zip(("sections", "ratings"), cross_sections(), strict=True):
        table.to_csv(HERE / f"{name}.csv", index=False)
    deliveries(tracts).to_csv(HERE / "deliveries.csv")


if __name__ == "__main__":
    main()
