"""What iNaturalist, iRecord, the NBN and other Living Atlases, GBIF and eBird call their columns.

A table can be read without any of these, so none of them may be the cause of its being refused.
"""

from typing import NamedTuple

from jaxocc.readers.dates import DateOrder

Names = dict[str, tuple[str, ...]]  # by role

# These mean the same in any table
NAMES: Names = {
    "scientific_name": ("taxon accepted name", "scientific name (intepreted)"),  # as the Living Atlases spell it
    "verbatim_name": ("verbatim scientific name", "raw scientificName", "scientific name - original"),
    "common_name": ("vernacular name", "taxon common name"),
    "qualifier": ("identification qualifier", "name qualifier"),
    "date": ("observed on", "date from", "date start", "date interpreted", "event date - parsed"),
    "year": ("start date year", "year - parsed"),
    "month": ("start date month", "month - parsed"),
    "day": ("start date day", "day - parsed"),
    "end_date": ("date to", "date end", "event date end"),
    "end_year": ("end date year", "end year"),
    "end_month": ("end date month", "end month"),
    "end_day": ("end date day", "end day"),
    "start_day_of_year": ("start day of year",),
    "end_day_of_year": ("end day of year",),
    "latitude": ("latitude (WGS84)", "decimal latitude (WGS84)", "latitude - processed"),
    "longitude": ("longitude (WGS84)", "decimal longitude (WGS84)", "longitude - processed"),
    "grid_reference": ("output map ref",),
    "datum": ("geodetic datum",),
    "uncertainty": (
        "public positional accuracy",
        "coordinate uncertainty in metres",
        "coordinate uncertainty (in metres)",
        "coordinate uncertainty in metres - parsed",
    ),
    "private_latitude": ("private latitude",),
    "private_longitude": ("private longitude",),
    "private_uncertainty": ("positional accuracy",),
    "obscured": ("coordinates obscured", "geoprivacy", "taxon geoprivacy"),
    "generalised": (
        "data generalizations",
        "data generalised during processing",
        "information withheld",
        "information withheld during processing",
        "sensitive",
    ),
    "absent": ("zero abundance",),
    "quantity": ("organism quantity", "abundance", "count of sex or stage"),
    "presence": ("presence/absence", "present/absent", "presence absence", "presence"),
    "verification": (
        "identification verification status",
        "verification status",
        "verification status 1",
        "verification status 2",
        "quality grade",
    ),
    "basis": ("basis of record", "basis of record - processed"),
    "captive": ("captive cultivated", "captive"),
    "establishment": ("degree of establishment", "establishment means", "exotic code"),
    "all_reported": ("all obs reported",),
    "recorder": ("recorded by", "recorder", "recorders", "observer ID", "observer", "user login", "user ID"),
}


class Service(NamedTuple):
    """Names that could mean anything elsewhere, and so count only beside one of the service's `marks`."""

    marks: tuple[str, ...]
    names: Names
    date_order: DateOrder | None = None


SERVICES = (
    Service(  # iRecord, and other sites that run on Indicia
        ("output map ref", "original map ref", "verification status 1", "zero abundance", "date interpreted"),
        {
            "rank": ("rank",),
            "date_type": ("date type",),
            "uncertainty": ("precision",),
            "generalised": ("site name",),
            "quantity": ("quantity",),
            "verification": ("record status",),
        },
        "dmy",
    ),
    Service(  # one person's own checklists, from My eBird
        ("all obs reported",),
        {
            "checklist": ("submission ID",),
            "duration": ("duration (min)",),
            "distance": ("distance traveled (km)",),
            "observers": ("number of observers",),
            "start_time": ("time",),
        },
    ),
    Service(("gbif ID",), {"issues": ("issue", "issues")}),
)

# eBird's effort, which is read only when it is needed
EFFORT: Names = {
    "duration": ("duration minutes",),
    "distance": ("effort distance km", "distance km"),
    "protocol": ("protocol name", "protocol type", "observation type", "protocol code", "protocol"),
    "observers": ("number observers",),
    "observer": ("observer ID",),
    "start_time": ("time observations started",),
}
