"""A synthetic clinic whose records can be written with any mix of the data keywords."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import ivw_longitudinal as ivw

DAYS = 720
EVERY = 90  # days between visits, on average


@dataclass(frozen=True)
class Writing:
    """How one cohort is written down. None of this should change what is learned from it."""

    shuffled: bool = False
    respelt: bool = False
    day: float = 1.0
    shift: float = 0.0
    scale: float = 1.0
    arms: tuple = ("a", "b", "c")  # the first in the alphabet is the reference

    def outcome(self, y):
        return self.shift + self.scale * y


def people_table(choices, rng):
    n = choices["subjects"]
    age = rng.normal(60, 10, n)
    arm = np.digitize(
        pd.Series(age / 25 + rng.normal(size=n)).rank(pct=True),
        np.arange(1, choices["arms"]) / choices["arms"],
    )
    entry = rng.integers(0, 200, n) * (rng.random(n) < 0.6) * (choices["entry"] == "staggered")
    level, status = rng.normal(0, 0.7, n), np.zeros(n, dtype=int)
    end = np.full(n, DAYS)
    for code, ending in enumerate(("dropout", "death"), 1):
        if ending in choices["endings"]:
            time = entry + 30 + rng.exponential(2200 * np.exp(-0.6 * level)).astype(int)
            status, end = np.where(time < end, code, status), np.minimum(time, end)
    columns = {"age": age, "sex": rng.choice(["f", "m"], n), "site": rng.integers(0, 20, n)}
    return pd.DataFrame(
        {"id": range(n), "arm": arm, "entry": entry, "end": end, "status": status, "level": level}
    ).assign(**columns)


def visits_of(person, choices, rng):
    """High values bring the next visit forward, and lead to a drug that lowers them."""
    time, state, drug, rows = person.entry, rng.normal(0, 0.4), 0, []
    while time <= person.end:
        trend = (0.4 - 0.3 * person.arm) * time / DAYS + (person.age - 60) / 50
        score = person.level + state + trend - 0.4 * drug + rng.normal(0, 0.4)
        rows.append((person.id, time, score, drug))
        drug = max(drug, int(rng.random() < 0.1 + 0.1 * (score > 0.5)))
        mean = EVERY * np.exp(-0.4 * np.clip(score, -2, 2))
        if choices["timing"] == "waves":
            gap = EVERY * rng.geometric(0.85 if score > 0 else 0.65) - time % EVERY
        else:
            spread = rng.exponential() if choices["timing"] == "random" else rng.normal(1, 0.12)
            gap = max(1, round(mean * spread))
        kept = np.exp(-gap / 150)
        time, state = time + gap, kept * state + rng.normal(0, 0.4 * np.sqrt(1 - kept**2))
    return rows[1:] if choices["entry"] == "unseen" else rows


def measured(score, family, rng):
    if family == "binomial":
        return 1.0 * (rng.random(len(score)) < 1 / (1 + np.exp(-1.5 * score)))
    if family == "poisson":
        return 1.0 * rng.poisson(np.exp(1 + 0.6 * score))
    return 10 + score if family == "gaussian" else np.exp(1 + 0.6 * score)


def spells(people, rng):
    """A short spell within the follow-up of a third of the people."""
    some = people[(rng.random(len(people)) < 1 / 3) & (people["end"] - people["entry"] > 150)]
    start = some["entry"] + rng.integers(20, some["end"] - some["entry"] - 60)
    return pd.DataFrame({"id": some["id"], "start": start, "stop": start + 25})


def tables_of(choices, writing):
    """The tables in days, and the keywords that their oddities call for."""
    rng, uses = np.random.default_rng(choices["seed"]), choices["keywords"]
    people = people_table(choices, rng)
    rows = [row for person in people.itertuples() for row in visits_of(person, choices, rng)]
    visits = pd.DataFrame(rows, columns=["id", "t", "score", "drug"])
    later = (visits["t"] > people["entry"].to_numpy()[visits["id"]]).to_numpy()

    def some(share):
        return later & (rng.random(len(visits)) < share)

    visits["y"] = writing.outcome(measured(visits["score"].to_numpy(), choices["family"], rng))
    visits["z"] = measured(rng.normal(visits.pop("score") / 2, 0.5), choices["family"], rng)
    visits["dose"] = rng.uniform(1, 3, len(visits))
    visits["known"] = rng.uniform(0.5, 2, len(visits))
    visits["routine"] = 1 * ~some(0.15)
    visits["checked"] = 1 * ~(some(0.05) & visits["id"].duplicated())
    low, high = visits["y"].quantile([0.08, 1])
    if choices["blanks"]:
        visits["y"] = visits["y"].mask(some(0.15))
    tables, keywords = {}, {}
    if "missing" in uses:
        visits["y"], keywords["missing"] = visits["y"].mask(some(0.03), -999), {"y": -999}
    if "valid" in uses:
        visits["y"] = visits["y"].mask(some(0.02), 50 * abs(high))
        keywords["valid"] = {"y": (None, 10 * abs(high))}
    if "limits" in uses and choices["family"] != "binomial":
        keywords["limits"] = {"y": (low, None)}
    if "units" in uses:
        halved = some(0.3) & (visits["y"] != -999)
        visits["y"] = visits["y"].mask(halved, visits["y"] / 2)
        visits["scale"] = np.where(halved, "double", "single")
        keywords["units"] = {"y": ("scale", {"single": 1, "double": 2})}
    if "outside" in uses:
        earlier = visits[~later].assign(t=lambda f: f["t"] - 50)
        visits, keywords["outside"] = pd.concat([visits, earlier], ignore_index=True), "trim"
        later = np.append(later, np.zeros(len(earlier), dtype=bool))
    if "baseline" in uses:
        visits["t"] -= 5 * ~later
    if "duplicates" in uses:
        visits, keywords["duplicates"] = pd.concat([visits, visits[some(0.03)]]), "mean"
    if "long" in uses:
        visits = visits.melt([c for c in visits if c not in ("y", "z")], ["y", "z"], "test")
        keywords["long"] = ("test", "value")
    if "events" in uses:
        tables["events"] = spells(people, rng).rename(columns={"start": "t", "stop": "flare"})
        tables["events"]["flare"] = 1
    if "stays" in uses:
        tables["stays"] = spells(people, rng)
    if "periods" in uses:
        away = spells(people, rng).set_index("id")
        whole = people.set_index("id")[["entry", "end"]].set_axis(["start", "stop"], axis=1)
        before = whole.assign(stop=away["start"].reindex(whole.index).fillna(whole["stop"]))
        after = whole.loc[away.index].assign(start=away["stop"])
        tables["periods"], keywords["outside"] = pd.concat([before, after]).reset_index(), "trim"
    people = people.drop(columns="level").assign(arm=np.array(writing.arms)[people["arm"]])
    if "subjects" in uses:
        return {"frame": visits, "subjects": people, **tables}, keywords
    seen = people["id"].isin(visits["id"])
    tables = {name: table[table["id"].map(seen)] for name, table in tables.items()}
    return {"frame": visits.merge(people, on="id"), **tables}, keywords


def written(table, choices, writing):
    """With the ids, the times and the order of rows that were asked for."""
    number = (37 * table["id"]) % 1009 if writing.respelt else table["id"]
    table = table.assign(id=[f"MRN{k:04d}" for k in number] if choices["text ids"] else number)
    for name in {"t", "entry", "end", "start", "stop"} & set(table):
        if choices["clock"] == "numbers":
            table[name] = table[name] * writing.day
        elif choices["clock"] != "recorded_in":
            table[name] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table[name], "D")
            if choices["clock"] == "text dates":
                table[name] = table[name].dt.strftime("%d/%m/%Y")
    return table.sample(frac=1, random_state=0) if writing.shuffled else table


def day_of(choices, writing):
    """The length of a day, on the time scale of the analysis."""
    return {"numbers": writing.day, "recorded_in": 1 / 7}.get(choices["clock"], 1.0)


def cohort(choices, writing, share=None):
    """The VisitData of these choices; or, with a `share` of 0 or 1, of half of its sites."""
    tables, keywords = tables_of(choices, writing)
    if share is not None:
        people = tables.get("subjects", tables["frame"])
        own = people["id"][people["site"] % 2 == share]
        tables = {name: table[table["id"].isin(own)] for name, table in tables.items()}
    keywords |= {name: written(table, choices, writing) for name, table in tables.items()}
    for name in {"stays", "periods"} & set(tables):
        keywords[name] = (keywords[name], "start", "stop")
    day = day_of(choices, writing)
    # The limits fall between days, so that rounding cannot move a visit across one.
    plain = {
        "cluster": "site",
        "where": "checked == 1",
        "planned": "routine == 1",
        "min_gap": 3.5 * day,
        "window": (None, 600.5 * day),
        "baseline": (-10.5 * day, 0),
    }
    keywords |= {name: value for name, value in plain.items() if name in choices["keywords"]}
    if "death" in choices["endings"]:
        keywords["death"] = "status == 2"
    if "in_hospital" in choices["keywords"] and "stays" in tables:
        keywords["in_hospital"] = "exclude"
    keywords |= {
        "recorded_in": {"recorded_in": "days", "unit": "weeks"},
        "dates": {"origin": "2020-01-01"},
        "text dates": {"dayfirst": True},
    }.get(choices["clock"], {})
    return ivw.VisitData(id="id", time="t", entry="entry", end="end", **keywords)
