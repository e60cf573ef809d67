"""The channels of a case: what they deliver to districts, and what they lose to the aquifer."""

from dataclasses import dataclass, replace
from functools import partial
from graphlib import CycleError

import numpy as np
import shapely
from scipy import sparse

from valleyflow.boundaries.flux import Flux
from valleyflow.boundaries.streams.diversions import Diversion
from valleyflow.boundaries.streams.inflows import line_labels
from valleyflow.case.files import CaseFiles
from valleyflow.case.keys.land import ChannelKeys
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import CheckedValue, Field, Rule, Sites, Static, apply_matrix, derive
from valleyflow.case.values.columns import indices_of
from valleyflow.case.values.fields import Stepwise
from valleyflow.case.values.reader import Uniform
from valleyflow.common.arrays import Floats
from valleyflow.common.calendar import Span, iso
from valleyflow.common.errors import (
    InputError,
    Problem,
    Stage,
    gather,
    gather_all,
    once,
    suggest,
    under_key,
)
from valleyflow.common.units import FLOW, NUMBER, PER_LENGTH
from valleyflow.fem.terms import GivenFlow
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.cutting import MEASURES
from valleyflow.readers.features import LINE, Features
from valleyflow.rootzone.balance.conveyance import Channel, ChannelFlows, convey
from valleyflow.rootzone.channel_routing import ChannelRouting
from valleyflow.rootzone.drivers import Supplies
from valleyflow.rootzone.land import Land

CHANNEL_TERMS = (*ChannelFlows._fields, "seepage_outside")
_SHARE = Rule(NUMBER, at_least=0, at_most=1)
_RULES = {
    "inflow": Rule(FLOW, at_least=0),
    "share": _SHARE,
    "outflow": Rule(FLOW, at_least=0),
    "loss": _SHARE,
    "loss_per_length": Rule(PER_LENGTH, at_least=0),
    "evaporation_share": _SHARE,
}
_LOSSES = ("outflow", "loss", "loss_per_length")


@dataclass(frozen=True)
class ChannelInput:
    """One [[channel]] as read: where it seeps, the district that it supplies, and its values."""

    entry: ChannelKeys
    bed: Features | None
    district: int | None
    values: dict[str, Field]


@dataclass(frozen=True)
class Conveyance:
    """The solved channels. `budgets` has the rates of each one's CHANNEL_TERMS, by its name.

    Their `deliveries` supply the root zone, and their `seepage` is a boundary of the aquifer. All
    this is for streams that meet every request of the diversions that feed channels. `requests` is
    the part of the deliveries that depends on those.
    """

    budgets: dict[str, Field]
    deliveries: Supplies
    seepage: list[Flux]
    requests: Supplies
    channels: dict[str, ChannelInput]
    inside: dict[str, float]

    def districts_supplied(self, districts: int) -> Floats:
        """Return the matrix, shaped (districts, channels), that is 1 where a channel ends."""
        ends = [-1 if each.district is None else each.district for each in self.channels.values()]
        return 1.0 * (np.arange(districts)[:, None] == np.array(ends, int))

    def given_inflows(self, span: Span) -> Floats:
        """Return the mean flow into each channel from outside the basin."""
        inflows = [
            each.values.get("inflow", Static(0)) if each.entry.source is None else Static(0)
            for each in self.channels.values()
        ]
        return np.concatenate([field.mean(*self._within(span)) for field in inflows])

    def _within(self, span: Span) -> Span:
        return next(iter(self.budgets.values())).within(*span)

    def routing(
        self, span: Span, feed: sparse.csr_array, seepage: list[GivenFlow], districts: int
    ) -> ChannelRouting:
        """Return the process for one step, given the terms of the `seepage` as it is planned."""
        edges = _edges(self.channels, self._within(span))
        rates = {name: _rates(channel, edges) for name, channel in self.channels.items()}
        requested = np.array([each.diverted_in for each in rates.values()])
        weights = np.diff(edges) / np.ptp(edges)
        supplied = self.districts_supplied(districts)
        return ChannelRouting(rates, weights, requested, feed, seepage, supplied)


