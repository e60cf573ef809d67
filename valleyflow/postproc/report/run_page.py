"""Write the report.html of a run: one page on what it found, which needs no other file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.common.calendar import instants
from valleyflow.common.units import YEAR
from valleyflow.mesh.case_mesh import CaseMesh
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.report import charts, html
from valleyflow.postproc.report.maps import DIVERGING, MapPlotter
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.gis import read_boundaries
from valleyflow.postproc.store.snapshots import HeadsReader
from valleyflow.postproc.store.spreadsheet import read_result_table
from valleyflow.postproc.store.stages import read_profiles
from valleyflow.postproc.store.ugrid import PUMPING, RECHARGE
from valleyflow.readers.crs import CoordinateFrame


def write_page(folder: Path, run: dict[str, Any], meshed: CaseMesh, frame: CoordinateFrame) -> None:
    """Write report.html from the result files in a folder.

    `run` is the content of run.json.
    """
    page = RunPage(folder, run, meshed.mesh, frame)
    sections = {
        "Summary": page.summary(),
        "Water budget": page.budget(),
        "The whole basin": page.basin(),
        "Heads": page.head_maps(),
        "Observation wells": page.observation_wells(),
        "Thresholds": page.thresholds(),
        "Subsidence": page.subsidence(),
        "Recharge and pumping": page.recharge_and_pumping(),
        "Streams": page.streams(),
        "Lakes": page.lakes(),
        "Where the water goes": page.flow_paths(),
        "Mesh": page.mesh(meshed.report),
    }
    html.write_document(folder / layout.PAGE, run["title"] or "Groundwater model", sections)


class RunPage:
    """The sections of a run's report. Each yields pieces of HTML, or none if it has nothing to say.

    Tables give volumes as yearly means if the run lasts two years or more, as totals if it is
    shorter, and as rates if it is steady. They are divided by `years_averaged` and `volume_scale`,
    and labelled with `volume_unit` and `time_basis`. `year` is a year in the case's time unit.
    """

    def __init__(
        self, folder: Path, run: dict[str, Any], mesh: TriangleMesh, frame: CoordinateFrame
    ) -> None:
        self.folder = folder
        self.run = run
        self.heads = HeadsReader(folder / layout.HEADS)
        self.maps = MapPlotter(mesh, frame, read_boundaries(folder / layout.BOUNDARIES))
        self.length_unit = run["units"]["length"]
        self.time_unit = run["units"]["time"]
        self.flow_unit = f"{self.length_unit}³/{self.time_unit}"
        self.year = YEAR / run["time_unit"]
        self.years_averaged = 1.0
        self.time_basis = f"per {self.time_unit}"
        if run["start"]:
            years = float(instants(run["end"]) - instants(run["start"])) / YEAR
            self.years_averaged = years if years >= 2 else 1.0
            self.time_basis = "a year" if years >= 2 else "in all"
        inflow = sum(total["inflow"] for total in run["totals"].values())
        in_millions = inflow > 1e8 * self.years_averaged
        self.volume_scale = 1e6 if in_millions else 1
        self.volume_unit = f"million {self.length_unit}³" if in_millions else f"{self.length_unit}³"

    def summary(self) -> Iterator[str]:
        """Yield the run's size, balance error, change in storage, fit and warnings."""
        run = self.run
        when = f"from {run['start']} to {run['end']}" if run["start"] else "in the steady state"
        layers = "layers" if run["layers"] > 1 else "layer"
        yield html.paragraph(
            f"Flow {when}, in {run['layers']} {layers} of {run['nodes']:,} nodes, "
            f"by valleyflow {run['versions']['valleyflow']}. "
            f"Inflow and outflow differ by at most {run['balance_error']:.0e} of the flow."
        )
        if run["start"]:
            stores = [run["totals"][name] for name in run["storage_components"]]
            gain = sum(each["outflow"] - each["inflow"] for each in stores)
            size = abs(gain) / self.volume_scale
            change = f"{'gained' if gain >= 0 else 'lost'} {html.format_number(size, size)}"
            yield html.paragraph(f"The aquifer {change} {self.volume_unit} of storage.")
        if fit := run.get("fit"):
            unit = self.length_unit
            yield html.paragraph(
                f"Against {fit['measurements']:,} measured heads, the root mean square error is "
                f"{fit['rmse']:.3g} {unit} and the bias {fit['bias']:+.3g} {unit}."
            )
        yield html.warnings_list(run["warnings"])

    def budget(self) -> Iterator[str]:
        """Yield the aquifer's budget, for the whole run, by water year and by zone."""
        caption = "Flow into and out of the aquifer. Inflow from storage is water that it released"
        yield self._in_and_out_table("budget.csv", ["component"], caption)
        years = self._read("budget_by_year.csv")
        if len(years):
            years[["net", "cumulative_net"]] /= self.volume_scale
            caption = "Net flows by water year. The first and last may be part years."
            stores = self.run["storage_components"]
            yield html.figure(charts.plot_budget_by_year(years, stores, self.volume_unit), caption)
        keys = ["zoning", "zone", "component"]
        yield self._in_and_out_table("zone_budget.csv", keys, "Flows by zone")

    def basin(self) -> Iterator[str]:
        """Yield a chart of the budgets of the basin's parts, if it has more than an aquifer."""
        rows = self._read("basin_budget.csv").query("zoning == ''")
        if rows["part"].nunique() < 2:
            return
        keys = ["part", "component", "counterpart"]
        sums = rows.groupby(keys, sort=False)[["inflow", "outflow"]].sum()
        sums /= self.years_averaged * self.volume_scale
        figure = charts.plot_basin_budget(
            sums.reset_index(), f"{self.volume_unit} {self.time_basis}"
        )
        caption = (
            "What passes between two parts is an outflow of one and an inflow of the other. In "
            "each part and water year, the two sides differ by at most "
            f"{self.run['basin_balance_error']:.0e}. basin_budget.csv has each year and zone."
        )
        yield html.figure(figure, caption)

    def head_maps(self) -> Iterator[str]:
        """Yield maps of the last heads, the depth to water and any rise since the start.

        Heads are shown for the top, middle and bottom layers if they hold water, and the rise for
        the upper two of those.
        """
        last = self.heads.snapshot()
        unit = self.length_unit
        layers = sorted({0, len(last.head) // 2, len(last.head) - 1})
        layers = [k for k in layers if last.wet[k].any()]
        head = np.where(last.wet, last.head, np.nan)
        quantities = [(f"Head in layer {k + 1}", head[k], unit, "viridis") for k in layers]
        quantities.append(("Depth to water", last.surfaces[0] - last.water_table, unit, "cividis"))
        if not self.heads.steady:
            rise = head - self.heads.initial_head
            quantities += [(f"Rise in layer {k + 1}", rise[k], unit, DIVERGING) for k in layers[:2]]
        caption = f"On {last.date}. A rise is since the start." if last.date else "Steady state."
        if not last.wet.all():
            caption += " A layer is blank where it is dry or absent."
        caption += f" Coordinates: {self.maps.frame.label}."
        yield html.figure(self.maps.plot_values(quantities), caption)

    def observation_wells(self) -> Iterator[str]:
        """Yield the heads in the wells with the most measurements, and the fit to all of them."""
        unit = self.length_unit
        heads = self._read("hydrographs.csv")
        fit = self._read("residuals.csv")
        if len(heads) and self.heads.steady:
            yield html.table(heads[["name", "head"]], f"Heads, in {unit}.", "hydrographs.csv")
        elif len(heads):
            fit = fit.reindex(columns=["name", "date", "measured", "simulated", "residual"])
            names = list(pd.concat([heads["name"], fit["name"]]).value_counts().index)
            figure = charts.plot_hydrographs(names[: html.MAX_PANELS], heads, fit, unit)
            dots = ", and dots are measured" if len(fit) else ""
            note = html.omission_note(len(names), "hydrographs.csv")
            yield html.figure(figure, f"Lines are simulated{dots}.{note}")
        if len(fit):
            yield html.figure(charts.plot_head_fit(fit, unit), "The fit to all measured heads.")

    def thresholds(self) -> Iterator[str]:
        """Yield a table of the times when the head in a well was below its threshold."""
        caption = f"Each spell below a threshold. Heads are in {self.length_unit}."
        yield from self._spells("thresholds.csv", caption)

    def subsidence(self) -> Iterator[str]:
        """Yield a map of the subsidence at the end, and the times when it was beyond a limit."""
        if not self.heads.has_subsidence:
            return
        sunk = self.heads.subsidence(len(self.heads) - 1)
        figure = self.maps.plot_values([("Subsidence", sunk, self.length_unit, "YlOrBr")])
        yield html.figure(figure, f"How far the ground has sunk by {self.run['end']}.")
        caption = f"Each spell beyond a limit, in {self.length_unit}."
        yield from self._spells("subsidence_thresholds.csv", caption)

    def lakes(self) -> Iterator[str]:
        """Yield the stages of the lakes."""
        lakes = self._read("lake_budget.csv")
        if len(lakes) and self.heads.steady:
            caption = f"Stages in {self.length_unit}, and the areas and volumes of water."
            yield html.table(lakes[["name", "stage", "area", "volume"]], caption, "lake_budget.csv")
        elif len(lakes):
            names = list(lakes["name"].unique())
            figure = charts.plot_lake_stages(names[: html.MAX_PANELS], lakes, self.length_unit)
            note = html.omission_note(len(names), "lake_budget.csv")
            yield html.figure(figure, f"A dry lake has the stage of its lowest bed.{note}")

    def recharge_and_pumping(self) -> Iterator[str]:
        """Yield maps of the mean recharge and pumping, leaving out either if there is none."""
        recharge, pumping = self.heads.read(RECHARGE, PUMPING) * self.year
        unit = f"{self.length_unit} a year"
        quantities = [("Recharge", recharge, unit, "Blues")] if recharge.any() else []
        if pumping.any():
            quantities.append(("Pumping", pumping, unit, "Oranges"))
        if quantities:
            caption = (
                "Means over the run, of all the flows that do not depend on the head. "
                "A well's is spread over the area of its node."
            )
            yield html.figure(self.maps.plot_values(quantities), caption)

    def streams(self) -> Iterator[str]:
        """Yield the profiles and budgets of the streams, the diversions and the gauged flows."""
        yield from self._reaches()
        yield self._sums_table("streamflow.csv", "The balance of each routed stream")
        yield self._sums_table("diversion_budget.csv", "Diversions")
        flows = self._read("gauge_flows.csv")
        if len(flows) and self.heads.steady:
            table = flows.drop(columns=["start", "end"])
            yield html.table(table, f"Flow at the gauges, in {self.flow_unit}.", "gauge_flows.csv")
        elif len(flows):
            names = list(flows["name"].unique())
            figure = charts.plot_gauges(names[: html.MAX_PANELS], flows, self.flow_unit)
            caption = "Mean flow at the gauges. Lines are simulated, and dots measured."
            yield html.figure(figure, caption + html.omission_note(len(names), "gauge_flows.csv"))

    def _reaches(self) -> Iterator[str]:
        """Yield the profiles of the reaches with the most nodes, and every reach's exchange."""
        reaches = [
            (nodes, (f"{boundary}: {profile.names[reach]}", profile, reach))
            for boundary, profile in read_profiles(self.folder / layout.STAGES).items()
            for reach, nodes in enumerate(np.bincount(profile.reach))
            if nodes
        ]
        if reaches:
            reaches.sort(key=lambda pair: -pair[0])
            largest = [reach for _, reach in reaches[: html.MAX_PANELS]]
            caption = "The ground in brown, and in blue the range of the water surface while wet."
            note = html.omission_note(len(reaches), layout.STAGES)
            yield html.figure(charts.plot_reach_profiles(largest, self.length_unit), caption + note)
            caption = "Exchange by reach. Inflow is what the stream lost to the aquifer"
            yield self._in_and_out_table("reach_budget.csv", ["boundary", "name"], caption)

    def flow_paths(self) -> Iterator[str]:
        """Yield a map of the pathlines, and tables of where water ends and where it comes from."""
        points = self._read("pathlines.csv")
        if len(points):
            in_years = points["travel_time"].max() > 2 * self.year
            unit, duration = ("years", self.year) if in_years else (self.time_unit, 1)
            figure = self.maps.plot_pathlines(points, unit, duration)
            yield html.figure(figure, "Pathlines from above. The dots are where they start.")
        fates = [
            (group, fate, count)
            for group, counts in self.run.get("fates", {}).items()
            for fate, count in counts.items()
        ]
        if fates:
            table = pd.DataFrame(fates, columns=["group", "fate", "particles"])
            yield html.table(table, "Where the particles end.", "endpoints.csv")
        sources = self._read("sources.csv")
        if len(sources):
            table = sources[["name", "source"]].copy()
            table[f"flow ({self.flow_unit})"] = sources["flow"]
            table["share (%)"] = 100 * sources["share"]
            table["median travel time (years)"] = sources["time_p50"] / self.year
            yield html.table(table, "Where the water comes from.", "sources.csv")

    def mesh(self, quality: dict[str, Any]) -> Iterator[str]:
        """Yield a map of the mesh. `quality` is the contents of mesh.json."""
        crs_unit = self.run["crs_unit"]
        edges = (quality[key] * crs_unit for key in ("shortest_edge", "longest_edge"))
        shortest, longest = (html.format_number(edge, 100 * edge) for edge in edges)
        thin = quality["share_under_25_degrees"] * quality["elements"]
        caption = (
            f"{quality['nodes']:,} nodes and {quality['elements']:,} triangles, with edges from "
            f"{shortest} to {longest} {self.length_unit}. The smallest angle is "
            f"{quality['min_angle']:.0f}°, and {thin:,.0f} triangles have one under 25°."
        )
        yield html.figure(self.maps.plot_mesh(self.length_unit, crs_unit), caption)

    def _spells(self, file: str, caption: str) -> Iterator[str]:
        table = self._read(file)
        if len(table):
            dates = {key: table[key].dt.strftime("%Y-%m-%d").fillna("") for key in ("start", "end")}
            yield html.table(table.assign(**dates), caption, file)

    def _in_and_out_table(self, file: str, keys: list[str], caption: str) -> str:
        """Return a table of a budget's inflow, outflow and net inflow, without rows of zeros."""
        budget = self._read(file)
        if not len(budget):
            return ""
        sums = budget.groupby(keys, sort=False)[["inflow", "outflow"]].sum()
        sums /= self.years_averaged * self.volume_scale
        sums = sums[sums.any(axis=1)].assign(net=sums["inflow"] - sums["outflow"]).dropna()
        return self._volume_table(sums, caption, file)

    def _sums_table(self, file: str, caption: str) -> str:
        """Return a table of the sums of all the columns of a budget, for each name."""
        budget = self._read(file)
        if not len(budget):
            return ""
        sums = budget.groupby("name", sort=False).sum(numeric_only=True)
        return self._volume_table(sums / (self.years_averaged * self.volume_scale), caption, file)

    def _volume_table(self, sums: pd.DataFrame, caption: str, file: str) -> str:
        caption = f"{caption}. In {self.volume_unit} {self.time_basis}."
        return html.table(sums.reset_index(), caption, file)

    def _read(self, name: str) -> pd.DataFrame:
        """Return a result table, which is empty if the run did not write it."""
        path = self.folder / name
        return read_result_table(path) if path.exists() else pd.DataFrame()
