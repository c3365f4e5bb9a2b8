import argparse
import bz2
import csv
import gzip
import lzma
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from nsm import NsmError, NsmWarning
from nsm.tables import add_reader_arguments, raw, read_table, reader_options

CLEAN = "id,age,cost,site\n007,41,1234.5,Zürich\n008,35,-0.25,Oslo\n010,58,20000.75,Oslo\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "008", "010"],
        "age": [41, 35, 58],
        "cost": [1234.5, -0.25, 20000.75],
        "site": ["Zürich", "Oslo", "Oslo"],
    }
)
LINES = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
QUOTED = [",".join(f'"{cell}"' for cell in line.split(",")) for line in LINES]


def prefixed(prefixes, lines):
    return "".join(f"{prefix}{line}\n" for prefix, line in zip(prefixes, lines, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "cohort.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.fixture
def column(read):
    def column(*values, delimiter=";", **options):
        rows = [f'k{i}{delimiter}"{value}"\n' for i, value in enumerate(values)]
        return read(f"key{delimiter}v\n" + "".join(rows), **options)["v"]

    return column


SAVED_AS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal comma": GERMAN,
    "grouped with points": GERMAN.replace("1234", "1.234").replace("20000", "20.000"),
    "grouped with spaces": GERMAN.replace("1234", "1\u202f234").replace("20000", "20 000"),
    "grouped with commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "spaces": CLEAN.replace(",", " , "),
    "quotes": "\n".join(QUOTED),
    "spaces before quotes": "\n".join(QUOTED).replace(",", ", "),
    "title": "Cohort, spring 2024\n\n" + CLEAN,
    "padded title": "Cohort,,,\nExported by,admin,,\n,,,\n" + CLEAN,
    "title above semicolons": "Cohort, spring\n" + GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "empty rows": "\n".join([*LINES[:2], "", "   ", ",,,", *LINES[2:], ",,", ""]),
    "bare separators": CLEAN + ",,,\n,,,\n",
    "empty last column": CLEAN.replace("\n", ",\n"),
    "trailing delimiter on data": LINES[0]
    + "\n"
    + prefixed([""] * 3, [f"{s}," for s in LINES[1:]]),
    "R write.csv": prefixed(['"",', '"1",', '"2",', '"3",'], QUOTED),
    "R write.table": prefixed(["", '"1",', '"2",', '"3",'], QUOTED),
    "pandas index": prefixed([",", "0,", "1,", "2,"], LINES),
    "repeated column": prefixed(["id,", "007,", "008,", "010,"], LINES),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(SAVED_AS[form]), EXPECTED)


REFUSED = [
    ("", "It is empty"),
    ("a,b\n", "no rows of data"),
    (CLEAN + "011,3", "Line 5 has 2 fields, but the header has 4. The file seems to be cut short"),
    (CLEAN.replace("35,", "35,9,"), "Line 3 has 5 fields"),
    ("Title\n\n" + CLEAN.replace("35,", ""), "Line 5 has 3 fields"),
    (CLEAN + '011,3,2.5,"Os', "Line 5 opens a quote"),
    (CLEAN.replace("Zürich", '"Zürich'), "Line 2 opens a quote"),
    (CLEAN.replace("Oslo", '"Oslo'), "Line 3 opens a quote"),
    (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short or damaged"),
    (CLEAN.encode("utf-16")[:-1], "Line 4 is not valid utf-16"),
    (bytes(range(256)) * 4, "not a table"),
    ("1,2.5,3\n0,1.5,4\n", "Line 1 should hold the column names"),
    ("a,b;c\n1,5;2\n3,5;4\n", "--delimiter"),
    ("a b c\n1 2 3\n", "--delimiter space"),
    ("a,a\n1,2\n", "Columns 1 and 2 are both named 'a'"),
    ("Who,,What,Where\n" + CLEAN, "on line 1 or on line 2.*--header-row 2"),
    (CLEAN.replace("site\n", "site\n,years,EUR,\n"), "Line 2 has 'years', 'EUR' above"),
    (CLEAN + "Total,,7,\n", r"last row \(line 5\) is labelled 'Total'"),
    ("a;b\n\nx;12\ny;1.234\n", r"'1.234' \(line 4\).*--decimal '.' or --thousands '.'"),
    ('a,b\nx,"1,234"\n', "--decimal ',' or --thousands ','"),
    ('a,b\n0.5,"1,2"\n', "decimal comma, but other columns have a decimal point"),
    ("a;b\nx;1,5\ny;2,5\nz;3.5\n", r"'3.5' \(line 4\) is not a number with ','"),
    ("a,b\nx,5%\ny,0.07\n", "'0.07'.*lacks the '%'"),
    ("a,b\nx,$5\ny,€7\n", "one unit"),
    ("a,b\nx,01/02/2024\n", "01 February 2024 or 02 January 2024.*--date-order dmy"),
    ("a,b\nx,2024-02-01\ny,2024-02-30\n", r"'2024-02-30' \(line 3\) is not a date"),
    ("a,b\nx,13/02/2024\ny,02/13/2024\n", "is not a date like the others"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(NsmError, match=f"Cannot read '.*cohort.csv'.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
        (CLEAN.replace(",", " "), {"delimiter": "space"}),
        ("Who,,What,Where\n" + CLEAN, {"header_row": 2}),
    ],
)
def test_an_option_settles_the_layout(read, content, options):
    pd.testing.assert_frame_equal(read(content, **options), EXPECTED)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "ansi-ish"}, "Unknown --encoding"),
        ({"encoding": "ascii"}, "Line 2 is not valid ascii"),
        ({"delimiter": ";;"}, "--delimiter takes one character"),
        ({"decimal": ",", "thousands": ","}, "cannot both be"),
        ({"decimal": ","}, "'1234.5'.*is not a number with ','"),
        ({"date_order": "dym"}, "Unknown --date-order"),
        ({"header_row": 0}, "counted from 1"),
        ({"header_row": 9}, "empty or absent"),
        ({"sheet": "x"}, "not a workbook"),
    ],
)
def test_wrong_options_are_refused(read, options, message):
    with pytest.raises(NsmError, match=message):
        read(CLEAN, **options)


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (["1.234", "12"], {"decimal": "."}, [1.234, 12]),
        (["1.234", "12"], {"thousands": "."}, [1234, 12]),
        (["1.234", "12"], {"delimiter": ","}, [1.234, 12]),
        (["1.234", "0.123"], {}, [1.234, 0.123]),
        (["1.234", "1.234.567"], {}, [1234, 1234567]),
        (["12,34,567", "1'000"], {}, [1234567, 1000]),
        (["$1,200.50", "-$3.25"], {}, [1200.5, -3.25]),
        (["12,5 %", "50 %"], {}, [0.125, 0.5]),
        (["1E-3", "+2", "-Inf"], {}, [0.001, 2, -np.inf]),
        (["1", "NA", "n/a", ".", "", "None", "-", "NULL", "#N/A"], {}, [1] + [np.nan] * 8),
        (["0.5", "-99.0", "Unknown"], {"missing": [-99, "unknown"]}, [0.5, np.nan, np.nan]),
        (["0.5", "-99.0"], {"missing": "-99"}, [0.5, np.nan]),
    ],
)
def test_numbers(column, values, options, expected):
    np.testing.assert_array_equal(column(*values, **options), expected)


