import gzip

import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw

COLUMNS = ["id", "day", "futime", "age", "sex", "bili", "chol"]


def text(change=str, encoding="utf-8", **options):
    def write(frame, path):
        content = frame.assign(note="é").to_csv(index=False, lineterminator="\n", **options)
        path.write_bytes(change(content).encode(encoding))

    return write


def excel(frame, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["PBC"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Visits", index=False, startrow=2)


WRITERS = {
    "plain.csv": text(),
    "tabs.tsv": text(sep="\t"),
    "bom.csv": text(encoding="utf-8-sig"),
    "utf16.txt": text(encoding="utf-16", sep="\t"),
    "bare-utf16.csv": text(encoding="utf-16-le"),
    "cp1252.csv": text(encoding="cp1252"),
    "commas.csv": text(sep=";", decimal=","),
    "titled.csv": text(lambda s: "PBC follow-up, 1988\n\n" + s.replace("\n2,", "\n,,,\n\n2,")),
    "padded.csv": text(lambda s: s.replace(",", " , ")),
    "windows.csv": text(lambda s: s.replace("\n", "\r\n")),
    "mac.csv": text(lambda s: s.replace("\n", "\r")),
    "dots.csv": text(na_rep="."),
    "packed.csv.gz": lambda f, p: p.write_bytes(gzip.compress(f.to_csv(index=False).encode())),
    "book.xlsx": excel,
    "table.parquet": lambda f, p: f.to_parquet(p),
    "table.feather": lambda f, p: f.to_feather(p),
    "stata.dta": lambda f, p: f.astype({"sex": "category"}).to_stata(p, write_index=False),
    "spss.sav": lambda f, p: pyreadstat.write_sav(f, str(p)),
    "sas.xpt": lambda f, p: pyreadstat.write_xport(f, str(p)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_forms_give_the_same_fit(pbc_frame, pbc_model, pbc_fit, tmp_path, name):
    WRITERS[name](pbc_frame[COLUMNS], tmp_path / name)
    data = ivw.read_visits(tmp_path / name, id="id", time="day", end="futime")
    assert_allclose(data.column("chol"), pbc_frame["chol"])
    found = pbc_model.fit(data).coefficients["estimate"]
    assert_allclose(found, pbc_fit.coefficients["estimate"], rtol=1e-6)


@pytest.fixture
def read(tmp_path):
    def read(content, name="visits.csv", **options):
        (tmp_path / name).write_text(content)
        return ivw.read_visits(tmp_path / name, id="id", time="t", end=9, **options)

    return read


def test_ids_keep_their_zeros(read):
    assert read("id,t\n007,0\n7,0\n").ids.tolist() == ["007", "7"]


def test_a_mark_that_could_be_either_needs_the_option(read):
    content = "id;t;y\n1;0;1.234\n1;1;2.500\n"
    with pytest.raises(ivw.DataError, match="decimal"):
        read(content).column("y")
    assert read(content, decimal=",").column("y").tolist() == [1234, 2500]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "empty"),
        ("id,t,y\n1,0,1\n1,1\n", "a.csv", "lines 3 have 2"),
        ("id,t,y\n1,0,1\n1,1,>1700\n", "a.csv", "'>1700' in lines 3"),
        ("id,t,y\n1,0,1\n1,2,1\nTotal,2,2\n", "a.csv", "'Total' in lines 4.*summary row"),
        ("id,t,y,y\n1,0,1,2\n", "a.csv", "several columns named 'y'"),
        ("id,t,y\n1,01/02/24,1\n", "a.csv", "date_format"),
        ("id,t,y\n1,0,1\n", "a.parquet", "damaged"),
    ],
)
def test_faults_are_named(read, content, name, message):
    with pytest.raises(ivw.DataError, match=message):
        read(content, name).column("y")
