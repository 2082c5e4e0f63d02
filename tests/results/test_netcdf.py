import numpy as np
import pytest
import xarray as xr

from ivw_longitudinal.files.netcdf import write_groups
from ivw_longitudinal.results.packing import pack, unpack

TABLES = {
    "kinds": xr.Dataset(
        {
            "x": (("term", "time"), [[1.5, np.nan, np.inf]] * 2, {"note": "é", "size": 0.5}),
            "flag": ("time", [True, False, True]),
            "small": ("bare", np.arange(4, dtype=np.uint8)),
            "one": 2.0,
            "word": "φ",
            "yes": True,
        },
        {"term": ["a", "b/ü"], "time": [0.0, 1, 2], "at risk": ("time", [3, 2, 1]), "level": 1},
        {"about": "x" * 100_000, "none": None},
    ),
    "empty": xr.Dataset({"x": (("term", "k"), np.zeros((0, 2)))}, {"term": np.array([], str)}),
    "namesake": xr.Dataset(coords={"time": (("k", "time"), np.ones((2, 3)))}),
    "nothing": xr.Dataset(),
}


@pytest.mark.parametrize("name", TABLES)
def test_xarray_reads_what_was_written(name, tmp_path):
    write_groups(tmp_path / "a.nc", {"version": 2}, {k: pack(v) for k, v in TABLES.items()})
    with xr.open_datatree(tmp_path / "a.nc", engine="h5netcdf") as tree:
        assert tree.attrs == {"version": 2}
        back = unpack(tree[name].to_dataset().load())
    xr.testing.assert_identical(back, TABLES[name])
    assert all(back[key].dtype == column.dtype for key, column in TABLES[name].items())
