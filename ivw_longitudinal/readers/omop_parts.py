"""Dividing the people of an OMOP database into parts."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.validation import check_integer
from ..data.units import units_offer
from ..errors import DataError, ModelError, listing, warn
from ..files.names import find_column
from ..files.table import Table
from ..files.values import clean_table
from .common import as_list
from .database import Database
from .omop_persons import ID, Persons, cohort_entries, read_people
from .omop_records import TEST, TIME, UNIT, find_events, read_stays, unit_rule, who_is_measured

_LEAST_MEASURED = 20  # people; fewer cannot bear a visit model of their own
_OTHERS = "other care sites"
_SITE = "coalesce(CAST(care_site_id AS BIGINT), 0)"
_SHARE = f"hash({ID}) % $parts"  # a hash, since ids often follow the site or the date


def shares_of(
    database: Database,
    parts: Any,
    cohort: Any,
    tests: Mapping[str, list[int]],
    events: Mapping[str, list[int]],
    options: Mapping[str, Any],
) -> dict[str, Persons]:
    """Who is in each part, by its name. What no part can check alone is checked here."""
    if not isinstance(parts, str):
        check_integer("parts", parts, 1)
    elif parts != "care_site":
        raise ModelError(f"parts must be a number of parts or 'care_site', not {parts!r}.")
    elif "care_site_id" not in database.columns("person"):
        raise DataError("The person table has no care_site_id. Give a number of parts instead.")
    everyone = Persons()
    entries = None if cohort is None else cohort_entries(database, cohort, everyone)
    people = read_people(database, everyone, entries)[0].frame.set_index(ID)
    ids = people.index.to_series()
    measured = who_is_measured(database, tests, ids)
    _check_units(measured, options.get("units"))
    for name, concepts in events.items():
        select = f"SELECT {ID}, min({TIME}) AS {TIME} FROM picked GROUP BY {ID}"
        find_events(database, name, concepts, everyone, ids, select)
    has_stays = "stays" not in options and read_stays(database, everyone, ids, []) is not None
    part = Persons(is_part=True, whole_has_stays=has_stays)
    if isinstance(parts, str):
        sites = people.get("care_site_id", pd.Series(0, people.index))
        return _by_site(part, sites.fillna(0).astype(np.int64), measured)
    return _by_hash(database, part, int(parts), measured)


def _check_units(measured: pd.DataFrame, given: Any) -> None:
    """Each part may have one unit while the whole has several."""
    for name, cells in measured[UNIT].astype(object).groupby(measured[TEST], observed=True):
        if len(counts := cells.value_counts()) > 1 and unit_rule(given, name) is None:
            found = (f"{unit!r} for {count:,} subjects" for unit, count in counts.items())
            raise DataError(
                f"Measurement {name!r} comes in several units: {', and '.join(found)}. Set "
                f"{units_offer(name, UNIT, cells)}, with the factor that converts each unit."
            )


def _by_hash(
    database: Database, part: Persons, parts: int, measured: pd.DataFrame
) -> dict[str, Persons]:
    select = f"SELECT {ID}, {_SHARE} AS share FROM picked"
    shares = part.query(database, "person", "1", "true", select, parts=parts).set_index(ID)["share"]
    for name, reached in measured[ID].map(shares).groupby(measured[TEST], observed=True):
        if empty := parts - reached.nunique():
            raise DataError(
                f"In {empty:,} of the {parts:,} parts, nobody has a measurement of {name!r}. Give "
                "fewer parts."
            )
    rule = f"{_SHARE} = $part"
    return {f"part {k + 1}": part.only(rule, parts=parts, part=k) for k in range(parts)}


def _by_site(part: Persons, sites: pd.Series, measured: pd.DataFrame) -> dict[str, Persons]:
    site = measured[ID].map(sites)
    sizes = measured[ID].groupby(site).nunique().reindex(np.unique(sites), fill_value=0)
    tested = pd.crosstab(site, measured[TEST]).reindex(sizes.index, fill_value=0) > 0
    enough = (sizes >= _LEAST_MEASURED) & tested.all(axis=1)
    alone = sizes[enough].sort_values(ascending=False, kind="stable").index.tolist()
    rest = sizes.index[~enough].tolist()
    if (
        rest
        and alone
        and not (sizes[rest].sum() >= _LEAST_MEASURED and tested.loc[rest].any().all())
    ):
        rest.append(alone.pop())
    last = _OTHERS if len(rest) > 1 else _name((rest or alone).pop())
    if rest:
        warn(
            f"Care sites {listing(sorted(filter(None, rest)))}"
            f"{' and the people with no care site' if 0 in rest else ''} are read together as "
            f"{_OTHERS!r}, since a part needs every measurement, and at least {_LEAST_MEASURED} "
            "people who were measured."
        )
    at_sites = (
        f"coalesce({ID} IN (SELECT CAST({ID} AS BIGINT) FROM {{person}} "
        f"WHERE {_SITE} IN (SELECT unnest($sites::BIGINT[]))), false)"
    )
    # The last part takes everyone else, so that the rows of unknown people are counted once.
    shares = {_name(site): part.only(at_sites, sites=[site]) for site in alone}
    return shares | {last: part.only(f"NOT {at_sites}", sites=alone)}


def _name(site: int) -> str:
    return f"care site {site}" if site else "no care site"


def options_of_part(
    database: Database, part: Persons, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Keywords from `with_files_read`, whose tables have only the rows of one part."""

    def own(table: Any, role: str) -> Table:
        if not isinstance(table, Table):
            source = f"your table of {role}"
            table = clean_table(
                table, role=role, id=ID, missing=options.get("missing"), source=source
            )
        ids = table.frame[find_column(ID, table.frame.columns, f"the id of {table.source}")]
        # A copy, since reading changes a table's notes, and a part may be read again.
        return copy.deepcopy(table.take(np.flatnonzero(part.include(database, ids))))

    found = dict(options)
    found["subjects"] = [own(table, "subjects") for table in as_list(options.get("subjects"))]
    found["events"] = [(own(table, "events"), time) for table, time in options.get("events") or ()]
    for role in ("stays", "periods"):
        if isinstance(spells := options.get(role), list | tuple) and spells:
            found[role] = own(spells[0], role), *spells[1:]
    return found
