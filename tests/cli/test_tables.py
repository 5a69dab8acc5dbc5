"""Tables as people keep them give the clean table's runs, or a message that names the cell."""

import csv
import io
import math
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from qcom_adapters.cli.problem import read_problem
from qcom_adapters.cli.table import writing
from qcom_adapters.cli.table.runs import read_runs
from qcom_adapters.cli.table.sheets import MOST_ROWS, read_sheet

PROBLEM = """
[variables]
resin = { low = 0, high = 1 }
rpm = { low = 500, high = 5000, step = 50 }
primer = ["bare", "grün"]
[objectives]
wear = "minimize"
"""
CLEAN = """resin,rpm,primer,wear,notes
0.5,1200,bare,1.125,
0.25,800,grün,17.5,slow
0.75,2350,bare,failed,
0.125,900,grün,,
"""
POINTS = [(0.5, 1200, "bare"), (0.25, 800, "grün"), (0.75, 2350, "bare"), (0.125, 900, "grün")]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "decimal commas": GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "points for thousands": GERMAN.replace("1200", "1.200").replace("2350", "2.350"),
    "commas for thousands": CLEAN.replace("1200", '"1,200"').replace("2350", '"2,350.0"'),
    "spaces for thousands": GERMAN.replace("1200", "1\u00a0200"),
    "Excel's hint": "sep=;\n" + GERMAN,
    "Windows lines, and no last one": CLEAN.replace("\n", "\r\n").rstrip(),
    "a title": "Wear of resin, by primer\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,,\n\n"),
    "case and spaces": CLEAN.upper().replace(",", " , "),
    "units in the header": CLEAN.replace("wear", "Wear (mg)").replace("rpm", "rpm [1/min]"),
    "units after a slash": CLEAN.replace("resin", "Resin in %").replace("rpm", "rpm / 1/min"),
    "percentages": GERMAN.replace("0,5;", "50%;").replace("0,125", "12,5 %"),
    "a row of units": CLEAN.replace("notes\n", "notes\nshare,per min,,mg,\n"),
    "notes": CLEAN.replace("slow\n", '"slow,\nand ""cold"""\nNew drum of resin\n'),
    "the header twice": CLEAN.replace("slow\n", "slow\nresin,rpm,primer,wear,notes\n"),
    "formulas below the runs": CLEAN + ",,,#DIV/0!,\n",
    "short rows": CLEAN.replace(",\n", "\n"),
    "commas at the ends": CLEAN.replace("\n", ",\n").replace("notes,", "notes"),
    "NaN and NA": CLEAN.replace("failed", "NaN").replace("grün,,", "grün,NA,"),
}


@pytest.fixture
def problem(write):
    return read_problem(write("p.toml", PROBLEM))


def runs_of(problem, path, title=None):
    return read_runs(problem, read_sheet(path, problem.columns, title))


def check_is_clean(runs):
    assert [tuple(point.values()) for point in runs.points] == POINTS
    np.testing.assert_equal(runs.results[:, 0], [1.125, 17.5, math.nan, math.nan])
    assert runs.failed.tolist() == [False, False, True, False]
    assert runs.pending.tolist() == [False, False, False, True]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("way", SAVED)
def test_a_saved_table_gives_the_clean_runs_and_takes_more(problem, write, way, encoding):
    path = write("runs.csv", SAVED[way], encoding)
    check_is_clean(runs_of(problem, path))

    before, point = path.read_bytes(), {"resin": 0.375, "rpm": 1500, "primer": "grün"}
    writing.append(problem, path, point | {"wear": 2.125})
    assert path.read_bytes().startswith(before)
    lines = path.read_bytes().decode(encoding).splitlines(keepends=True)
    writing.append(problem, path, point | {"wear": 3.5, "late": 7.0})
    after = path.read_bytes().decode(encoding).splitlines(keepends=True)
    ((old, new),) = [pair for pair in zip(lines, after[:-1], strict=True) if pair[0] != pair[1]]
    assert new.startswith(old.rstrip())
    assert new.rstrip().endswith("late")
    runs = runs_of(problem, path)
    assert runs.points[4:] == [point, point]
    assert runs.results[[0, 1, 4, 5], 0].tolist() == [1.125, 17.5, 2.125, 3.5]


def workbook(path, titles):
    book = openpyxl.Workbook()
    book.active.append(["Notes on wear"])
    for title in titles:
        page = book.create_sheet(title)
        page["B1"] = "A title"
        for r, row in enumerate(csv.reader(io.StringIO(CLEAN)), 3):
            for c, cell in enumerate(row, 2):
                page.cell(r, c, float(cell) if cell[:1].isdigit() else cell or None)
    book.save(path)
    return book


def test_a_workbook_is_read_from_the_sheet_that_has_the_runs(problem, tmp_path):
    book = workbook(path := tmp_path / "runs.xlsx", ["May"])
    check_is_clean(runs_of(problem, path))
    book["May"]["E5"] = "<0.1"
    book.save(path)
    with pytest.raises(ValueError, match=r"sheet 'May', row 5, column E \(wear\): '<0.1'"):
        runs_of(problem, path)


