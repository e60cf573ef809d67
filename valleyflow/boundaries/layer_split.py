"""Which layers a boundary acts in, and how a given flow is divided between them."""

from functools import partial
from typing import Any

import numpy as np

from valleyflow.aquifer.layers import Layers
from valleyflow.aquifer.screens import Screens
from valleyflow.boundaries.base import BoundaryType
from valleyflow.boundaries.given import GivenBoundary
from valleyflow.case.keys.maps import ColumnForm
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import Rule, Sites
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import InputError, gather_all, gather_each, under_key
from valleyflow.common.units import LENGTH, NUMBER
from valleyflow.mesh.placement import Placement
from valleyflow.readers.features import POLYGON


def listed_layers(layers: Layers, entry: BoundaryType) -> list[int]:
    """Return the layers in which a boundary may act: for most types by default the first."""
    with under_key(f"boundary.{entry.name}.layers"):
        if isinstance(entry.layers, list):
            return layers.indices(entry.layers)
        layers.require_some()
        anywhere = entry.layers is not None or entry.is_in_every_layer
        return list(range(len(layers))) if anywhere else [0]


def layer_weights(layers: Layers, entry: BoundaryType, placement: Placement) -> Floats:
    """Return the weights, shaped (sites, listed layers). Those of a given flow add up to 1."""
    key = f"boundary.{entry.name}"
    indices = listed_layers(layers, entry)
    shares = getattr(entry, "shares", None)
    by_column = isinstance(entry.layers, ColumnForm)
    with under_key(key):
        if (shares is not None) + _has_screen(entry) + by_column > 1:
            raise InputError("is split over layers in two ways. Keep shares, a screen or a column.")
    if by_column:
        return _by_column(layers, entry.layers, f"{key}.layers", placement.sites)
    if _has_screen(entry):
        return _by_screen(layers, entry, placement, indices)
    if entry.layers is None and entry.geometry is not None and len(indices) < len(layers):
        _warn_of_unused_column(layers, key, placement)
    if entry.is_given:
        return by_shares(layers.values, shares, f"{key}.shares", len(indices), placement.sites)
    return np.ones((1, len(indices)))


def cells_where_present(
    layers: Layers, indices: list[int], nodes: Integers, weights: Floats, is_given: bool
) -> list[tuple[Integers, Floats]]:
    """Return the cells and the weights of each listed layer, where some layers may be absent.

    A given flow goes to the listed layers that are there. With none, it goes to the nearest
    other, and so does whatever acts on layer 1. Nothing else acts in an absent layer.
    """
    present = layers.present()[nodes]
    if not present[:, indices].all():
        remaining = weights * present[:, indices]
        total = remaining.sum(axis=1, keepdims=True)
        if is_given:
            weights = np.where(total > 0, remaining / np.where(total > 0, total, 1), weights)
        else:
            moves = np.equal(indices, 0) | ~present.any(axis=1, keepdims=True)
            weights = np.where(total > 0, remaining, weights * moves)
    top_cells = nodes.astype(np.intp) * len(layers)
    return [
        (top_cells + layers.nearest_present(nodes, index), weight.copy())
        for index, weight in zip(indices, weights.T, strict=True)
    ]


def by_shares(
    values: CaseValues, shares: list[Any] | None, key: str, count: int, sites: Sites
) -> Floats:
    """Return equal shares for `count` layers, or the given ones scaled to add up to 1."""
    if shares is None:
        return np.full((1, count), 1 / count)

    def share(given: Any) -> Floats:
        return values.read(given, key, Rule(NUMBER, at_least=0)).fixed_at(sites)

    with under_key(key):
        if len(shares) != count:
            raise InputError(f"has {len(shares)} entries for {count} layers. Give one for each.")
        weights = np.column_stack(gather_each(share, shares))
        total = weights.sum(axis=1, keepdims=True)
        if not total.all():
            where = sites.describe(int(np.argmin(total)))
            raise InputError(f"are all zero at {where}. Make one of them positive.")
    if np.abs(total - 1).max() > 0.015:
        values.files.warn(f"{key} do not add up to 1, and were scaled so that they do.")
    return weights / total


def _has_screen(entry: BoundaryType) -> bool:
    return isinstance(entry, GivenBoundary) and entry.has_screen


def _warn_of_unused_column(layers: Layers, key: str, placement: Placement) -> None:
    table = placement.features.table
    lower_layers = set(map(str, range(2, len(layers) + 1)))
    if table.has("layer") and lower_layers & set(table.labels("layer")):
        layers.files.warn(
            f"{key}: it acts on layer 1. To follow the column of {table.name}, give "
            'layers = { column = "layer" }.'
        )


def _by_column(layers: Layers, form: Any, key: str, sites: Sites) -> Floats:
    given = form.model_dump(exclude_none=True)
    number = layers.values.read(given, key, Rule(NUMBER)).fixed_at(sites)
    with under_key(key):
        layers.indices(np.unique(number))
    return (number[:, None] == np.arange(1, len(layers) + 1)).astype(float)


def _by_screen(
    layers: Layers, entry: BoundaryType, placement: Placement, indices: list[int]
) -> Floats:
    screens = read_screens(layers, entry, placement)
    weights = screens.transmissivity()[:, indices]
    total = weights.sum(axis=1, keepdims=True)
    with under_key(f"boundary.{entry.name}.screen_top"):
        if not total.all():
            site = int(np.argmin(total))
            land, *_, base = screens.surfaces[site]
            raise InputError(
                f"the screen from {screens.top[site]:g} down to {screens.bottom[site]:g} at "
                f"{screens.sites.describe(site)} is open to none of the boundary's layers; the "
                f"aquifer there goes from {land:g} down to {base:g}. Give elevations, not depths."
            )
    return weights / total


def read_screens(layers: Layers, entry: BoundaryType, placement: Placement) -> Screens:
    """Return the screen of each site, at the well itself. An end that is not given is open."""
    sites = placement.sites if placement.dimension == POLYGON else placement.on_features().sites

    def end(name: str, if_open: float) -> Floats:
        if not entry.gives(name):
            return np.full(len(sites), if_open)
        key = f"boundary.{entry.name}.{name}"
        return layers.values.read(getattr(entry, name), key, Rule(LENGTH)).fixed_at(sites)

    ends = partial(end, "screen_top", np.inf), partial(end, "screen_bottom", -np.inf)
    return Screens(layers, sites, *gather_all(*ends))
