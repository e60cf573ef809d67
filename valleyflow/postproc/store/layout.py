"""The names of the files that a run writes."""

HEADS = "heads.nc"
STAGES = "stages.nc"
STATE = "state.npz"
PAGE = "report.html"
BOUNDARIES = "boundaries.geojson"
ZONES = "zones.geojson"
CONTRIBUTING_AREAS = "contributing_areas.geojson"

# The name of each CSV file without its extension, and what a case needs for it to be written.
TABLES = {
    "budget": "",
    "budget_by_year": "[time]",
    "basin_budget": "",
    "hydrographs": "",
    "subsidence": "interbeds, observation wells and [time]",
    "subsidence_thresholds": "interbeds, and a max_subsidence for an observation well",
    "lake_budget": "a lake",
    "well_budget": "a multi_aquifer_well",
    "residuals": "observations.heads",
    "thresholds": "a threshold for an observation well",
    "targets": "a [[target]] or a [[parameter]]",
    "zone_budget": "[[zones]]",
    "zone_budget_by_year": "[[zones]] and [time]",
    "reach_budget": "a river, wadi or stream",
    "reach_budget_by_year": "a river, wadi or stream, and [time]",
    "streamflow": "a stream",
    "diversion_budget": "a [[diversion]]",
    "gauge_flows": "observations.gauges",
    "shortfalls": "a convertible layer",
    "rootzone_budget": "[rootzone]",
    "channel_budget": "a [[channel]]",
    "endpoints": "[[particles]]",
    "pathlines": "[[particles]]",
    "sources": "[[sources]]",
}
FILES = (
    *(HEADS, STAGES, STATE, PAGE, BOUNDARIES, ZONES, CONTRIBUTING_AREAS),
    *(f"{stem}.csv" for stem in TABLES),
)
