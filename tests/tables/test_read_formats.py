import datetime
import decimal
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from nsm import NsmError
from nsm.tables import read_table

FRAME = pd.DataFrame(
    {
        "id": ["007", "008", "010"],
        "treated": [0, 1, 0],
        "cost": [1.234, np.nan, 0.0],
        "site": ["north", None, "south"],
        "seen": pd.to_datetime(["2024-02-01", "1950-06-30", "2001-01-02"]),
    }
)
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_formats_agree(tmp_path, suffix):
    WRITERS[suffix](FRAME, tmp_path / f"t.{suffix}")
    found = read_table(tmp_path / f"t.{suffix}")
    assert [dtype.kind for dtype in found.dtypes][2:] == ["f", "O", "M"]
    pd.testing.assert_frame_equal(found, FRAME, check_dtype=False)
    as_text = read_table(tmp_path / f"t.{suffix}", text_columns=["treated"])
    assert as_text["treated"].tolist() == ["0", "1", "0"]


@pytest.mark.parametrize("suffix", WRITERS)
def test_truncated_files_are_refused(tmp_path, suffix):
    path = tmp_path / f"t.{suffix}"
    WRITERS[suffix](pd.concat([FRAME] * 200, ignore_index=True), path)
    # 19 of the 80-byte blocks of an .xpt file, so that the cut falls inside a row.
    path.write_bytes(path.read_bytes()[: -19 * 80])
    with pytest.raises(NsmError, match="cut short"):
        read_table(path)


def test_parquet_types_and_indexes(tmp_path):
    path = tmp_path / "t.parquet"
    pd.DataFrame(
        {
            "price": [decimal.Decimal("1.10"), None],
            "day": [datetime.date(2024, 2, 1), None],
            "arm": pd.Categorical(["x", "refused"]),
            "tags": [[1], [2, 3]],
        },
        index=pd.RangeIndex(1, 3, name="id"),
    ).to_parquet(path)
    found = read_table(path, missing=["refused"])
    assert found.iloc[0, :4].tolist() == [1, 1.1, pd.Timestamp("2024-02-01"), "x"]
    assert found.iloc[1].isna().tolist() == [False, True, True, True, False]
    FRAME.set_axis(["a", "b", "c"]).to_parquet(path)
    assert read_table(path).index.tolist() == ["a", "b", "c"]


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_workbook_as_people_lay_it_out(tmp_path):
    path = tmp_path / "t.xlsx"
    rows = [["Cohort"], [], [None, "id", "dose"], [None, 42, 1.234], [], [None, 43, "2,5"]]
    book = save_workbook(path, notes=[["Read me"], ["Doses in mg"]], data=rows)
    book["data"]["B4"].number_format = book["data"]["B6"].number_format = "0000"
    book.save(path)
    found = read_table(path, decimal=",")
    assert found.to_dict("list") == {"id": ["0042", "0043"], "dose": [1.234, 2.5]}
    with pytest.raises(NsmError, match=r"\(row 6\)"):
        read_table(path)


def test_several_sheets_need_a_choice(tmp_path):
    path = tmp_path / "t.xlsx"
    save_workbook(path, first=[["a", "b"], [1, 2]], second=[["a", "b"], [3, 4]])
    with pytest.raises(NsmError, match=r"'first', 'second'.*--sheet"):
        read_table(path)
    with pytest.raises(NsmError, match="Did you mean 'second'"):
        read_table(path, sheet="secnd")
    assert [read_table(path, sheet=s)["a"].item() for s in ("second", "2", 1)] == [3, 3, 1]


CODED = pd.DataFrame(
    {"dead": [0.0, 1, 1], "race": [1.0, 2, 3], "pain": [1.0, 4, 7], "age": [30.0, 99, 41]}
)
LABELS = {
    "dead": {0: "Alive", 1: "Dead"},
    "race": {1: "None", 2: "Other", 3: "Other"},
    "pain": {1: "Least", 7: "Worst"},
    "age": {99: "Refused"},
}


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_value_labels(tmp_path, suffix):
    path = tmp_path / f"t.{suffix}"
    getattr(pyreadstat, f"write_{suffix}")(CODED, str(path), variable_value_labels=LABELS)
    with pytest.raises(NsmError, match=r"99 is labelled 'Refused'.*--missing .Refused"):
        read_table(path)
    assert read_table(path, columns=["dead"])["age"][1] == 99
    for missing in ("refused", 99):
        found = read_table(path, missing=[missing])
        assert found["race"].tolist() == ["None", "Other (2)", "Other (3)"]
        expected = [[0, 1, 30], [1, 4, np.nan], [1, 7, 41]]
        np.testing.assert_array_equal(found[["dead", "pain", "age"]], expected)


def test_declared_missing_codes_are_missing(tmp_path):
    pyreadstat.write_sav(CODED, str(tmp_path / "t.sav"), missing_ranges={"age": [99]})
    lettered = pd.DataFrame({"age": [30.0, "a", 41.0]})
    pyreadstat.write_dta(lettered, str(tmp_path / "t.dta"), missing_user_values={"age": ["a"]})
    for name in ("t.sav", "t.dta"):
        np.testing.assert_array_equal(read_table(tmp_path / name)["age"], [30, np.nan, 41])


def test_an_absent_library_is_explained(tmp_path, monkeypatch):
    WRITERS["sav"](FRAME, tmp_path / "t.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(NsmError, match=r"library for this format is missing.*pyreadstat"):
        read_table(tmp_path / "t.sav")
