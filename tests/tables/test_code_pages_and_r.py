from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from nsm import NsmError, read_table

FILES = Path(__file__).with_name("files")


def read(tmp_path, labels, encoding, delimiter=";", **options):
    lines = [
        f"x{delimiter}label",
        *(f"{row}{delimiter}{label}" for row, label in enumerate(labels)),
    ]
    (tmp_path / "a.csv").write_bytes("\r\n".join(lines).encode(encoding))
    return read_table(tmp_path / "a.csv", **options)


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", "São Paulo,Málaga,Köln"),
        ("cp1250", "Łódź,Kraków,Gdańsk"),
        ("cp1251", "Москва,Казань,Тверь"),
        ("cp1251", "да,нет"),
        ("cp1253", "Αθήνα,Πάτρα"),
        ("cp932", "東京,大阪,はい"),
        ("cp932", "男,女"),
        ("gbk", "北京,上海,广州"),
        ("cp949", "서울,부산,대구"),
        ("cp950", "台北,高雄,台中"),
    ],
)
def test_a_code_page_is_guessed_and_noted(encoding, labels, tmp_path):
    frame = read(tmp_path, labels.split(","), encoding)
    assert frame["label"].tolist() == labels.split(",")
    assert encoding in frame.attrs["nsm_notes"][0]


def test_numbers_with_signs_outside_ascii_keep_their_values(tmp_path):
    assert read(tmp_path, ["€1\xa0234,5", "€7,25"], "cp1252")["label"].tolist() == [1234.5, 7.25]


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [("cp1250", ["Łódź", "Gdańsk", "Ł5"]), ("cp1251", ["Москва", "Тверь", "Ђ5"])],
)
def test_a_guess_that_could_change_a_number_is_refused(encoding, labels, tmp_path):
    with pytest.raises(NsmError, match=r"could change a number.*--encoding.*'label'"):
        read(tmp_path, labels, encoding)
    assert read_table(tmp_path / "a.csv", encoding=encoding)["label"].tolist() == labels


def test_a_file_that_is_partly_utf8_is_refused(tmp_path):
    towns = ["Köln", "Málaga", "Århus"]
    lines = [f"1,{town}".encode(encoding) for town in towns for encoding in ("utf-8", "cp1252")]
    (tmp_path / "a.csv").write_bytes(b"\n".join([b"x,town", *lines]))
    with pytest.raises(NsmError, match="not UTF-8"):
        read_table(tmp_path / "a.csv")


def test_a_data_frame_written_by_r(capfd, recwarn):
    frame = read_table(FILES / "cohort.rds")
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == {
        "t": [1, 0, None],
        "age": [61.5, None, 40],
        "smoker": [True, None, False],
        "town": ["Besançon", None, "Москва"],
        "grade": ["b", None, "a"],
        "seen": [pd.Timestamp("2024-02-13"), None, pd.Timestamp("1969-12-31")],
        "at": [pd.Timestamp("2024-02-13 12:30"), None, pd.Timestamp("2020-01-01")],
        "stay": [1, 2, None],
        "z": [-1, 0, 1],
        "arm": ["Treated", "Control", None],
    }
    assert frame.index.tolist() == ["p1", "p2", "p3"]
    assert read_table(FILES / "two.RData", sheet="cohort").equals(frame)
    assert read_table(FILES / "one.rda")["a"].tolist() == [1, 2]
    assert capfd.readouterr() == ("", "") and not recwarn


def test_r_files_that_are_no_single_table(tmp_path):
    (tmp_path / "cut.rds").write_bytes((FILES / "cohort.rds").read_bytes()[:200])
    messages = {
        FILES / "two.RData": "'cohort', 'other'.*--sheet",
        FILES / "vector.rds": "no data frame",
    }
    for path, message in (messages | {tmp_path / "cut.rds": "cut short"}).items():
        with pytest.raises(NsmError, match=message):
            read_table(path)


def test_an_spss_portable_file(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"T": [0.0, 1.0], "BMI": [24.5, None]}), tmp_path / "a.por")
    assert read_table(tmp_path / "a.por").fillna(-1).to_dict("list") == {
        "T": [0, 1],
        "BMI": [24.5, -1],
    }
