"""The diversions of a case: where they are, what they ask for, and whom they supply."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from valleyflow.case import schema
from valleyflow.case.columns import look_up
from valleyflow.case.scope import Context
from valleyflow.case.values.fields import Field, gathered
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.errors import InputError, Problem, gather_all, under_key
from valleyflow.common.units import FLOW
from valleyflow.readers.features import POINT, Features
from valleyflow.rootzone.drivers import Supplies
from valleyflow.rootzone.land import Land

_RATE = Rule(FLOW, least=0)


@dataclass(frozen=True)
class Diversion:
    """One entry, with the `district` (or -1) and the line (or "") that each of its points feeds.

    With no `rate` it asks for what its district's land needs.
    """

    name: str
    names: Objects
    points: Floats
    rate: Field | None
    minimum_flow: Field
    district: Integers
    to: Objects


def read_diversions(context: Context, land: Callable[[], Land] | None) -> list[Diversion]:
    settings = context.settings
    names = [entry.name for entry in settings.diversion]
    if names and not any(isinstance(entry, schema.Stream) for entry in settings.boundary):
        message = 'needs a stream to take from. Add a [[boundary]] with type = "stream".'
        raise InputError(Problem(message, f"diversion.{names[0]}"))
    if twice := [name for name in names if names.count(name) > 1]:
        message = "another diversion has this name. Choose a new one."
        raise InputError(Problem(message, f"diversion.{twice[0]}.name"))
    return gather_all(*(partial(_read, context, entry, land) for entry in settings.diversion))


def joined(diversions: list[Diversion], name: str) -> np.ndarray:
    """One of the arrays of each entry, for all their points."""
    return np.concatenate([np.empty(0, int), *(getattr(entry, name) for entry in diversions)])


def supplies_of(diversions: list[Diversion]) -> Supplies:
    """What the diversions that have a rate ask for, summed by district."""
    supplies = []
    for entry in diversions:
        if entry.rate is not None and len(points := np.flatnonzero(entry.district >= 0)):
            districts, row = np.unique(entry.district[points], return_inverse=True)
            shape = len(districts), len(entry.points)
            summing = sparse.csr_array((np.ones(len(row)), (row, points)), shape)
            supplies.append((districts, gathered(summing, entry.rate)))
    return supplies


def districts_on_demand(diversions: list[Diversion]) -> Integers:
    return np.unique(joined([entry for entry in diversions if entry.rate is None], "district"))


def _read(
    context: Context, entry: schema.DiversionKeys, land: Callable[[], Land] | None
) -> Diversion:
    key = f"diversion.{entry.name}"
    with under_key(f"{key}.geometry"):
        features = context.files.features(entry.geometry).require(POINT)
    sites = Sites.of(features)

    def value(name: str) -> Field | None:
        given = getattr(entry, name)
        return None if given is None else context.parameter(given, f"{key}.{name}", _RATE).at(sites)

    rate, minimum_flow, district, to = gather_all(
        partial(value, "rate"),
        partial(value, "minimum_flow"),
        partial(_districts, entry, features, land),
        partial(_labels, entry.to, features, f"{key}.to"),
    )
    if rate is None and (district < 0).any():
        message = "missing. Give a rate, or a district whose demand is to be diverted."
        raise InputError(Problem(message, f"{key}.rate"))
    if ((district >= 0) & (to != "")).any():
        message = "the water cannot also go to a line. Keep one of district and to."
        raise InputError(Problem(message, f"{key}.district"))
    names = features.names if len(features) > 1 else np.array([entry.name], object)
    return Diversion(entry.name, names, sites.points, rate, minimum_flow, district, to)


def _labels(given: schema.Label | None, features: Features, key: str) -> Objects:
    with under_key(key):
        if isinstance(given, schema.LabelForm):
            return features.table.labels(given.column)
    return np.full(len(features), "" if given is None else str(given), object)


def _districts(
    entry: schema.DiversionKeys, features: Features, land: Callable[[], Land] | None
) -> Integers:
    key = f"diversion.{entry.name}.district"
    labels = _labels(entry.district, features, key)
    known = ["", *land().districts] if land and (labels != "").any() else [""]
    with under_key(key):
        if land is None and (labels != "").any():
            raise InputError("needs a [rootzone]. Add one, or leave this out.")
        return look_up(labels, known, features.table.place, "a district of the root zone") - 1
