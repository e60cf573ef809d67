"""The channels of a case: what they deliver to districts, and what they lose to the aquifer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from graphlib import CycleError

import numpy as np
import shapely
from scipy import sparse

from valleyflow.case import schema
from valleyflow.case.columns import indices_of
from valleyflow.case.scope import Context
from valleyflow.case.values.checked import CheckedValue
from valleyflow.case.values.fields import Field, Stepwise, gathered
from valleyflow.case.values.reader import Uniform
from valleyflow.case.values.rules import Rule
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import Span, iso
from valleyflow.common.errors import InputError, Problem, gather, gather_all, suggest, under_key
from valleyflow.common.units import FLOW, NUMBER, PER_LENGTH
from valleyflow.mesh.placement import MEASURES
from valleyflow.readers.features import LINE, Features
from valleyflow.rootzone.balance.conveyance import Channel, Flows, convey
from valleyflow.rootzone.drivers import Supplies
from valleyflow.rootzone.land import Land

CHANNEL_TERMS = (*Flows._fields, "seepage_outside")
_SHARE = Rule(NUMBER, least=0, most=1)
_RULES = {
    "inflow": Rule(FLOW, least=0),
    "share": _SHARE,
    "outflow": Rule(FLOW, least=0),
    "loss": _SHARE,
    "loss_per_length": Rule(PER_LENGTH, least=0),
    "evaporation_share": _SHARE,
}
_LOSSES = ("outflow", "loss", "loss_per_length")


@dataclass(frozen=True)
class Conveyance:
    """`budgets` has the rates of each channel's CHANNEL_TERMS. `seepage` are boundaries."""

    budgets: dict[str, Field]
    deliveries: Supplies
    seepage: list[schema.Flux]


@dataclass(frozen=True)
class Reach:
    """A channel's bed, the district that it supplies, and its values."""

    bed: Features | None
    district: int | None
    values: dict[str, Field]


def read_channels(context: Context, land: Callable[[], Land] | None) -> dict[str, Reach]:
    entries = context.settings.channel
    tasks = {entry.name: partial(_read, context, entry, land) for entry in entries}
    return gather_all(partial(_check_links, entries), partial(gather, tasks))[1]


def build_conveyance(context: Context, read: dict[str, Reach], span: Span) -> Conveyance:
    entries, (start, end) = {entry.name: entry for entry in context.settings.channel}, span
    fields = [field for reach in read.values() for field in reach.values.values()]
    edges = np.unique(np.concatenate([[start, end], *(f.changes(start, end) for f in fields)]))
    conveyance = Conveyance({}, [], [])
    for name, flows in _solve({n: _channel(e, read[n], edges) for n, e in entries.items()}).items():
        _warn(context, name, flows, edges)
        _add(context, conveyance, entries[name], read[name], flows, edges)
    return conveyance


def _check_links(entries: list[schema.ChannelKeys]) -> None:
    names, problems = [entry.name for entry in entries], []
    for entry in entries:
        complaints = {
            key: f"there is no channel '{link}'. {suggest(link, names)}"
            for key, link in (("source", entry.source), ("to", entry.to))
            if link is not None and link not in names
        }
        if entry.to is not None and entry.district is not None:
            complaints["district"] = "the water cannot also go to a channel. Keep one of the two."
        if sum(getattr(entry, key) is not None for key in _LOSSES) > 1:
            complaints["loss"] = f"give only one of {', '.join(_LOSSES)}."
        if entry.share is not None and entry.source is None:
            complaints["source"] = "missing. Name the channel of which this takes a share."
        if (
            entry.inflow is None
            and entry.share is None
            and all(e.to != entry.name for e in entries)
        ):
            complaints["inflow"] = "missing, and no channel flows to this one. Give its inflow."
        problems += [
            Problem(text, f"channel.{entry.name}.{key}") for key, text in complaints.items()
        ]
    if problems:
        raise InputError(*problems)


def _read(context: Context, entry: schema.ChannelKeys, land: Callable[[], Land] | None) -> Reach:
    key = f"channel.{entry.name}"
    given = {name: value for name in _RULES if (value := getattr(entry, name)) is not None}
    read = {n: partial(context.parameter, v, f"{key}.{n}", _RULES[n]) for n, v in given.items()}
    (bed, district), parameters = gather_all(
        partial(_place, context, entry, land), partial(gather, read)
    )
    sites = Sites.of(bed) if bed else Sites(np.zeros((1, 2)))
    with under_key(f"{key}.geometry"):
        if bed is None and given.keys() & _LOSSES:
            raise InputError("missing. Give the lines or polygons where the losses seep away.")
    per_length = parameters.pop("loss_per_length", None)
    values = gather({name: partial(_uniform, p, sites) for name, p in parameters.items()})
    if bed is not None and per_length is not None:
        with under_key(f"{key}.geometry"):
            lengths = shapely.length(bed.require(LINE).geometry) * context.files.scale()
        values["loss"] = gathered(sparse.csr_array(lengths[None]), per_length.at(sites))
    return Reach(bed, district, values)