def read_channels(
    values: CaseValues, land: Stage[Land] | None, diversions: Stage[list[Diversion]]
) -> dict[str, ChannelInput]:
    """Read every [[channel]], and check the links between them and from the diversions."""
    entries = values.files.settings.channel
    tasks = {entry.name: partial(_read, values, entry, land) for entry in entries}
    requests = once(lambda: _requests(values.files, diversions()) if entries else {})
    _, channels = gather_all(lambda: _check_links(entries, requests()), partial(gather, tasks))
    for name, request in requests().items():
        channels[name].values["diverted_in"] = request
    return channels


def build_conveyance(basin: Basin, channels: dict[str, ChannelInput], span: Span) -> Conveyance:
    """Balance the channels over a span of time, between all instants at which a value changes."""
    edges = _edges(channels, span)
    rates = {name: _rates(channel, edges) for name, channel in channels.items()}
    try:
        solved = convey(rates)
    except CycleError as error:
        loop = error.args[1]
        message = f"water would go round in a loop: {' to '.join(loop)}. Change a source or a to."
        raise InputError(Problem(message, f"channel.{loop[0]}")) from None

    def field(*rates: Floats) -> Field:
        return Stepwise(edges, np.column_stack(rates), np.arange(len(rates)), lambda *_: "")

    unfed = convey({name: replace(each, diverted_in=0.0) for name, each in rates.items()})
    conveyance = Conveyance({}, [], [], [], channels, {})
    for name, flows in solved.items():
        _warn_of_imbalance(basin.files, name, flows, edges)
        bed, inside = _bed_in_domain(basin, channels[name])
        conveyance.inside[name] = inside
        if bed is not None:
            total = Uniform(field(flows.seepage * inside))
            conveyance.seepage.append(Flux(name=name, type="flux", geometry=bed, total=total))
        conveyance.budgets[name] = field(*flows, flows.seepage * (1 - inside))
        if (district := channels[name].district) is not None:
            conveyance.deliveries.append((np.array([district]), field(flows.outflow)))
            if (from_streams := flows.outflow - unfed[name].outflow).any():
                conveyance.requests.append((np.array([district]), field(from_streams)))
    return conveyance


def _edges(channels: dict[str, ChannelInput], span: Span) -> Floats:
    """Return the ends of a span, and the instants in it at which any channel's values change."""
    fields = [field for channel in channels.values() for field in channel.values.values()]
    return np.unique(np.concatenate([span, *(field.changes(*span) for field in fields)]))


def _requests(files: CaseFiles, diversions: list[Diversion]) -> dict[str, Field]:
    """Return what the diversions ask for on behalf of each channel. A stream's line comes first."""
    names = [entry.name for entry in files.settings.channel]
    requests: dict[str, Field] = {}
    for entry in diversions:
        channel = indices_of(entry.to, names)
        if entry.rate is None or (channel < 0).all():
            continue
        channel[indices_of(entry.to, line_labels(files)) >= 0] = -1
        for index in np.unique(channel[channel >= 0]):
            own = apply_matrix(sparse.csr_array(1.0 * (channel == index)[None]), entry.rate)
            requests[names[index]] = derive(np.add, own, requests.get(names[index], Static(0)))
    return requests


def _check_links(entries: list[ChannelKeys], requests: dict[str, Field]) -> None:
    names = [entry.name for entry in entries]
    problems = []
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
        is_fed = entry.name in requests or any(other.to == entry.name for other in entries)
        if entry.inflow is None and entry.share is None and not is_fed:
            complaints["inflow"] = "missing, and no channel flows to this one. Give its inflow."
        for key, complaint in complaints.items():
            problems.append(Problem(complaint, f"channel.{entry.name}.{key}"))
    if problems:
        raise InputError(*problems)


