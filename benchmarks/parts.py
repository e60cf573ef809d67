"""Time the parts of valleyflow at SACFEM2013's size. All inputs are invented.

Usage: parts.py SCRATCH [PART ...]
"""

import argparse
import json
import shutil
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from common import HERE, make_valley, report_of, valleyflow, warm_up

from valleyflow import Case
from valleyflow.mesh.domain import clip
from valleyflow.mesh.overlay import Overlay
from valleyflow.mesh.storage import read_mesh
from valleyflow.rootzone.surface import build_surface
from valleyflow.runs.reading import read_case
from valleyflow.runs.run import check
from valleyflow.simulation.build import read_first_stages


def meshed_valley(scratch: Path, months: int) -> Path:
    case = make_valley(scratch / "valley", months)
    valleyflow("mesh", case)
    return case


def meshing(scratch: Path) -> None:
    case = make_valley(scratch / "valley", 12)
    shutil.rmtree(case / "results", ignore_errors=True)
    cost = valleyflow("mesh", case)
    nodes = json.loads((case / "results" / "mesh.json").read_text())["nodes"]
    print(f"valleyflow mesh, {nodes:,} nodes, with its picture: {cost}")
    shutil.rmtree(case / "results")
    cost = valleyflow("check", case)
    print(f"valleyflow check, which meshes and reads all the input: {cost}")


def cache(scratch: Path) -> None:
    warm_up(make_valley(scratch / "valley", 12), scratch)
    for months in (12, 492):
        case = meshed_valley(scratch, months)
        cost = valleyflow("run", case, "--set=report=false")
        error = report_of(case / "results")["balance_error"]
        print(f"{months} months: {cost}; the budget closes to {error:.0e}")
    (case / "results" / "heads.nc").unlink()


def scaling(scratch: Path) -> None:
    warm_up(make_valley(scratch / "valley", 12), scratch)
    for coarsen, months in ((6, 240), (1, 48), (0.163, 24)):
        case = make_valley(scratch / f"valley-{coarsen}", months, coarsen)
        cost, report = valleyflow("run", case), report_of(case / "results")
        unknowns, timings = report["nodes"] * report["layers"], report["timings"]
        each = (timings["solve"] + timings["write"]) / (unknowns * months)
        print(
            f"{report['nodes']:,} nodes, {months} months: {1e9 * each:.0f} ns for each unknown and "
            f"step, {report['cycles'] / months:.1f} cycles a step; with meshing, {cost}"
        )
        shutil.rmtree(case)


def random_fields(domain: shapely.Geometry, count: int) -> np.ndarray:
    """Polygons that tile the domain, as the fields of a land-use survey do."""
    low, high = np.reshape(domain.bounds, (2, 2))
    points = np.random.default_rng(1).uniform(low, high, (3 * count, 2))
    centres = shapely.multipoints(points[shapely.contains_xy(domain, points)][:count])
    return shapely.get_parts(shapely.voronoi_polygons(centres, extend_to=domain))


def overlay(scratch: Path) -> None:
    case = meshed_valley(scratch, 12)
    mesh = read_mesh(case / "results" / "mesh.msh", "mesh.msh")
    domain = shapely.from_geojson((case / "domain.geojson").read_text()).geoms[0]
    fields = random_fields(domain, 100_000)
    start = time.perf_counter()
    laid = Overlay(mesh, domain)
    shares = laid.shares(clip(domain, fields, 2), 2)
    print(
        f"overlay of {len(fields):,} fields, {shares.nnz:,} records: "
        f"{time.perf_counter() - start:.1f} s; "
        f"their area is off by {abs(shares.sum() / domain.area - 1):.0e}"
    )


