"""What a report, or a fit without its subjects, must not say of any one person."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ivw_longitudinal as ivw
from ivw_longitudinal._utils.describe import spell_out
from ivw_longitudinal.report.redaction import Redaction
from ivw_longitudinal.report.sharing import without_subjects
from tests.cohorts import days, poisson_visits, said

MANY = [f"MRN{k:05d}" for k in range(100, 400)]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    end = np.where(np.arange(100) % 4, 730, rng.integers(200, 700, 100))
    who, time = poisson_visits(rng, np.full(100, 0.012), 0, end)
    y = 5 + rng.normal(0, 0.7, 100)[who] + rng.normal(0, 0.7, len(who))
    ids = [f"MRN{k:05d}" for k in who]
    return pd.DataFrame({"id": ids, "t": time, "end": end[who], "arm": who % 3 % 2, "y": y})


def shared_text(source, folder):
    """The bytes of a report and of a stored fit, both without subjects."""
    fit = source if isinstance(source, ivw.Fit) else source.fit
    source.report(folder / "report.html", subjects=False)
    fit.to_netcdf(folder / "fit.nc", subjects=False)
    stored = ivw.load(folder / "fit.nc")
    parts = [(folder / name).read_text("latin-1") for name in ("report.html", "fit.nc")]
    return " ".join([*parts, str(stored.summary(full=True))])


@pytest.mark.parametrize(
    "where",
    [
        "id != 'MRN00009' and  id != 'MRN00012'",
        "ID != 'MRN00009'",
        "(id != 'MRN00009' and\n id != \"MRN00012\")",
        f"id not in {['MRN00009', *MANY]}",
    ],
    ids=["spaces", "letter case", "two lines", "long"],
)
def test_a_filter_on_ids_stays_behind(frame, where, tmp_path):
    fit = ivw.Model("y ~ arm", "last(y)").fit(days(frame, end="end", where=where), seed=1)
    assert fit.settings["data"]["where"] == repr(where)
    text = shared_text(fit, tmp_path)
    assert "MRN0" not in text and "not picked by a rule on ids" in text
    # Release 0.3.0 stored the filter with its spaces run together, and cut it short.
    settings = replace(fit._record.settings, data={"where": spell_out(where)})
    ivw.Fit(replace(fit._record, settings=settings)).to_netcdf(tmp_path / "old.nc", subjects=False)
    assert b"MRN0" not in (tmp_path / "old.nc").read_bytes()


def test_any_other_filter_is_kept(frame, tmp_path):
    fit = ivw.Model("y ~ arm").fit(days(frame, end="end", where="t < 700"), seed=1)
    fit.to_netcdf(tmp_path / "fit.nc", subjects=False)
    assert ivw.load(tmp_path / "fit.nc").settings == fit.settings


def test_other_conditions_on_ids_stay_behind(frame, tmp_path):
    early = frame["id"][frame["end"] < 730].unique().tolist()
    dropout, death = f"id  in {early[:15]}", f"id in {early[15:]}"
    data = days(frame, end="end", death=death, planned="id != 'MRN00001' or t < 300")
    analysis = ivw.analyse(data, "y ~ arm", dropout=dropout, among="everyone", seed=1)
    assert "MRN0" in analysis.code and "MRN0" not in shared_text(analysis, tmp_path)
    model = ivw.Model("y ~ arm", censoring=ivw.CoxCensoring("last(y)", dropout))
    ivw.contribute(model, data, span=(0, 730)).save(tmp_path / "part.json")
    assert "MRN0" not in (tmp_path / "part.json").read_text()


@pytest.mark.parametrize("odd", [987.654, 0.00987654])
def test_a_value_that_stands_apart_is_not_quoted(frame, odd, tmp_path):
    frame = frame.assign(y=(frame["y"] + 100).mask(frame.index == 91, odd))
    rest = frame["y"].drop(91)
    data = days(frame, end="end")
    analysis = ivw.analyse(data, "y ~ arm", estimators=[], sensitivity=False, seed=1)
    assert said(analysis.fit, str(odd), f"from {rest.min():.4g} to {rest.max():.4g}")
    text = shared_text(analysis, tmp_path)
    for value in (odd, rest.min(), rest.max(), f"from {rest.min():.4g} to"):
        assert str(value) not in text
    check = ivw.load(tmp_path / "fit.nc").checks().sel(check="values")
    assert check["status"] == "failed" and "'y' has values that stand apart in 1 of" in str(check)


def test_nor_is_a_lone_value_in_another_unit(frame):
    lone = frame.index == 91
    frame = frame.assign(y=frame["y"].mask(lone, 437), y_unit=np.where(lone, "umol/L", "mg/dL"))
    fit = ivw.Model("y ~ arm").fit(days(frame, end="end"), seed=1)
    (message,) = (message for message in fit.warnings if "437" in message)
    hidden = Redaction.of([fit._record], subjects=False).message(message)
    assert "437" not in hidden and "several units" in hidden


def test_nor_is_the_range_of_the_values(frame):
    wavy = frame.assign(y=frame["y"] + 3 * np.sin(frame["t"] / 30))
    wavy = wavy[(wavy["t"] < 200) | (wavy["t"] > 560)]
    outcome = ivw.VaryingCoefficient("y ~ 1", ivw.BSplines(7), smoothing=0)
    fit = ivw.Model(outcome).fit(days(wavy), seed=1)
    extremes = f"{wavy['y'].min():.3g} to {wavy['y'].max():.3g}"
    (message,) = (message for message in fit.warnings if extremes in message)
    assert extremes not in Redaction.of([fit._record], subjects=False).message(message)


@pytest.mark.parametrize(
    ("terms", "named"),
    [("rare", "'rare'"), ("I(number > 97)", "'number'"), ("arm * sex", "'arm' with 'sex'")],
)
def test_a_curve_of_very_few_subjects_brings_a_warning(frame, terms, named, tmp_path):
    number = frame["id"].str[3:].astype(int)
    sex = np.where((frame["arm"] == 1) & (number > 1), 0, number % 2)
    frame = frame.assign(number=number, rare=np.where(number == 7, "yes", "no"), sex=sex)
    fit = ivw.Model(f"y ~ constant({terms})").fit(days(frame, end="end"), seed=1)
    with pytest.warns(ivw.IVWWarning, match=f"groups by {named} have fewer than 5"):
        fit.to_netcdf(tmp_path / "fit.nc", subjects=False)
    with pytest.warns(ivw.IVWWarning, match=f"groups by {named} have fewer than 5"):
        fit._page(subjects=False)


def test_larger_groups_bring_none(pbc_fit, tmp_path):
    with warnings.catch_warnings(action="error", category=ivw.IVWWarning):
        pbc_fit.to_netcdf(tmp_path / "fit.nc", subjects=False)


def test_a_heading_cannot_run_as_a_formula(frame, tmp_path):
    data = days(frame.assign(arm=frame["arm"].map({0: "=1+1", 1: "+ drug"})), end="end")
    ivw.Model("y ~ arm").fit(data, seed=1).export(tmp_path, "png")
    table = pd.read_csv(tmp_path / "table_means.csv")
    assert list(table.columns[1:3]) == ["'+ drug", "'=1+1"]


@pytest.mark.parametrize("name", ["weighted", "joint", "g_estimation", "frailty", "combined"])
def test_the_manual_names_every_table_and_dimension_of_a_shared_file(name):
    root = Path(__file__).parents[2]
    tables = (root / "docs/reference/stored-format.md").read_text("utf-8")
    dimensions = (root / "docs/how-to/save-and-share.md").read_text("utf-8")
    record = without_subjects(ivw.load(root / f"tests/released/files/0.3.0_{name}.nc")._record)
    factors = "|".join(factor.name for factor in record.factors)
    for key, table in record.tables.every().items():
        general = re.sub(
            rf"^({factors})_(model|checks)", r"<factor>_\2", key.replace("_0", "_<k>", 1)
        )
        assert f"`{re.sub('(?<=<k>_).*', '<column>', general)}`" in tables
        if "_model" in key or "_checks" in key:
            assert all(f"`{dim}`" in dimensions for dim in table.dims)


def test_a_period_with_one_subject_keeps_no_means(frame, tmp_path):
    last = frame["t"].idxmax()
    frame = frame[(frame["t"] < 540) | (frame.index == last)]
    frame = frame.assign(age=40 + frame["id"].str[3:].astype(int) ** 0.5 / 7)
    fit = ivw.Model("y ~ arm", "age").fit(days(frame, end="end"), seed=1)
    fit.to_netcdf(tmp_path / "fit.nc", subjects=False)
    whole, shared = fit.check_weights(), ivw.load(tmp_path / "fit.nc").check_weights()
    assert np.isclose(whole["visit_mean"], frame["age"][last]).any()
    assert shared.equals(whole.isel(time=slice(-1)))
