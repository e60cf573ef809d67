"""Time valleyflow and MODFLOW 6 on the same model, and compare their heads.

Usage: against_modflow.py SCRATCH [VARIANT ...] [--months 120] [--tune] [--no-report] [--one-core]

`mf6` is taken from the PATH. Both programs run as whole processes, with the mesh already made and
a head tolerance of 0.1 mm, and both write heads and budgets for every month. With --tune, MODFLOW
first tries each of several solver settings on the first year, and keeps the fastest. Without, it
takes the one that was fastest when this was last done. valleyflow runs before and after MODFLOW,
and its time is the mean. With --one-core it is also timed on a single core.
"""

import argparse
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
import rasterio
import shapely
from common import Cost, make_valley, report_of, timed, valleyflow, warm_up
from make_big_valley import X0, Y0, write_features

TOLERANCE = 1e-4
VARIANTS = [
    "base",
    "steady",
    "1-layer",
    "3-layer",
    "12-layer",
    "contrast",
    "convertible",
    "processes",
]
PROCESSES = """
[[boundary]]
name = "clay"
type = "interbeds"
layers = [2, 3, 4]
thickness = "15 * depth_factor"
elastic_ss = 1e-5
inelastic_ss = 4e-4
preconsolidation_margin = 1
bed_thickness = 3
kv = 5e-6

[[boundary]]
name = "lake"
type = "lake"
geometry = "lake.geojson"
bed = "top - 6"
resistance = 200
initial_stage = "top - 3"
inflow = "40000 * depth"
evaporation = 0.004
outlet_level = "top - 2"
outlet_width = 10

[[boundary]]
name = "bores"
type = "multi_aquifer_well"
geometry = "bores.csv"
layers = [1, 2, 3, 4]
radius = 0.25
pumping = "-3e6 * pumping"

[[barrier]]
name = "fault"
geometry = "fault.geojson"
resistance = 5000
"""


class Settings(NamedTuple):
    """MODFLOW's inner iterations, the relaxation of its ILU(0), and the theta of its damping."""

    inner: int
    relaxation: float
    damping: float | None = None


# More fill than ILU(0) is many times slower. The first of each list was the fastest.
CONFINED = [(50, 0.99), (500, 0.99), (500, 0.97), (20, 0.99), (50, 0.997), (500, 0.0)]
STEADY = [CONFINED[1], CONFINED[0], *CONFINED[2:]]
NEWTON = [*((inner, 0.99, 0.97) for inner in (50, 20, 10, 200)), (20, 0.99, 0.9), (20, 0.99, None)]


def candidates(variant: str) -> list[Settings]:
    return [
        Settings(*each) for each in {"steady": STEADY, "convertible": NEWTON}.get(variant, CONFINED)
    ]


def layer(thickness: float, kh: str, top: bool, kv: str = "kh / 500") -> str:
    storage = "storativity = 0.12" if top else "ss = 6.5e-5"
    keys = f'thickness = "{thickness} * depth_factor"\nkh = "{kh}"\nkv = "{kv}"'
    return f"[[layer]]\n{keys}\n{storage}\n\n"


def with_layers(text: str, layers: list[str], pumped: list[int]) -> str:
    above, below = text[: text.index("[[layer]]")], text[text.index("[[boundary]]") :]
    return above + "".join(layers) + below.replace("[2, 3, 4]", str(pumped))


def stretch_raster(case: Path, number: int) -> str:
    """A layer's conductivity with its pattern stretched to span 0.001 to 1000 m/day."""
    with rasterio.open(case / f"kh{number}.tif") as source:
        profile, decades = source.profile, np.log10(source.read(1))
    with rasterio.open(case / f"wide{number}.tif", "w", **profile) as target:
        target.write(10 ** (6 * (decades - decades.min()) / np.ptp(decades) - 3), 1)
    return f"wide{number}.tif"