def write_land(case: Path, count: int) -> dict:
    """8 crops on 25 soils under 5 stations, with 41 years of daily weather."""
    random, example = np.random.default_rng(2), HERE.parent / "cases" / "sacramento"
    crops = pd.read_csv(example / "crops.csv").crop
    soils = pd.read_csv(example / "soils.csv").sample(25, replace=True, random_state=1)
    soils["ksat [mm/day]"] *= random.lognormal(0, 0.5, 25)
    soils.assign(soil=range(25)).to_csv(case / "soils.csv", index=False)
    days = pd.date_range("1969-10-01", "2010-09-30", name="date")
    winter = (1 + np.cos(2 * np.pi * (days.day_of_year.to_numpy() - 15) / 365.25)) / 2
    rain = (random.random((5, len(days))) < 0.4 * winter**1.6) * random.gamma(
        0.8, 11, (5, len(days))
    )
    pd.DataFrame(rain.T, days).assign(eto=7.2 - 6.2 * winter).round(1).to_csv(case / "weather.csv")
    content = json.loads((case / "domain.geojson").read_text())
    fields = random_fields(shapely.geometry.shape(content["features"][0]["geometry"]), count)
    columns = {"crop": crops, "soil": range(25), "station": range(5), "district": range(20)}
    land = pd.DataFrame(
        {name: random.choice(list(of), len(fields)) for name, of in columns.items()}
    )
    content["features"] = [
        {"type": "Feature", "properties": row, "geometry": json.loads(shape)}
        for row, shape in zip(land.to_dict("records"), shapely.to_geojson(fields), strict=True)
    ]
    (case / "land.geojson").write_text(json.dumps(content))
    return {
        "land": "land.geojson",
        "crops": example / "crops.csv",
        "calendar": example / "calendar.csv",
        "soils": "soils.csv",
        "precipitation": {"series": "weather.csv", "key": "station", "unit": "mm/day"},
        "reference_et": {"series": "weather.csv", "column": "eto", "unit": "mm/day"},
        "supply": "200 MCM/year",
    }


def root_zone(scratch: Path) -> None:
    folder = meshed_valley(scratch, 492)
    case = Case.load(folder).with_changes({"rootzone": write_land(folder, 42_000)})
    model = check(case.settings, case.folder).model
    edges, zone = model.schedule.edges, model.root_zone
    zone.stresses(edges[12], edges[13])  # Compiles the kernel.
    start = time.perf_counter()
    for month in range(492):
        zone.stresses(edges[month], edges[month + 1])
    print(
        f"root zone, {len(zone.balance.root_zone.columns):,} columns, "
        f"{zone.recharged.volume.nnz:,} area records, "
        f"41 years, summed to nodes by month: {time.perf_counter() - start:.1f} s"
    )


def monthly(scratch: Path) -> None:
    """Rain is scaled by a map, so that no two fields are alike."""
    folder = make_valley(scratch / "monthly", 360)
    land = write_land(folder, 10_000) | {
        "method": "monthly",
        "precipitation": "rain * depth_factor",
    }
    rain = {"series": "weather.csv", "key": "station", "unit": "mm/day"}
    case = Case.load(folder).with_changes({"rootzone": land, "fields.rain": rain})
    start = time.perf_counter()

    def build(files):
        schedule, values, basin, saved = read_first_stages(files, [])
        return build_surface(values, basin, schedule, saved).root_zone.balance()

    fields = read_case(case.settings, folder, build)
    for year in fields.root_zone.years_over(*fields.span):
        for month in pairwise(year.forcing.edges):
            year.budget(*month)
    middle = time.perf_counter()
    case.demand()
    print(
        f"monthly root zone, {len(fields.root_zone.columns):,} units, 30 years: read and solved in "
        f"{middle - start:.1f} s; with all of demand's files, {time.perf_counter() - middle:.1f} s"
    )


def particles(scratch: Path) -> None:
    case = meshed_valley(scratch, 12)
    group = '{name="all", count=100000, depth=0.5, flow="mean", max_time="100 year"}'
    small = ["--set=mesh.size=8000", "--set=mesh.refine=[]", "--out", scratch / "warm"]
    valleyflow("run", case, f"--set=particles=[{group}]", *small)
    without = valleyflow("run", case)
    tracked = valleyflow("run", case, f"--set=particles=[{group}]")
    print(
        f"100,000 particles for 100 years add {tracked.seconds - without.seconds:.1f} s: {tracked}"
    )
    print(f"    their fates: {report_of(case / 'results')['fates']['all']}")


PARTS = {
    part.__name__: part
    for part in (meshing, overlay, root_zone, monthly, particles, cache, scaling)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path, help="a folder with some gigabytes free")
    parser.add_argument("parts", nargs="*", help=f"from {', '.join(PARTS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.scratch.absolute())


if __name__ == "__main__":
    main()