def test_other_columns_settle_an_ambiguous_number(read):
    assert read("a;b\n0,5;1.234\n")["b"].item() == 1234
    assert read("a;b\n0.5;1.234\n")["b"].item() == 1.234
    assert read('a,b\n0.5,"1,234"\n')["b"].item() == 1234


@pytest.mark.parametrize(
    "values",
    [
        ["None", "Private", "-", "Na"],
        ["02134", "10001"],
        ["9007199254740993", "1"],
        ["1.2.3", "4.5.6"],
        ["0x1F", "0x20"],
        ["40-50-60", "41-51-61"],
        ["12", "13", "about 14"],
        ['5"" nail, bent', "two\nlines"],
    ],
)
def test_text_stays_text(column, values):
    assert column(*values).tolist() == [value.replace('""', '"') for value in values]


def test_text_columns_are_verbatim(column):
    found = column("1.50", "NA", " 1e3 ", "", text_columns="v")
    assert found.fillna("absent").tolist() == ["1.50", "NA", "1e3", "absent"]


def test_booleans(column):
    assert column("TRUE", "false").dtype == bool
    assert column("True", "NA").tolist() == [True, pd.NA]


@pytest.mark.parametrize(
    ("values", "options", "first"),
    [
        (["2024-02-01", "NA"], {}, "2024-02-01"),
        (["2024/2/1"], {}, "2024-02-01"),
        (["01.02.2024", "13.02.2024"], {}, "2024-02-01"),
        (["1/2/2024", "2/13/2024"], {}, "2024-01-02"),
        (["01/02/2024"], {"date_order": "dmy"}, "2024-02-01"),
        (["01/02/2024"], {"date_order": "mdy"}, "2024-01-02"),
        (["01FEB2024", "3 September 2024"], {}, "2024-02-01"),
        (["Feb 1, 2024 12:30 AM"], {}, "2024-02-01 00:30"),
        (["2024-02-01T10:00:00+02:00"], {}, "2024-02-01 08:00"),
    ],
)
def test_dates(column, values, options, first):
    assert column(*values, **options)[0] == pd.Timestamp(first)