def _uniform(parameter: CheckedValue, sites: Sites) -> Field:
    with under_key(parameter.key):
        if any(len(np.unique(array)) > 1 for array in parameter.at(sites).signature()):
            raise InputError("differs between the channel's features. Make each its own channel.")
    return parameter.at(sites.take(np.zeros(1, int)))


def _place(
    context: Context, entry: schema.ChannelKeys, land: Callable[[], Land] | None
) -> tuple[Features | None, int | None]:
    """A channel that has a district but no geometry stands for the ditches all over its fields."""
    with under_key(f"channel.{entry.name}.geometry"):
        bed = None if entry.geometry is None else context.files.features(entry.geometry)
    if entry.district is None:
        return bed, None
    names, wanted = land().districts if land else [], str(entry.district)
    district = int(indices_of(np.array([wanted], object), names)[0])
    with under_key(f"channel.{entry.name}.district"):
        if land is None or district < 0:
            raise InputError(f"no land of the root zone is in '{wanted}'. {suggest(wanted, names)}")
    within = land().district == district
    irrigated = within & land().irrigated
    fields = np.flatnonzero(irrigated if irrigated.any() else within)
    return bed or land().features.take(fields), district


def _channel(entry: schema.ChannelKeys, read: Reach, edges: Floats) -> Channel:
    means = {name: field.means(edges)[:, 0] for name, field in read.values.items()}
    inflow, share, loss = (
        means.get(n, np.zeros(len(edges) - 1)) for n in ("inflow", "share", "loss")
    )
    with under_key(f"channel.{entry.name}.loss_per_length"):
        if loss.max() > 1 + 1e-9:
            raise InputError(
                f'loses {loss.max():.0%} over its length. Give less, like "0.016 /km".'
            )
    evaporation = means["evaporation_share"]
    return Channel(inflow, share, loss, evaporation, means.get("outflow"), entry.source, entry.to)


def _solve(channels: dict[str, Channel]) -> dict[str, Flows]:
    try:
        return convey(channels)
    except CycleError as error:
        loop = error.args[1]
        message = f"water would go round in a loop: {' to '.join(loop)}. Change a source or a to."
        raise InputError(Problem(message, f"channel.{loop[0]}")) from None


def _add(
    context: Context,
    conveyance: Conveyance,
    entry: schema.ChannelKeys,
    read: Reach,
    flows: Flows,
    edges: Floats,
) -> None:
    def field(*rates: Floats) -> Field:
        return Stepwise(edges, np.column_stack(rates), np.arange(len(rates)), lambda *_: "")

    inside = 1.0
    if read.bed is not None and read.values.keys() & _LOSSES:
        bed, measure = read.bed.geometry, MEASURES[read.bed.dimension]
        within = context.clip(bed, read.bed.dimension)
        inside = min(measure(within).sum() / measure(bed).sum(), 1.0)
        if inside > 0:
            one = Features.named(np.array([shapely.union_all(within)]), read.bed.table.name)
            total = Uniform(field(flows.seepage * inside))
            flux = schema.Flux(name=entry.name, type="flux", geometry=one, total=total)
            conveyance.seepage.append(flux)
        if inside < 1 - 1e-6:
            context.files.warn(
                f"channel.{entry.name}: {1 - inside:.1%} of its seepage is outside the domain."
            )
    conveyance.budgets[entry.name] = field(*flows, flows.seepage * (1 - inside))
    if read.district is not None:
        conveyance.deliveries.append((np.array([read.district]), field(flows.outflow)))


def _warn(context: Context, name: str, flows: Flows, edges: Floats) -> None:
    units, lengths = context.files.units(), np.diff(edges)
    findings = {
        "could not be diverted, because its source had too little left": flows.shortfall,
        "was gauged at its end beyond all that entered it, and is a gain": flows.gain,
    }
    for finding, rates in findings.items():
        if (real := rates > 1e-9 * flows.inflow).any():
            context.files.warn(
                f"channel.{name}: {rates @ lengths / units.seconds:,.0f} {units.length}3 "
                f"{finding}, first on {iso(edges[np.argmax(real)])}."
            )
