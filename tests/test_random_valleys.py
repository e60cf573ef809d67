"""Properties that need no known answer, on random valleys.

Set VALLEYFLOW_VALLEYS to a large number to try many more.
"""

import os

import numpy as np
import pandas as pd
import pytest
from valleys import Valley

SEEDS = range(100, 100 + int(os.environ.get("VALLEYFLOW_VALLEYS", 5)))


class Run:
    """The last heads and each period's net volumes, in metres and days."""

    def __init__(self, valley, changes=None, name="results", metres=1, days=1):
        self.results = valley.case(changes).run(valley.folder / name)
        with self.results.heads as data:
            self.head = metres * np.array([data[f"head_layer_{k}"][-1] for k in valley.layers])
            self.is_wet = np.array(
                [data[f"head_layer_{k}"][-1] > data[f"bottom_layer_{k}"] for k in valley.layers]
            )
        budget = self.results.budget.assign(end=lambda table: table.end.astype(str).fillna(""))
        volume = metres**3 / (1 if "time" in valley.settings else days)
        budget["net"] = (budget.inflow - budget.outflow) * volume
        self.net = budget.pivot_table("net", "end", "component")
        self.turnover = budget.inflow.sum() * volume


def assert_alike(one, other):
    assert np.abs(one.head - other.head)[one.is_wet].max() < 0.005
    assert (one.net - other.net).abs().max(axis=None, skipna=False) < 2e-4 * one.turnover


@pytest.fixture(scope="module", params=SEEDS)
def seed(request):
    return request.param


@pytest.fixture(scope="module")
def valley(seed, tmp_path_factory):
    return Valley(tmp_path_factory.mktemp("valley"), seed, every_feature=seed in SEEDS[:2])


@pytest.fixture(scope="module")
def base(valley):
    """All the runs of a valley read one mesh file, so that their nodes are in the same order."""
    valley.case().mesh(valley.folder / "mesh")
    valley.settings["mesh"] = {"file": str(valley.folder / "mesh" / "mesh.msh")}
    return Run(valley)


def test_the_budget_closes_and_no_volume_is_negative(base):
    assert base.net.sum(axis=1).abs().sum() < 1e-5 * base.turnover
    for path in base.results.folder.glob("*.csv"):
        volumes = pd.read_csv(path).select_dtypes("number").filter(regex="^(?!.*(net|change))")
        assert not (volumes < -1e-9 * base.turnover).any(axis=None), path.name


def test_every_table_agrees_with_the_budget(valley, base):
    results, total = base.results, base.net.sum()
    near = {"abs": 1e-6 * base.turnover}
    if valley.is_routed:
        streams = results.streamflow
        assert (streams.to_aquifer - streams.from_aquifer).sum() == pytest.approx(
            total.creeks, **near
        )
    if "rootzone" in valley.settings:
        land = results.rootzone_budget.sum(numeric_only=True)
        lacking = 0
        if (results.folder / "shortfalls.csv").exists():
            lacking = results.shortfalls.query("component == 'rootzone pumping'").shortfall.sum()
        assert land.recharge == pytest.approx(total["rootzone recharge"], **near)
        assert land.pumping - lacking == pytest.approx(-total["rootzone pumping"], **near)


def test_each_part_of_the_basin_closes_and_the_zones_add_up_to_it(valley, base):
    rows = Run(valley, {"zones": valley.zonings()[:1]}, "zoned").results.basin_budget
    rows = rows.assign(net=rows.inflow - rows.outflow).fillna({"zoning": "", "water_year": 0})
    sums = rows.groupby(["zoning", "zone", "water_year", "part"])[["net", "inflow"]].sum()
    assert (sums.net.abs() <= 1e-5 * sums.inflow + 1e-9 * base.turnover).all()
    # This is the one entry that is a remainder. With no carry-over, none is left of it at the end.
    if not valley.settings.get("rootzone", {}).get("carry_over"):
        in_hand = rows.query("component == 'supply in hand'").net
        assert abs(in_hand.sum()) < 1e-6 * base.turnover
    totals = rows.pivot_table("net", ["part", "component", "counterpart"], "zoning", "sum", 0)
    assert (totals[""] - totals["areas"]).abs().max() < 1e-6 * base.turnover


def test_units_do_not_matter(valley, base):
    units = {"units": {"length": "ft", "time": "hour"}}
    assert_alike(base, Run(valley, units, "feet", metres=0.3048, days=1 / 24))


def test_the_order_of_boundaries_and_features_does_not_matter(valley, base, seed, tmp_path):
    backwards = Valley(tmp_path, seed, valley.every_feature, reverse=True)
    assert_alike(base, Run(backwards, {"mesh": valley.settings["mesh"]}))


def test_it_does_not_matter_where_features_are_cut(valley, base, seed, tmp_path):
    in_pieces = Valley(tmp_path, seed, valley.every_feature, cut=True)
    assert_alike(base, Run(in_pieces, {"mesh": valley.settings["mesh"]}))


def test_both_linear_solvers_agree(valley, base):
    assert base.results.report["solver"] == "direct"
    assert_alike(base, Run(valley, {"solver.method": "multigrid"}, "multigrid"))


def test_a_restart_gives_what_one_run_would(valley, base):
    """The halves are water years, and the first knows nothing of the second."""
    if "time" not in valley.settings:
        pytest.skip("a steady state cannot be restarted")
    start = {"aquifer.initial_head": "top - 4 * metre", "time.start": "2018-10-01"}
    whole = Run(valley, start, "whole")
    first = Run(valley, start | {"time.end": "2019-10-01"}, "first")
    second = Run(valley, {"time.start_from": "first"}, "second")
    second.net = pd.concat([first.net, second.net])
    assert_alike(whole, second)


def test_a_resumed_run_gives_what_one_run_would(valley, base):
    if "time" not in valley.settings:
        pytest.skip("a steady state has only one step")

    def interrupt(stage, done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        valley.case().run(valley.folder / "resumed", progress=interrupt)
    resumed = valley.case().run(valley.folder / "resumed", resume=True)
    assert resumed.report["resumed_steps"] >= 3
    pd.testing.assert_frame_equal(resumed.basin_budget, base.results.basin_budget, rtol=1e-6)