def write_process_features(case: Path) -> None:
    """A lake of 12 km2, a fault across the valley, and 200 wells."""
    lake = shapely.Point(X0 + 14_000, Y0 + 100_000).buffer(2_000)
    fault = shapely.LineString([(X0 - 40_000, Y0 + 140_000), (X0 + 40_000, Y0 + 170_000)])
    for name, shape in (("lake", lake), ("fault", fault)):
        write_features(case / f"{name}.geojson", [({}, shape.__geo_interface__)])
    corners = [X0 - 18_000, Y0 + 30_000], [X0 + 18_000, Y0 + 220_000]
    wells = np.random.default_rng(0).uniform(*corners, (200, 2))
    np.savetxt(case / "bores.csv", wells, "%.1f", ",", header="x,y", comments="")


def write_variant(case: Path, variant: str) -> None:
    text = (case / "case.toml").read_text()
    if variant == "steady":
        text = re.sub(r"\[time\].*?\n\n", "", text, flags=re.DOTALL)
    elif variant.endswith("-layer"):
        count = int(variant.removesuffix("-layer"))
        layers = [layer(575 / count, f"kh{k % 7 + 1}.tif", k == 0) for k in range(count)]
        text = with_layers(text, layers, [2, 3, 4][: max(count - 1, 0)] or [1])
    elif variant == "convertible":
        text = text.replace("storativity = 0.12", 'type = "convertible"\nsy = 0.12\nss = 6.5e-5')
    elif variant == "processes":
        write_process_features(case)
        text += PROCESSES
    elif variant == "contrast":
        layers = [
            layer(b, stretch_raster(case, k), k == 1)
            for k, b in enumerate([25, 40, 50, 60, 80, 120], 1)
        ]
        layers.insert(4, layer(20, "0.001", top=False, kv="0.00001"))
        text = with_layers(text, layers, [2, 3, 4])
    (case / "case.toml").write_text(text)


def set_solver(folder: Path, settings: Settings) -> None:
    """Only the head tolerance binds MODFLOW. valleyflow must also close its budget."""
    inner, relaxation, theta = settings
    method = "BICGSTAB" if "BICGSTAB" in (folder / "model.ims").read_text() else "CG"
    damping = (
        (
            f"UNDER_RELAXATION DBD\nUNDER_RELAXATION_THETA {theta}\n"
            "UNDER_RELAXATION_KAPPA 0.0001\nUNDER_RELAXATION_GAMMA 0\n"
        )
        if theta
        else ""
    )
    (folder / "model.ims").write_text(
        f"BEGIN NONLINEAR\nOUTER_DVCLOSE {TOLERANCE}\nOUTER_MAXIMUM 2000\n"
        f"{damping}END NONLINEAR\n"
        f"BEGIN LINEAR\nINNER_MAXIMUM {inner}\nINNER_DVCLOSE {TOLERANCE}\nINNER_RCLOSE 1e9\n"
        f"LINEAR_ACCELERATION {method}\nRELAXATION_FACTOR {relaxation}\nEND LINEAR\n"
    )


def tune(case: Path, folder: Path, variant: str) -> Settings:
    """A setting is given up once it has taken longer than the best so far."""
    first_year = [] if variant == "steady" else ["--set=time.end=1970-10-01"]
    valleyflow("export", case, "--to", "modflow6", "--out", folder, *first_year)
    seconds: dict[Settings, float] = {}
    for settings in candidates(variant):
        set_solver(folder, settings)
        try:
            best = min(seconds.values(), default=1e6)
            seconds[settings] = timed("mf6", folder=folder, limit=best).seconds
            print(f"    MODFLOW with {settings}: {seconds[settings]:.1f} s", flush=True)
        except subprocess.CalledProcessError:
            print(f"    MODFLOW with {settings}: slower, or no convergence", flush=True)
    shutil.rmtree(folder)
    return min(seconds, key=seconds.__getitem__)