def test_of_several_sheets_with_runs_one_must_be_chosen(problem, tmp_path):
    book = workbook(path := tmp_path / "runs.xlsx", ["May", "June"])
    check_is_clean(runs_of(problem, path, "June"))
    with pytest.raises(ValueError, match="choose one with --sheet"):
        runs_of(problem, path)
    with pytest.raises(ValueError, match="write 'June'"):
        runs_of(problem, path, "Jun")
    book["May"].sheet_state = "hidden"
    book.save(path)
    check_is_clean(runs_of(problem, path))
    with pytest.raises(ValueError, match="drop --sheet"):
        runs_of(problem, path.with_suffix(".csv"), "June")


def with_formula(path, stored):
    """Save a workbook whose last result is a formula, with a value as a program stores it."""
    book = workbook(path, ["May"])
    book["May"]["E7"] = "=1/0"
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(
                name, re.sub('<c r="E7".*?</c>', f'<c r="E7"{stored}</c>', old.read(name).decode())
            )
    return path


@pytest.mark.parametrize(
    "stored", ["><f>E4</f><v/>", "><f>E4</f><v>0</v>"], ids=["openpyxl", "XlsxWriter"]
)
def test_a_formula_that_was_never_computed_is_named(problem, tmp_path, stored):
    with pytest.raises(ValueError, match=r"row 7, column E \(wear\): .* has no stored value"):
        runs_of(problem, with_formula(tmp_path / "runs.xlsx", stored))


def test_a_computed_formula_counts_and_one_that_gives_empty_text_is_in_progress(problem, tmp_path):
    path = tmp_path / "runs.xlsx"
    assert runs_of(problem, with_formula(path, "><f>E4</f><v>1.125</v>")).results[3] == 1.125
    check_is_clean(runs_of(problem, with_formula(path, ' t="str"><f>""</f><v></v>')))


def test_a_percent_format_is_a_share_unless_the_column_goes_beyond_one(problem, tmp_path):
    page = (book := workbook(path := tmp_path / "runs.xlsx", ["May"]))["May"]
    page["B4"].number_format, page["E5"].number_format = "0%", '0.0"%"'  # the last does not scale
    book.save(path)
    check_is_clean(runs_of(problem, path))
    page["E4"].number_format = "0.0%"
    book.save(path)
    with pytest.raises(ValueError, match=r"row 4, column E \(wear\): '112.5%' may be"):
        runs_of(problem, path)


def test_a_percentage_is_not_compared_with_a_limit_beyond_one(write):
    path = write("runs.csv", "resin,rpm,primer,wear,purity\n0.5,600,bare,7%,97%\n")
    problem = read_problem(write("p.toml", PROBLEM + "[constraints]\npurity = { min = 0.95 }"))
    assert runs_of(problem, path).results.tolist() == [[0.07, 0.97]]
    problem = read_problem(write("p.toml", PROBLEM + "[constraints]\npurity = { min = 95 }"))
    with pytest.raises(ValueError, match=r"may be 0\.97 or 97"):
        runs_of(problem, path)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1.125", '"1,125"', "row 4, column D (wear): '1,125' can be read in two ways"),
        ("17.5", "93%", "row 5, column D (wear): '93%' may be 0.93 or 93"),
        ("1200", "50%", "row 4, column B (rpm): '50%' may be 0.5 or 50"),
        ("0.5,1200,bare,1.125", "1,1200,bare,1,125", "row 4 has more cells than the header"),
        ("slow\n0.75,2350,bare,failed,", '"\n0.75,2350,bare,failed,"', "row 5 has a cell that"),
        ("slow\n", "slow\nwear,rpm,primer,resin\n", "row 6 is a header with other columns"),
        ("0.25,", ",", "row 5, column A (resin) has no value"),
        ("0.5,1200,bare,1.125", "0.5 kg,1200 rpm,x,1 mg", "row 4, column B (rpm)"),
        ("grün,17", "grun,17", "row 5, column C (primer): 'grun' is no category: write 'grün'"),
        ("17.5", "17,5", "row 5 has more cells than the header"),
        ("slow", '"slow', "row 5: a cell begins with a quote"),
        ("wear", "waer", "row 3 has no column 'wear': add it, or rename 'waer'"),
        ("notes", "Wear", "'wear' in the columns D and E"),
        ("resin,rpm,primer,wear,", "", "has no header"),
        ("notes\n0.5,1200,bare,1.125,", "qcom_format\n0.5,1200,bare,1.125,2", "upgrade"),
        pytest.param("slow\n", "\n" + "1,1,bare,1\n" * MOST_ROWS, "limit of 100,000", id="long"),
    ],
)
def test_a_mistake_is_named_by_the_sheets_own_cell(qcom, write, problem, old, new, words):
    write("runs.csv", "Title\n\n" + CLEAN.replace(old, new))
    reply = qcom("best")
    assert (reply.status, reply.out) == (1, "")
    assert words in reply.err


