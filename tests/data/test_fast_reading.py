import numpy as np
import pandas as pd
import pytest

from ivw_longitudinal import IVWError, read_visits
from ivw_longitudinal.files import text, values
from ivw_longitudinal.files.reading import read_table

CELLS = [
    "1",
    "2.5",
    "",
    " ",
    " a",
    "b ",
    '"c,d"',
    '"e""f"',
    ' "g"',
    "5'11\"",
    '"h\ni"',
    "NA",
    "é",
    '""',
    "12345678",
    "123456789",
    "123456780",
    "long " * 12,
]


def outcome(path):
    try:
        table = read_table(path, ["id", "t"])
    except IVWError as error:
        return str(error)
    return table.frame.to_csv(), list(table.frame.dtypes), list(table.labels), table.problems


@pytest.mark.parametrize("seed", range(4))
def test_the_fast_reader_gives_what_the_careful_one_does(seed, tmp_path, monkeypatch):
    rng, path, fast, used = np.random.default_rng(seed), tmp_path / "a.csv", text.read_regular, []

    def counted(*arguments):
        used.append(found := fast(*arguments))
        return found

    for _ in range(40):
        rows = [rng.choice(CELLS, 3 + (rng.random() < 0.03)) for _ in range(rng.integers(4))]
        lines = [*["note"] * rng.integers(2), "id,t,y", *map(",".join, rows)]
        path.write_text("\n".join(lines) + "\n" * rng.integers(3), "utf-8")
        monkeypatch.setattr(text, "read_regular", counted)
        found = outcome(path)
        monkeypatch.setattr(text, "read_regular", lambda *_: None)
        assert found == outcome(path), lines
    assert any(frame is not None for frame in used)


@pytest.mark.parametrize("odd", ["NA", "1e3", "-", "1.2.3", "1_0", "999", "1,5"])
def test_many_numbers_are_read_as_few_are(odd, tmp_path, monkeypatch):
    cells = [*map(str, np.random.default_rng(0).normal(size=600)), odd]
    pd.DataFrame({"id": 1, "t": cells}).to_csv(tmp_path / "a.csv", index=False)
    found = outcome(tmp_path / "a.csv")
    monkeypatch.setattr(values, "_MANY", 10**9)
    assert found == outcome(tmp_path / "a.csv")


def test_repeated_cells_stay_as_they_were_written(tmp_path):
    (tmp_path / "a.csv").write_text("id,t,y\n01,0,1\n01,1,2\n1,0,3\n1,2,4\n")
    data = read_visits(tmp_path / "a.csv", id="id", time="t", end=3)
    assert sorted(data.ids) == ["01", "1"]