def _read(values: CaseValues, entry: ChannelKeys, land: Stage[Land] | None) -> ChannelInput:
    key = f"channel.{entry.name}"
    reading = {
        name: partial(values.read, getattr(entry, name), f"{key}.{name}", rule)
        for name, rule in _RULES.items()
        if getattr(entry, name) is not None
    }
    placing = partial(_bed_and_district, values.files, entry, land)
    (bed, district), checked = gather_all(placing, partial(gather, reading))
    sites = Sites.from_features(bed) if bed else Sites(np.zeros((1, 2)))
    with under_key(f"{key}.geometry"):
        if bed is None and checked.keys() & _LOSSES:
            raise InputError("missing. Give the lines or polygons where the losses seep away.")
    per_length = checked.pop("loss_per_length", None)
    fields = gather({name: partial(_uniform, value, sites) for name, value in checked.items()})
    if bed is not None and per_length is not None:
        with under_key(f"{key}.geometry"):
            lengths = shapely.length(bed.require(LINE).geometry) * values.files.scale()
        fields["loss"] = apply_matrix(sparse.csr_array(lengths[None]), per_length.at(sites))
    return ChannelInput(entry, bed, district, fields)


def _uniform(value: CheckedValue, sites: Sites) -> Field:
    with under_key(value.key):
        if any(len(np.unique(array)) > 1 for array in value.at(sites).signature()):
            raise InputError("differs between the channel's features. Make each its own channel.")
    return value.at(sites.take(np.zeros(1, int)))


def _bed_and_district(
    files: CaseFiles, entry: ChannelKeys, land: Stage[Land] | None
) -> tuple[Features | None, int | None]:
    """A channel that has a district but no geometry stands for the ditches all over its fields."""
    with under_key(f"channel.{entry.name}.geometry"):
        bed = None if entry.geometry is None else files.features(entry.geometry)
    if entry.district is None:
        return bed, None
    names = land().districts if land else []
    wanted = str(entry.district)
    district = int(indices_of(np.array([wanted], object), names)[0])
    with under_key(f"channel.{entry.name}.district"):
        if land is None or district < 0:
            raise InputError(f"no land of the root zone is in '{wanted}'. {suggest(wanted, names)}")
    within = land().district == district
    irrigated = within & land().irrigated
    fields = np.flatnonzero(irrigated if irrigated.any() else within)
    return bed or land().features.take(fields), district


def _rates(channel: ChannelInput, edges: Floats) -> Channel:
    entry = channel.entry
    means = {name: field.means(edges)[:, 0] for name, field in channel.values.items()}
    zeros = np.zeros(len(edges) - 1)
    inflow, share, loss = (means.get(name, zeros) for name in ("inflow", "share", "loss"))
    links = entry.source, entry.to, means.get("diverted_in", zeros)
    if loss.max() > 1 + 1e-9:
        message = f'loses {loss.max():.0%} over its length. Give less, like "0.016 /km".'
        raise InputError(Problem(message, f"channel.{entry.name}.loss_per_length"))
    evaporation = means["evaporation_share"]
    return Channel(inflow, share, loss, evaporation, means.get("outflow"), *links)


def _bed_in_domain(basin: Basin, channel: ChannelInput) -> tuple[Features | None, float]:
    """Return the part of a losing channel's bed that is in the domain, and its share of the bed."""
    bed = channel.bed
    if bed is None or not channel.values.keys() & _LOSSES:
        return None, 1.0
    within = basin.clip(bed.geometry, bed.dimension)
    measure = MEASURES[bed.dimension]
    inside = min(measure(within).sum() / measure(bed.geometry).sum(), 1.0)
    if inside < 1 - 1e-6:
        basin.files.warn(
            f"channel.{channel.entry.name}: {1 - inside:.1%} of its seepage is outside the domain."
        )
    if not inside > 0:
        return None, inside
    return Features.from_geometry(np.array([shapely.union_all(within)]), bed.table.name), inside


def _warn_of_imbalance(files: CaseFiles, name: str, flows: ChannelFlows, edges: Floats) -> None:
    units = files.units()
    findings = {
        "could not be diverted, because its source had too little left": flows.shortfall,
        "was gauged at its end beyond all that entered it, and is a gain": flows.gain,
    }
    for finding, rates in findings.items():
        real = rates > 1e-9 * flows.inflow
        if real.any():
            files.warn(
                f"channel.{name}: {rates @ np.diff(edges) / units.seconds:,.0f} {units.length}3 "
                f"{finding}, first on {iso(edges[np.argmax(real)])}."
            )
