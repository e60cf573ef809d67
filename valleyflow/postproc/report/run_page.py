"""report.html: one page, complete in itself, on what a run found."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.common.calendar import instants
from valleyflow.common.units import YEAR
from valleyflow.postproc.report import charts, html
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.block import Blocks
from valleyflow.postproc.store.gis import read_boundaries
from valleyflow.postproc.store.spreadsheet import read_result_table
from valleyflow.postproc.store.stages import read_profiles
from valleyflow.postproc.store.ugrid import PUMPING, RECHARGE
from valleyflow.readers.crs import CoordinateFrame


def write_page(
    folder: Path, run: dict[str, Any], mesh: dict[str, Any], frame: CoordinateFrame
) -> None:
    """`run` and `mesh` are the contents of run.json and mesh.json."""
    page = Page(folder, run, mesh, frame)
    sections = {
        "Summary": page.summary(),
        "Water budget": page.budget(),
        "Heads": page.heads(),
        "Observation wells": page.wells(),
        "Thresholds": page.thresholds(),
        "Recharge and pumping": page.rates(),
        "Streams": page.streams(),
        "Where the water goes": page.paths(),
        "Mesh": page.mesh(),
    }
    html.write_page(folder / layout.PAGE, run["title"] or "Groundwater model", sections)


class Page:
    """Each section gives its pieces of HTML, or none if the run has nothing for it."""

    def __init__(
        self, folder: Path, run: dict[str, Any], mesh: dict[str, Any], frame: CoordinateFrame
    ):
        self.folder, self.run, self.quality, self.frame = folder, run, mesh, frame
        self.blocks = Blocks(folder / layout.HEADS)
        self.maps = charts.Maps(
            self.blocks.mesh, frame, read_boundaries(folder / layout.BOUNDARIES)
        )
        self.length, self.time = run["units"]["length"], run["units"]["time"]
        self.year = YEAR / run["time_unit"]
        self.years, self.per = 1.0, f"per {self.time}"
        if run["start"]:
            years = float(instants(run["end"]) - instants(run["start"])) / YEAR
            self.years, self.per = (years, "a year") if years >= 2 else (1.0, "in all")
        large = sum(total["inflow"] for total in run["totals"].values()) > 1e8 * self.years
        self.million: float = 1e6 if large else 1
        self.volume = f"million {self.length}³" if large else f"{self.length}³"

    def summary(self) -> Iterator[str]:
        run = self.run
        when = f"from {run['start']} to {run['end']}" if run["start"] else "in the steady state"
        yield html.text(
            f"Flow {when}, in {run['layers']} layer{'s' * (run['layers'] > 1)} of "
            f"{run['nodes']:,} nodes, by valleyflow {run['versions']['valleyflow']}. Inflow and "
            f"outflow differ by at most {run['balance_error']:.0e} of the flow."
        )
        if run["start"]:
            gain = run["totals"]["storage"]["outflow"] - run["totals"]["storage"]["inflow"]
            size = abs(gain) / self.million
            amount = f"{html.spell(size, size)} {self.volume}"
            yield html.text(f"The aquifer {'gained' if gain >= 0 else 'lost'} {amount} of storage.")
        if fit := run.get("fit"):
            yield html.text(
                f"Against {fit['measurements']:,} measured heads, the root mean square error is "
                f"{fit['rmse']:.3g} {self.length} and the bias {fit['bias']:+.3g} {self.length}."
            )
        yield html.warnings_list(run["warnings"])

    def budget(self) -> Iterator[str]:
        caption = "Flow into and out of the aquifer. Inflow from storage is water that it released"
        yield self._totals("budget.csv", ["component"], caption)
        if len(years := self._read("budget_by_year.csv")):
            years[["net", "cumulative_net"]] /= self.million
            figure = charts.budget_by_year(years, self.volume)
            yield html.figure(
                figure, "Net flows by water year. The first and last may be part years."
            )
        yield self._totals("zone_budget.csv", ["zoning", "zone", "component"], "Flows by zone")

    def heads(self) -> Iterator[str]:
        block, unit = self.blocks.on(None), self.length
        layers = sorted({0, len(block.head) // 2, len(block.head) - 1})
        head = np.where(block.wet, block.head, np.nan)
        layers = [k for k in layers if block.wet[k].any()]
        fields = [(f"Head in layer {k + 1}", head[k], unit, "viridis") for k in layers]
        fields.append(("Depth to water", block.surfaces[0] - block.water_table, unit, "cividis"))
        if not self.blocks.steady:
            change = head - self.blocks.initial_head
            fields += [(f"Rise in layer {k + 1}", change[k], unit, "RdBu") for k in layers[:2]]
        when = f"On {block.date}. A rise is since the start" if block.date else "Steady state"
        blank = " A layer is blank where it is dry or absent." * (not block.wet.all())
        yield html.figure(
            self.maps.fields(fields), f"{when}.{blank} Coordinates: {self.frame.label}."
        )

    def wells(self) -> Iterator[str]:
        heads, fit = self._read("hydrographs.csv"), self._read("residuals.csv")
        if len(heads) and self.blocks.steady:
            yield html.table(
                heads[["name", "head"]], f"Heads, in {self.length}.", "hydrographs.csv"
            )
        elif len(heads):
            fit = fit.reindex(columns=["name", "date", "measured", "simulated", "residual"])
            names = pd.concat([heads["name"], fit["name"]]).value_counts().index
            figure = charts.hydrographs(list(names[: html.MOST_PANELS]), heads, fit, self.length)
            dots = ", and dots are measured" if len(fit) else ""
            rest = html.rest(len(names), html.MOST_PANELS, "hydrographs.csv")
            yield html.figure(figure, f"Lines are simulated{dots}.{rest}")
        if len(fit):
            yield html.figure(charts.agreement(fit, self.length), "The fit to all measured heads.")

    def thresholds(self) -> Iterator[str]:
        if len(table := self._read("thresholds.csv")):
            dates = {key: table[key].dt.strftime("%Y-%m-%d").fillna("") for key in ("start", "end")}
            caption = f"Each spell below a threshold. Heads are in {self.length}."
            yield html.table(table.assign(**dates), caption, "thresholds.csv")

    def rates(self) -> Iterator[str]:
        rates, unit = self.blocks.read(RECHARGE, PUMPING) * self.year, f"{self.length} a year"
        both = zip(("Recharge", "Pumping"), rates, (unit, unit), ("Blues", "Oranges"), strict=True)
        if fields := [field for field in both if field[1].any()]:
            caption = (
                "Means over the run, of all the flows that do not depend on the head. "
                "A well's is spread over the area of its node."
            )
            yield html.figure(self.maps.fields(fields), caption)

    def streams(self) -> Iterator[str]:
        reaches = [
            (size, (f"{boundary}: {profile.names[reach]}", profile, reach))
            for boundary, profile in read_profiles(self.folder / layout.STAGES).items()
            for reach, size in enumerate(np.bincount(profile.reach))
            if size
        ]
        if reaches:
            largest = [
                reach for _, reach in sorted(reaches, key=lambda r: -r[0])[: html.MOST_PANELS]
            ]
            caption = "The ground in brown, and in blue the range of the water surface while wet."
            rest = html.rest(len(reaches), html.MOST_PANELS, layout.STAGES)
            yield html.figure(charts.profiles(largest, self.length), caption + rest)
            caption = "Exchange by reach. Inflow is what the stream lost to the aquifer"
            yield self._totals("reach_budget.csv", ["boundary", "name"], caption)
        yield self._sums("streamflow.csv", ["name"], "The balance of each routed stream")
        yield self._sums("diversion_budget.csv", ["name"], "Diversions")
        if len(flows := self._read("gauge_flows.csv")):
            unit = f"{self.length}³/{self.time}"
            if self.blocks.steady:
                table = flows.drop(columns=["start", "end"])
                yield html.table(table, f"Flow at the gauges, in {unit}.", "gauge_flows.csv")
            else:
                names = list(flows["name"].unique())
                caption = "Mean flow at the gauges. Lines are simulated, and dots measured."
                rest = html.rest(len(names), html.MOST_PANELS, "gauge_flows.csv")
                yield html.figure(
                    charts.gauges(names[: html.MOST_PANELS], flows, unit), caption + rest
                )

    def paths(self) -> Iterator[str]:
        if len(points := self._read("pathlines.csv")):
            long = points["travel_time"].max() > 2 * self.year
            figure = self.maps.paths(points, *(("years", self.year) if long else (self.time, 1)))
            yield html.figure(figure, "Pathlines from above. The dots are where they start.")
        fates = [(g, f, n) for g, of in self.run.get("fates", {}).items() for f, n in of.items()]
        if fates:
            table = pd.DataFrame(fates, columns=["group", "fate", "particles"])
            yield html.table(table, "Where the particles end.", "endpoints.csv")
        if len(sources := self._read("sources.csv")):
            table = sources[["name", "source"]].assign(
                **{
                    f"flow ({self.length}³/{self.time})": sources["flow"],
                    "share (%)": 100 * sources["share"],
                    "median travel time (years)": sources["time_p50"] / self.year,
                }
            )
            yield html.table(table, "Where the water comes from.", "sources.csv")

    def mesh(self) -> Iterator[str]:
        about, scale = self.quality, self.run["crs_unit"]
        shortest, longest = about["shortest_edge"] * scale, about["longest_edge"] * scale
        caption = (
            f"{about['nodes']:,} nodes and {about['elements']:,} triangles, with edges from "
            f"{html.spell(shortest, 100 * shortest)} to {html.spell(longest, 100 * longest)} "
            f"{self.length}. The smallest angle is {about['min_angle']:.0f}°, and "
            f"{about['share_under_25_degrees'] * about['elements']:,.0f} triangles have one "
            "under 25°."
        )
        yield html.figure(self.maps.mesh_and_quality(self.length, scale), caption)

    def _totals(self, file: str, keys: list[str], caption: str) -> str:
        if not len(budget := self._read(file)):
            return ""
        sums = budget.groupby(keys, sort=False)[["inflow", "outflow"]].sum()
        sums /= self.years * self.million
        sums = sums[sums.any(axis=1)].assign(net=sums["inflow"] - sums["outflow"]).dropna()
        return html.table(sums.reset_index(), f"{caption}. In {self.volume} {self.per}.", file)

    def _sums(self, file: str, keys: list[str], caption: str) -> str:
        if not len(budget := self._read(file)):
            return ""
        sums = budget.groupby(keys, sort=False).sum(numeric_only=True) / (self.years * self.million)
        return html.table(sums.reset_index(), f"{caption}. In {self.volume} {self.per}.", file)

    def _read(self, name: str) -> pd.DataFrame:
        path = self.folder / name
        return read_result_table(path) if path.exists() else pd.DataFrame()
