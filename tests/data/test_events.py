"""Events, trimming and windows, and the history terms, against brute force and R."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ivw_longitudinal as ivw
from tests.cohorts import curves, days, remedy

TERMS = (
    "last(y, initial=-1) + last(y, initial=-2, lag=2) + mean_so_far(y, initial=-3) + n_visits() + "
    "n_visits(within=7) + last(dose, initial=0) + n_events(dose, within=5) + n_events(dose > 1) + "
    "since_last(breaks=[3, 9]) + age:period(breaks=[20])"
)


def records(seed, n=12):
    rng = np.random.default_rng(seed)

    def table(size):
        rows = pd.DataFrame({"id": rng.integers(n, size=size), "t": rng.integers(-10, 50, size)})
        return rows.drop_duplicates()

    visits, events = table(8 * n), table(4 * n)
    visits["y"] = np.where(rng.random(len(visits)) < 0.2, np.nan, rng.normal(size=len(visits)))
    events["dose"] = rng.integers(3, size=len(events))
    bounds = {"entry": rng.integers(0, 9, n), "end": rng.integers(25, 45, n)}
    return visits, events, pd.DataFrame({"id": range(n), "age": rng.normal(size=n), **bounds})


def data_of(visits, events, people, **options):
    bounds = {"entry": "entry", "end": "end", "outside": "trim"}
    return days(visits, subjects=people, events=events, **bounds | options)


def by_hand(visits, events, person, t):
    seen = visits[(visits.id == person.id) & (visits.t < t)].sort_values("t")
    doses = events[(events.id == person.id) & (events.t < t)].sort_values("t")
    y, gap = seen.y.dropna().tolist(), t - (seen.t.max() if len(seen) else person.entry)
    return [
        [-1, *y][-1],
        [-2, -2, *y][-2],
        np.mean(y) if y else -3,
        len(seen),
        (seen.t + 7 >= t).sum(),
        [0, *doses.dose][-1],
        ((doses.t + 5 >= t) & (doses.dose != 0)).sum(),
        (doses.dose > 1).sum(),
        3 < gap <= 9,
        gap > 9,
        person.age * (t <= 20),
        person.age * (t > 20),
    ]


@pytest.mark.parametrize(("seed", "window"), [(0, None), (1, None), (2, (12, 30))])
def test_every_term_on_every_day(seed, window):
    visits, events, people = records(seed)
    history = ivw.History.from_formula(TERMS, data_of(visits, events, people, window=window))
    start, stop = window or (0, 99)
    for k, person in people.iterrows():
        for t in np.arange(max(person.entry, start), min(person.end, stop)) + 1:
            (row,) = np.flatnonzero(
                (history.subject == k) & (history.start < t) & (t <= history.stop)
            )
            assert_allclose(history.x[row], by_hand(visits, events, person, t))
            came = ((visits.id == k) & (visits.t == t)).any()
            assert (history.visit[row] >= 0 and history.stop[row] == t) == came
    assert np.sum(history.stop - history.start) == np.sum(
        people.end.clip(upper=stop) - people.entry.clip(start)
    )


def test_the_unit_of_time_and_resampling_change_nothing():
    visits, events, people = records(3, 60)
    formula = (
        "last(dose, initial=0) + n_visits(within={0} * 7) + since_last(breaks=[{0} * 3, {0} * 9])"
    )
    whole = data_of(visits, events, people)
    expected = ivw.CoxIntensity(formula.format(1)).fit(whole).dataset["coef"].values
    years = data_of(visits, events, people, recorded_in="days", unit="years")
    assert_allclose(
        ivw.CoxIntensity(formula.format(1 / 365.25)).fit(years).dataset["coef"], expected
    )
    twice = whole.resample(np.tile(np.arange(60)[::-1], 2))
    assert_allclose(ivw.CoxIntensity(formula.format(1)).fit(twice).dataset["coef"], expected)


@pytest.mark.slow
def test_real_records_against_coxph_on_tmerge_rows():
    expected = json.loads((Path(__file__).parents[1] / "reference/nafld.json").read_text())
    people, labs, diagnoses = (ivw.load_dataset(f"nafld{k}") for k in (1, 2, 3))
    data = ivw.VisitData(
        labs, id="id", time="days", entry=0, end="futime", subjects=people, events=diagnoses,
        where="test == 'hdl'", duplicates="first", outside="trim", window=(0, 3650),
    )  # fmt: skip
    formula = (
        "last(value, initial=50) + last(value, initial=50, lag=2) + mean_so_far(value, initial=50)"
        " + n_visits(within=730) + I(n_events(event == 'diabetes') > 0) + n_events(event, "
        "within=180)"
        " + since_last(breaks=[91, 274, 456]) + age + male + age:period(breaks=[1825])"
    )
    table = ivw.CoxIntensity(formula).fit(data).dataset
    assert table.attrs["events"] == expected["events"]
    assert_allclose(table["coef"], expected["coef"], 1e-6)
    assert_allclose(table["se"], expected["se"], 1e-6)


def test_every_row_is_used_or_counted():
    visits, events, people = records(0)
    with pytest.raises(ivw.DataError, match="before entry") as caught:
        data_of(visits, events, people, outside="error")
    people.loc[0, "end"] = 10
    data = data_of(
        visits, events, people, outside=remedy(caught.value, "outside"), window=(12, None)
    )
    counts = {reason: n for reason, n in data.left_out.items() if "events" not in reason}
    assert len(counts) == 3 and data.n_visits + sum(counts.values()) == len(visits)
    assert 0 not in data.ids and not data.is_baseline.any() and data.span[0] == 12
    assert_array_equal(visits.t.iloc[data.rows], data.times)


def test_dropout_after_the_window_is_no_event(clinic):
    clinic = clinic.assign(
        left=clinic.id < 40, fu=np.where(clinic.id < 40, 105 + 10 * clinic.id, 730)
    )
    data = days(clinic[clinic.t <= clinic.fu], end="fu", window=(0, 300))
    model = ivw.CoxCensoring("last(y) + since_last(breaks=[30])", "left")
    assert model.fit(data).dataset.attrs["events"] == 20


def test_a_covariate_outlives_its_subjects_visits(clinic):
    data = days(clinic[(clinic.id > 0) | (clinic.t < 100)], window=(200, 730))
    assert data.subject_column("age")[0] == clinic.age[0]
    assert np.isfinite(curves(data)).all()


def test_events_from_files_with_dates(tmp_path):
    visits, events, people = records(4, 40)
    expected = ivw.History.from_formula(TERMS, data_of(visits, events, people, origin="entry"))

    def dated(offset, form="%d/%m/%Y"):
        return (pd.Timestamp("2020-01-01") + pd.to_timedelta(offset, "D")).dt.strftime(form)

    visits.assign(t=dated(visits.t)).to_csv(tmp_path / "v.csv", index=False)
    events.assign(t=dated(events.t)).to_csv(tmp_path / "e.csv", index=False, sep=";")
    people = people.assign(entry=dated(people.entry), end=dated(people.end))
    options = {"subjects": people, "entry": "entry", "end": "end", "outside": "trim"}
    data = ivw.read_visits(
        tmp_path / "v.csv", id="id", time="t", events=[tmp_path / "e.csv"], **options
    )
    assert_allclose(ivw.History.from_formula(TERMS, data).x, expected.x)


def test_a_dated_event_does_not_foretell_that_days_visit():
    visits = {"id": [1, 1], "t": ["2020-01-01 09:00", "2020-02-01 14:00"]}
    data = days(visits, events={"id": [1], "t": ["2020-02-01"], "flare": [1]}, end="2020-03-01")
    assert ivw.History.from_formula("n_events(flare)", data).x[:, 0].tolist() == [0, 1]


def test_faults_in_events_are_named():
    visits, events, people = records(0)
    strangers = pd.concat([events, events.head(1).assign(id=99)])
    with pytest.raises(ivw.DataError, match="Subjects 99.*outside='trim'"):
        data_of(visits, strangers, people, outside="error")
    with pytest.raises(ivw.DataError, match="events table 1.*missing in rows"):
        data_of(visits, events.assign(t=events.t.mask(events.dose == 0)), people)
    data = data_of(visits, [events, events.assign(dose=9)], people)
    for formula, words in [
        ("dose", r"last\(dose\)"),
        ("last(dose, initial=0)", "several values at one time"),
        ("since_last(breaks=[9, 3])", "increasing"),
        ("n_visits(within=0)", "positive"),
        ("since_last()", "breaks="),
    ]:
        with pytest.raises(ivw.IVWError, match=words):
            ivw.History.from_formula(formula, data)
    with pytest.raises(ivw.ModelError, match="two increasing"):
        data_of(visits, events, people, window=(5, 1))


def test_a_starting_value_must_be_typical(clinic):
    data = days(clinic[clinic.t > 0], entry=0)
    with pytest.raises(ivw.DataError, match=r"initial=1\d\.") as caught:
        ivw.History.from_formula("last(y)", data)
    assert (
        not ivw.Model("y ~ x", re.search(r"last\(y, .*?\)", str(caught.value))[0])
        .fit(data)
        .warnings
    )
    with pytest.warns(ivw.IVWWarning, match="far from its recorded"):
        ivw.History.from_formula("last(y, initial=0)", data)
    with pytest.raises(ivw.ModelError, match="names no column"):
        ivw.History.from_formula("n_events('MI')", data)