def our_heads(results: Path) -> Iterator[np.ndarray]:
    layers = report_of(results)["layers"]
    with netCDF4.Dataset(results / "heads.nc") as file:
        file.set_auto_mask(False)
        for record in range(len(file["time"])):
            yield np.array([file[f"head_layer_{k}"][record] for k in range(1, layers + 1)])


def modflow_heads(folder: Path, nodes: int, layers: int) -> np.ndarray:
    record = np.dtype([("header", "V52"), ("head", "<f8", nodes)])
    return np.memmap(folder / "model.hds", record, "r")["head"].reshape(-1, layers, nodes)


def differences(ours: Iterator[np.ndarray], theirs: Iterator[np.ndarray]) -> str:
    errors = (a - b for a, b in zip(ours, theirs, strict=True))
    squares, largest = np.array([(np.mean(e**2), np.abs(e).max()) for e in errors]).T
    return f"{np.sqrt(squares.mean()):.2g} m rms, {largest.max():.2g} m at most"


def compare(scratch: Path, variant: str, options: argparse.Namespace) -> None:
    case = make_valley(scratch / "valley", options.months)
    results, tight, modflow = case / "results", scratch / "tight", scratch / "modflow6"
    write_variant(case, variant)
    valleyflow("mesh", case)
    warm_up(case, scratch)
    print(f"{variant}:", flush=True)
    settings = tune(case, modflow, variant) if options.tune else candidates(variant)[0]
    valleyflow("export", case, "--to", "modflow6", "--out", modflow)
    set_solver(modflow, settings)

    run = "run", case, f"--set=report={str(options.page).lower()}"
    before = valleyflow(*run)
    theirs = timed("mf6", folder=modflow)
    if options.one_core:
        alone = valleyflow(*run, cores=1)
        print(f"    on one core {alone}; {theirs.seconds / alone.seconds:.1f} times faster")
    after = valleyflow(*run)
    ours = Cost((before.seconds + after.seconds) / 2, max(before.gigabytes, after.gigabytes))
    tighter = f"--set=solver.head_tolerance={TOLERANCE / 100}", "--set=round_heads=false"
    valleyflow("run", case, "--out", tight, "--set=report=false", *tighter)
    report = report_of(results)
    nodes, layers, steps = report["nodes"], report["layers"], report["steps"]
    size = (results / "heads.nc").stat().st_size
    exact, peer = our_heads(tight), iter(modflow_heads(modflow, nodes, layers))
    print(
        f"    {nodes:,} nodes, {layers} layers, {report['cycles'] / steps:.1f} cycles a step",
        f"valleyflow {ours}; MODFLOW 6 {theirs}; {theirs.seconds / ours.seconds:.1f} times faster",
        f"of which the report took {report['timings'].get('report', 0):.1f} s",
        f"against a tolerance 100 times tighter: {differences(our_heads(results), exact)}",
        f"against MODFLOW 6: {differences(our_heads(results), peer)}",
        f"the budget closes to {report['balance_error']:.0e}",
        f"heads.nc has {size / (nodes * layers * report['periods']):.2f} bytes for each head",
        sep="\n    ",
        flush=True,
    )
    shutil.rmtree(tight)
    shutil.rmtree(modflow)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path, help="a folder with some gigabytes free")
    parser.add_argument("variants", nargs="*", help=f"from {', '.join(VARIANTS)}")
    parser.add_argument("--months", type=int, default=120)
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--no-report", dest="page", action="store_false")
    parser.add_argument("--one-core", action="store_true")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.variants) - set(VARIANTS):
        parser.error(f"there is no variant {unknown.pop()}")
    if not shutil.which("mf6"):
        sys.exit("This needs MODFLOW 6 as mf6 on the PATH.")
    for variant in arguments.variants or ["base"]:
        compare(arguments.scratch.absolute(), variant, arguments)


if __name__ == "__main__":
    main()