def test_mixed_decimal_marks_do_not_decide_for_another_column(problem, write):
    mixed = "resin;rpm;primer;wear\n0,5;1.200;bare;1.5\n"
    assert runs_of(problem, write("runs.csv", mixed)).points[0]["rpm"] == 1200  # by its range
    with pytest.raises(ValueError, match="two ways"):
        runs_of(problem, write("runs.csv", "resin;rpm;primer;wear\n0,5;900.0;bare;1.500\n"))


def test_a_new_row_does_not_change_how_the_others_are_read(problem, write):
    path = write("runs.csv", "resin;rpm;primer;wear\n0.5;600;bare;1.200\n0.5;700;bare;2.350,5\n")
    for wear in 900.5, 1.234:
        writing.append(problem, path, {"resin": 0.5, "rpm": 800, "primer": "bare", "wear": wear})
    assert runs_of(problem, path).results[:, 0].tolist() == [1200, 2350.5, 900.5, 1.234]
    with pytest.raises(ValueError, match=r"'1\.200' can be read in two ways"):
        runs_of(problem, write("runs.csv", path.read_text() + "0.5;900;bare;7.5\n"))


def test_a_row_with_another_delimiter_is_not_dropped_silently(problem, write):
    with pytest.warns(UserWarning, match="row 6 is taken for a note"):
        check_is_clean(runs_of(problem, write("runs.csv", CLEAN + "0.5;600;bare;3\n")))


@pytest.mark.parametrize(
    ("name", "words"),
    [("runs.xlsx", "is no workbook"), ("runs.ods", "save it as"), ("runs.csv", "is no text file")],
)
def test_a_file_of_another_kind_is_refused(qcom, write, problem, name, words):
    write(name, "PK\3\4\0\0\1")
    assert words in qcom("best", table=name).err


def test_a_line_that_is_cut_off_anywhere_never_gives_a_wrong_run(problem, tmp_path):
    path, point = tmp_path / "runs.csv", {"resin": 0.5, "rpm": 950, "primer": "grün"}
    record = point | {"wear": 12.75, "qcom_failure": "a, b", "qcom_format": 1}
    writing.append(problem, path, record)
    first = path.read_bytes()
    line = first.splitlines()[-1]
    for end in range(1, len(line) + 1):
        path.write_bytes(first + line[:end])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = runs_of(problem, path).results[:, 0].tolist()
        assert found == [12.75] * (2 - len(caught))
        writing.append(problem, path, record | {"wear": 3.0})
        assert path.read_bytes().startswith(first + line[:end])
        assert runs_of(problem, path).results[:, 0].tolist() == [*found, 3]


def test_text_stays_text_and_comes_back_as_it_was(write):
    changed = ["=1+1", "+x", "-O2", "@a", "007", "7", "1.1", "1.10", "1e5", "3/4", "TRUE", "'q"]
    kept = ["a b", 'say "x", y', "two\nlines", "NA", "failed", "日本"]
    listed = ", ".join(f'"""{c} """'.replace(' """', '"""') for c in changed + kept)
    problem = read_problem(write("p.toml", f'variables.c = [{listed}]\nobjectives.y = "min"'))
    path = write("runs.csv", "c,y,Größe\n", "cp1252")  # which cannot hold the last
    for category in changed + kept:
        writing.append(problem, path, {"c": category, "y": -1.0})
    assert [point["c"] for point in runs_of(problem, path).points] == changed + kept
    header, *rows = csv.reader(io.StringIO(path.read_text("utf-8-sig")))
    assert header == ["c", "y", "Größe"]
    assert [row[0] for row in rows] == [f"'{text}" for text in changed] + kept


def test_a_new_column_goes_past_notes_that_have_no_name(problem, write):
    path = write("runs.csv", "resin,rpm,primer,wear\n0.5,600,bare,1,,my note\n")
    link = Path(path.with_name("link.csv"))
    link.symlink_to(path)
    path.chmod(0o600)
    writing.append(problem, link, {"resin": 1.0, "rpm": 500, "primer": "bare", "late": 2.0})
    assert path.read_text().splitlines()[::2] == ["resin,rpm,primer,wear,,,late", "1,500,bare,,,,2"]
    assert path.stat().st_mode & 0o777 == 0o600


def test_further_numbers_do_not_add_columns_without_end(problem, tmp_path):
    path, record = tmp_path / "runs.csv", {"resin": 1.0, "rpm": 500, "primer": "bare", "wear": 1.0}
    for run in range(4):
        writing.append(problem, path, record | {f"n{run}_{i}": 1.0 for i in range(100)})
    assert 200 <= len(read_sheet(path, problem.columns).header) < 220
    assert len(runs_of(problem, path)) == 4