def test_two_digit_years_are_never_in_the_future(column):
    with pytest.warns(NsmWarning, match="two-digit years, read as 1967 to 2005"):
        assert column("25/12/67", "01/02/05").dt.year.tolist() == [1967, 2005]


@pytest.mark.parametrize("columns", [["age"], lambda name: name == "age"])
def test_unused_columns_never_block(read, columns):
    content = "age;seen;cost;x;x;town\n41;01/02/2024;1.234;1;2;Zürich\n".encode("cp1252")
    content += "42;01/03/2024;1.235;1;2;Zürich\n".encode()
    with pytest.warns(NsmWarning, match="'town' may be garbled"):
        row = read(content, columns=columns).iloc[0]
    assert row.tolist() == [41, "01/02/2024", "1.234", 1, 2, "Zürich"]


def test_totals_row_is_left_out(read):
    with pytest.warns(NsmWarning, match="sums the others"):
        pd.testing.assert_frame_equal(read(CLEAN + "Total,134,,\n"), EXPECTED)


def test_row_names_that_mean_something_become_the_index(read):
    assert read('"",a\n"p7",1\n"p2",2\n').index.tolist() == ["p7", "p2"]


def test_surprises_far_below_the_first_rows(read):
    start = "a,b\n" + "1,0.5\n" * 1000
    assert read(start + '2.5,"1,000.5"\n').iloc[-1].tolist() == [2.5, 1000.5]
    assert read(start + "2,high\n")["b"].iloc[-1] == "high"
    assert len(read(start + f'2,"{"long " * 40_000}\nnote"\n')) == 1001
    with pytest.raises(NsmError, match="Line 1,002 has 3 fields"):
        read(start + "1,2,3\n4,5\n")


@pytest.mark.parametrize("seed", range(12))
def test_random_tables_come_back_exactly(tmp_path, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 400))
    frame = pd.DataFrame(
        {
            "a, b": rng.normal(size=n) * 10.0 ** rng.integers(-20, 20, n),
            "count": rng.integers(-5000, 5000, n),
            'say "x"': rng.choice(["a;b", 'q"t', "x,y", "two\nlines", "é", "t\tb"], n),
            "gappy": np.where(rng.random(n) < 0.2, np.nan, rng.random(n)),
        }
    )
    delimiter, decimal = [(",", "."), (";", ","), ("\t", "."), ("\t", ",")][seed % 4]
    quoting = csv.QUOTE_ALL if seed % 3 else csv.QUOTE_MINIMAL
    frame.to_csv(tmp_path / "t.csv", sep=delimiter, decimal=decimal, index=False, quoting=quoting)
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.csv"), frame, check_exact=True)


def test_absent_files_and_folders(tmp_path):
    (tmp_path / "cohort.csv").write_text("a\n1\n")
    with pytest.raises(NsmError, match=r"no such file\. Did you mean 'cohort\.csv'"):
        read_table(tmp_path / "cohrt.csv")
    with pytest.raises(NsmError, match="is a folder"):
        read_table(tmp_path)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(raw, "MAX_BYTES", 1000)
    with pytest.raises(NsmError, match="which is the limit"):
        read(gzip.compress(b"a,b\n" + b"1,2\n" * 1000))
    monkeypatch.setattr(raw, "MAX_COLUMNS", 3)
    with pytest.raises(NsmError, match="has 4 columns"):
        read(CLEAN)


def test_flags_reach_the_reader(read):
    parser = argparse.ArgumentParser()
    add_reader_arguments(parser)
    options = reader_options(parser.parse_args(["--thousands", ".", "--missing", "-99", "x"]))
    np.testing.assert_array_equal(read("a;b;c\n1.234;-99;x\n", **options), [[1234, np.nan, np.nan]])


def test_flags_need_no_pandas():
    code = "import sys, nsm.tables.options; sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
