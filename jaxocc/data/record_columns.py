"""Which column of a records table plays which part, by Darwin Core's names and other usual ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxocc.data.labels import tidy
from jaxocc.data.tables import Source, Table, read_table
from jaxocc.errors import InputError, listing, suggest

# Each role, and its other names. Darwin Core's comes first, and wins if a table has several.
ROLES: dict[str, tuple[str, ...]] = {
    "species": ("species", "species name", "taxon", "taxon name"),
    "scientific_name": ("scientificName", "scientific name"),
    "common_name": ("vernacularName", "common name"),
    "rank": ("taxonRank", "taxon rank"),
    "status": ("occurrenceStatus", "occurrence status"),
    "count": ("individualCount", "individual count", "count", "observation count"),
    "date": ("eventDate", "event date", "date", "observation date", "start date"),
    "end_date": ("end date",),
    "year": ("year",),
    "month": ("month",),
    "day": ("day",),
    "latitude": ("decimalLatitude", "decimal latitude", "latitude", "lat"),
    "longitude": ("decimalLongitude", "decimal longitude", "longitude", "lon", "long", "lng"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "grid_reference": ("grid reference", "grid ref", "os grid reference", "os grid ref", "osgr", "grid square"),
    "uncertainty": ("coordinateUncertaintyInMeters", "coordinate uncertainty in meters", "coordinate uncertainty (m)"),
    # eBird's. The others count only beside the first.
    "checklist": ("sampling event identifier",),
    "group": ("group identifier",),
    "complete": ("all species reported",),
    "approved": ("approved",),
    "category": ("category",),
}
_TEXT: tuple[str, ...] = ("species", "scientific_name", "common_name", "rank", "status", "count", "date", "end_date")
_TEXT += ("grid_reference", "checklist", "group")
_SPELLINGS = {
    role: list(dict.fromkeys(name.casefold().replace(" ", gap) for name in names for gap in (" ", "_", ".", "")))
    for role, names in ROLES.items()
}
_ROLE_OF = {name: role for role, names in _SPELLINGS.items() for name in (role, *names)}


@dataclass(frozen=True)
class RecordTable:
    table: Table
    columns: dict[str, str]  # role -> the table's name for it
    mapped: frozenset[str]  # the roles that the user named

    def choose(self, what: str, *choices: tuple[str, ...]) -> tuple[str, ...]:
        """The first set of roles that the table has, among those that the user named if there are any."""
        named = [roles for roles in choices if self.mapped.intersection(roles)]
        for roles in named or choices:
            if all(role in self.columns for role in roles):
                return roles
        wanted = ", or ".join(" and ".join(f"`{ROLES[role][0]}`" for role in roles) for roles in named or choices)
        example = ", ".join(f'"{role}": "its name"' for role in (named or choices)[0])
        header = "" if self.columns else f" Its header was read as: {listing(map(repr, self.table.frame.columns))}."
        raise InputError(
            f"{self.table.name} has no column for {what}. It needs {wanted}.{header} "
            f"Rename yours, or map it with columns={{{example}}}."
        )


def read_records(source: Source, columns: Mapping[str, str] | None, covariates: Sequence[str]) -> RecordTable:
    """Read only the columns that can matter: a download has hundreds."""
    mapping = _roles(columns or {})
    spellings = _SPELLINGS | {role: [name.strip().casefold()] for role, name in mapping.items()}
    table = read_table(
        source,
        "records",
        labels=[name for role in _TEXT for name in spellings[role]],
        only={
            *(name for names in spellings.values() for name in names),
            *(tidy(name).casefold() for name in covariates),
        },
    )
    present: dict[str, list[str]] = {}
    for name in table.frame.columns:
        present.setdefault(name.casefold(), []).append(name)
    taken = {spellings[role][0] for role in mapping}
    found = {}
    for role, names in spellings.items():
        alike = next(
            (present[name] for name in names if name in present and (role in mapping or name not in taken)), []
        )
        if mapping.get(role) in alike:
            found[role] = mapping[role]
        elif len(alike) > 1:
            raise InputError(f"{table.name} has columns {listing(alike)}, which differ only in case. Remove one.")
        elif alike:
            found[role] = alike[0]
        elif role in mapping:
            raise InputError(
                f"`columns` maps {role!r} to {mapping[role]!r}, which {table.name} lacks. Check its header."
            )
    table = table.answering_to(covariates)
    for name in covariates:
        if name not in table:
            raise InputError(f"`covariates` names {name!r}, which {table.name} lacks. Check its header.")
    return RecordTable(table, found, frozenset(mapping))


def _roles(columns: Mapping[str, str]) -> dict[str, str]:
    """Role -> the user's name, from a mapping given either way round. A role may go by any of its names."""
    pairs = list(columns.items())
    if {name.casefold() for name in columns.values()} <= _ROLE_OF.keys() and not all(
        key.casefold() in _ROLE_OF for key in columns
    ):
        pairs = [(value, key) for key, value in pairs]
    for key, _ in pairs:
        if key.casefold() not in _ROLE_OF:
            raise InputError(f"Unknown `columns` key {key!r} for records. {suggest(key, ROLES)}")
    return {_ROLE_OF[key.casefold()]: name for key, name in pairs}
