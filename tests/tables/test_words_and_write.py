import csv

import numpy as np
import pandas as pd
import pytest

from nsm import NsmError
from nsm.tables import check_stray_words, is_missing_text, read_table, write_csv

AGES = [str(age) for age in range(20, 60)]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([*AGES, "forty", "NA", "<5"], r"40 numbers.*'forty' \(row 41\), '<5' \(row 43\)"),
        (AGES + ["unknown"] * 60, "and 55 more.*--missing 'unknown'"),
        ([1.5, 2, None, 3, "#DIV/0!"], r"'#DIV/0!' \(row 5\)"),
        (["1,5", "2,5", "3,5", "high"], "'high'"),
        (["(1.5)", "(2.5)", "3.5"], "leading minus sign"),
    ],
)
def test_stray_words_are_reported(values, message):
    with pytest.raises(NsmError, match=f"Column 'age' .*{message}"):
        check_stray_words(pd.Series(values), "age")


@pytest.mark.parametrize(
    "values",
    [["a", "b"], ["0", "1", "2", "3+"] * 9, [*AGES, "n/a", None], ["1", "x", "y"], [], [[1], [2]]],
)
def test_categories_are_left_alone(values):
    assert check_stray_words(pd.Series(values, dtype=object), "level") is None


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_none_is_missing_only_among_numbers(dtype):
    labels = pd.Series(["None", "Private", " NA", "n/a", None, "", "-"], list("abcdefg"), dtype)
    assert "".join(labels.index[is_missing_text(labels)]) == "cdef"
    assert is_missing_text(pd.Series(["None", "1", "?"], dtype=dtype)).tolist() == [1, 0, 1]


def test_written_values_come_back_exactly(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": np.append(rng.normal(size=99) * 10.0 ** rng.integers(-300, 300, 99), np.nan),
            "n": rng.integers(-9, 9, 100),
            'a "b", c': rng.choice(["007", "x,y", "é\nü"], 100),
            "flag": rng.random(100) < 0.5,
            "day": pd.date_range("2024-01-01", periods=100),
        }
    )
    write_csv(frame, tmp_path / "t.csv")
    found = read_table(tmp_path / "t.csv")
    pd.testing.assert_frame_equal(found, frame, check_exact=True, check_dtype=False)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path, dtype):
    labels = ["=1+1", "+x", "-2+3", "@a", " =b", "-5", "a=b", None]
    frame = pd.DataFrame({"=A1": pd.Series(labels, dtype=dtype), "v": -1.5})
    write_csv(frame, tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="") as file:
        first, second = zip(*csv.reader(file), strict=True)
    assert first == ("'=A1", "'=1+1", "'+x", "'-2+3", "'@a", "' =b", "-5", "a=b", "")
    assert set(second[1:]) == {"-1.5"}
    assert frame.iloc[0, 0] == "=1+1"


def test_an_existing_file_is_kept(tmp_path):
    path = tmp_path / "t.csv"
    write_csv(pd.DataFrame({"a": [1]}), path)
    with pytest.raises(NsmError, match="already exists"):
        write_csv(pd.DataFrame({"a": [2]}), path)
    assert path.read_text() == '"a"\n1\n'
    write_csv(pd.DataFrame({"a": pd.Series([], dtype=object)}), path, overwrite=True)
    assert path.read_text() == '"a"\n'
    assert list(tmp_path.iterdir()) == [path]
