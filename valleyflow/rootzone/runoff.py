"""The reach of a routed stream to which each parcel's runoff goes."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from valleyflow.case.values.columns import indices_of, look_up
from valleyflow.common.errors import under_key
from valleyflow.mesh.basin import Basin
from valleyflow.rootzone.land import Land
from valleyflow.rootzone.parcels import Parcels

if TYPE_CHECKING:
    from valleyflow.boundaries.streams.network import StreamNetwork

# In the column drains_to: the runoff leaves the basin.
_AWAY = "none"


def runoff_areas(
    basin: Basin, land: Land, parcels: Parcels, network: "StreamNetwork | None"
) -> sparse.csr_array | None:
    """Return the area of each parcel that drains to each station, shaped (stations, parcels).

    Land drains to the nearest reach, or to the nearest on the line that it `drains_to`. Returns
    None if no stream takes runoff.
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
    _, nearest = tree.query(np.column_stack([basin.mesh().nodes[node], 1e9 * target]))
    station = network.kinds.reaches[taking[nearest % len(taking)]]
    draining = areas.data * (target != known.index(_AWAY))
    return sparse.csr_array((draining, (station, parcel)), (len(network.line), areas.shape[0]))
