"""Which layers a boundary acts in, and how a given flow is divided between them."""

from functools import partial
from typing import Any

import numpy as np

from valleyflow.aquifer.layers import Layers
from valleyflow.case import schema
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import InputError, gather_all, under_key
from valleyflow.common.units import LENGTH, NUMBER
from valleyflow.mesh.placement import Placement

_SCREEN = ("screen_top", "screen_bottom")


def listed_layers(layers: Layers, entry: schema.BoundaryKeys, key: str) -> list[int]:
    """The layers in which a boundary may act: by default the first, or with a screen all."""
    with under_key(f"{key}.layers"):
        if isinstance(entry.layers, list):
            return layers.indices(entry.layers)
        anywhere = entry.layers is not None or _has_screen(entry)
        return layers.indices(list(range(1, max(len(layers), 1) + 1)) if anywhere else [1])


def layer_weights(
    layers: Layers, entry: schema.BoundaryKeys, key: str, placement: Placement, split: bool
) -> Floats:
    """The weight of each listed layer at each site. Those of a `split` flow add up to 1."""
    indices, sites = listed_layers(layers, entry, key), placement.sites
    shares = getattr(entry, "shares", None)
    by_column = isinstance(entry.layers, schema.ColumnForm)
    with under_key(key):
        if (shares is not None) + _has_screen(entry) + by_column > 1:
            raise InputError("is split over layers in two ways. Keep shares, a screen or a column.")
    if by_column:
        return _by_column(layers, entry.layers, f"{key}.layers", sites)
    if _has_screen(entry):
        return _by_screen(layers, entry, key, placement, indices)
    if entry.layers is None and entry.geometry is not None and len(layers) > 1:
        _warn_of_unused_column(layers, key, sites)
    if split:
        return by_shares(layers, shares, f"{key}.shares", len(indices), sites)
    return np.ones((1, len(indices)))


def _warn_of_unused_column(layers: Layers, key: str, sites: Sites) -> None:
    table, lower = sites.owners("layer")[0].table, set(map(str, range(2, len(layers) + 1)))
    if table.has("layer") and lower & set(table.labels("layer")):
        layers.context.files.warn(
            f"{key}: it acts on layer 1. To follow the column of {table.name}, give "
            'layers = { column = "layer" }.'
        )


def where_present(
    layers: Layers, indices: list[int], nodes: Integers, weights: Floats, split: bool
) -> list[tuple[Integers, Floats]]:
    """The cells and the weights of each listed layer, where some of them may be absent.

    A `split` flow goes to the listed layers that are there. With none, it goes to the nearest
    other, and so does whatever acts on layer 1. Nothing else acts in an absent layer.
    """
    present, first = layers.present()[nodes][:, indices], nodes.astype(np.intp) * len(layers)
    if not present.all():
        kept = weights * present
        total = kept.sum(axis=1, keepdims=True)
        if split:
            weights = np.where(total > 0, kept / np.where(total > 0, total, 1), weights)
        else:
            nothing_there = ~layers.present()[nodes].any(axis=1, keepdims=True)
            weights = np.where(total > 0, kept, weights * (np.equal(indices, 0) | nothing_there))
    return [
        (first + layers.nearest_present(nodes, index), weight.copy())
        for index, weight in zip(indices, weights.T, strict=True)
    ]


def by_shares(
    layers: Layers, shares: list[Any] | None, key: str, count: int, sites: Sites
) -> Floats:
    """Equal shares, or the given ones scaled to add up to 1."""
    if shares is None:
        return np.full((1, count), 1 / count)

    def share(given: Any) -> Floats:
        return layers.context.parameter(given, key, Rule(NUMBER, least=0)).fixed_at(sites)

    with under_key(key):
        if len(shares) != count:
            raise InputError(f"has {len(shares)} entries for {count} layers. Give one for each.")
        weights = np.column_stack(gather_all(*(partial(share, given) for given in shares)))
        total = weights.sum(axis=1, keepdims=True)
        if not total.all():
            where = sites.describe(int(np.argmin(total)))
            raise InputError(f"are all zero at {where}. Make one of them positive.")
    if np.abs(total - 1).max() > 0.015:
        layers.context.files.warn(f"{key} do not add up to 1, and were scaled so that they do.")
    return weights / total


def _has_screen(entry: schema.BoundaryKeys) -> bool:
    return any(getattr(entry, key, None) is not None for key in _SCREEN)


def _by_column(layers: Layers, form: Any, key: str, sites: Sites) -> Floats:
    given = form.model_dump(exclude_none=True)
    number = layers.context.parameter(given, key, Rule(NUMBER)).fixed_at(sites)
    with under_key(key):
        layers.indices(np.unique(number))
    return (number[:, None] == np.arange(1, len(layers) + 1)).astype(float)


def _by_screen(
    layers: Layers, entry: schema.BoundaryKeys, key: str, placement: Placement, indices: list[int]
) -> Floats:
    sites = placement.sites

    def end(name: str, open_end: float) -> Floats:
        if (given := getattr(entry, name)) is None:
            return np.full(len(sites), open_end)
        return layers.context.parameter(given, f"{key}.{name}", Rule(LENGTH)).fixed_at(sites)

    top, bottom = gather_all(*map(partial(partial, end), _SCREEN, (np.inf, -np.inf)))
    weights = layers.screened(placement.node, top, bottom)[:, indices]
    total = weights.sum(axis=1, keepdims=True)
    with under_key(f"{key}.screen_top"):
        if not total.all():
            site = int(np.argmin(total))
            land, *_, base = layers.surfaces()[placement.node[site]]
            raise InputError(
                f"the screen from {top[site]:g} down to {bottom[site]:g} at {sites.describe(site)} "
                f"is open to none of the boundary's layers; the aquifer there goes from {land:g} "
                f"down to {base:g}. Give elevations, not depths."
            )
    return weights / total
