"""The reach of a routed stream to which each parcel's runoff goes."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from valleyflow.case.values.columns import indices_of, look_up
from valleyflow.common.arrays import Floats, unique_rows
from valleyflow.common.errors import under_key
from valleyflow.mesh.basin import Basin
from valleyflow.rootzone.land import Land
from valleyflow.rootzone.parcels import Parcels

if TYPE_CHECKING:
    from valleyflow.boundaries.streams.network import StreamNetwork

# In the column drains_to: the runoff leaves the basin.
_AWAY = "none"
# In metres: reaches whose distances differ by less than this are equally near.
_TIE = 1e-4
_MOST_TIED = 12


def runoff_areas(
    basin: Basin, land: Land, parcels: Parcels, network: "StreamNetwork | None"
) -> sparse.csr_array | None:
    """Return the area of each site that drains to each station, shaped (stations, sites).

    A site is one parcel at one node. It drains to the nearest reach, or to the nearest on the line
    that it `drains_to`. Returns None if no stream takes runoff.
    """
    if network is None:
        return None
    lines = network.lines
    taking = np.flatnonzero(lines.setting("takes_runoff")[lines.line])
    if not len(taking):
        return None
    table = land.features.table
    wanted = np.full(len(table), "", object)
    if table.has("drains_to"):
        wanted = table.labels("drains_to")
    labels = lines.labels_for(wanted[indices_of(wanted, ["", _AWAY]) < 0])[lines.line[taking]]
    known = ["", _AWAY, *pd.unique(labels)]
    with under_key("rootzone.land"):
        where = partial(table.place, column="drains_to")
        target = look_up(wanted, known, where, "a line in the domain that takes runoff")
    areas = parcels.on_nodes().tocoo()
    parcel, node = areas.coords
    target = target[parcels.polygon[parcel]]
    points = np.vstack([stream.placement.sites.points for stream in lines.streams])[taking]
    # A third coordinate keeps the reaches of each name apart from all the others.
    group = np.r_[np.zeros(len(taking)), indices_of(labels, known)]
    tree = KDTree(np.column_stack([np.tile(points, (2, 1)), 1e9 * group]))
    (nodes, targets), _, source = unique_rows(node, target)
    sources = np.column_stack([basin.mesh().nodes[nodes], 1e9 * targets])
    lengths = np.concatenate([stream.placement.measure for stream in lines.streams])[taking]
    shares = _shares_of_nearest(
        tree, np.tile(lengths, 2), sources, _TIE / basin.files.frame().metres
    )
    stations = np.tile(network.kinds.reaches[taking], 2)
    to_stations = sparse.eye_array(len(network.line), format="csc")[:, stations]
    of_sites = areas.data * (target != known.index(_AWAY)), (source, np.arange(len(parcel)))
    return (to_stations @ shares @ sparse.csr_array(of_sites)).tocsr()


def _shares_of_nearest(
    reaches: KDTree, lengths: Floats, sources: Floats, margin: float
) -> sparse.csr_array:
    """Return each reach's share of the water from each source, shaped (reaches, sources).

    Reaches that are equally near, as at a confluence, share it by their `lengths`. So neither
    their order nor rounding decides.
    """
    distance, reach = reaches.query(sources, range(1, min(_MOST_TIED, reaches.n) + 1))
    source, rank = np.nonzero(distance <= distance[:, :1] + margin)
    reach = reach[source, rank]
    shares = lengths[reach] / np.bincount(source, lengths[reach])[source]
    return sparse.csr_array((shares, (reach, source)), (reaches.n, len(sources)))
