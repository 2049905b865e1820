"""A table is read as its author meant it, or refused with the cause and the remedy."""

import datetime
import io
import json
import sys
import types
import zipfile

import numpy as np
import openpyxl
import pytest

import jaxgne as gne
from jaxgne._cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEAD, BODY = "firm,Paris,Berlin/", "North,1.5,2.5/South,3,4/West,5,6"
UPPER, COST = [[1.5, 2.5], [3, 4], [5, 6]], [5.5, 4.5, 3.5]
FIELDS = dict.fromkeys(
    ["upper", "capacity", "quadratic_cost", "linear_cost", "intercept", "slope"], 1
)


def write(folder, players=None, **fields):
    """A Cournot model. A table is text, with / for a line end, or that and its options."""
    for name, value in fields.items():
        if isinstance(value, str | tuple):
            text, options = (value, {}) if isinstance(value, str) else value
            lines = text.replace("/", "\n").replace("\\", "/")
            (folder / f"{name}.csv").write_text(lines + "\n", "utf-8")
            fields[name] = {"csv": f"{name}.csv", **options}
    document = {"version": 1, "model": "cournot", "players": players, "fields": FIELDS | fields}
    (folder / "model.json").write_text(json.dumps(document))
    return folder / "model.json"


def read(folder, table, options, matrix):
    if matrix:
        return gne.load(write(folder, upper=(table, options))).upper.tolist()
    path = write(folder, quadratic_cost=(table, options), capacity=[9, 9])
    return gne.load(path).quadratic_cost.tolist()


READ = [
    ("1.5e+00 2.5e+00/3.0e+00 4.0e+00/5e0 6e0", {}, UPPER),
    ("# Paris Berlin/1.5 2.5/3 4/5 6/# end of 3 rows", {}, UPPER),
    ("# made by a script, in 2026/# Paris,Berlin/1.5,2.5/3,4/5,6", {}, UPPER),
    ('firm   Paris Berlin/"New York"  1.5  2.5/ South  3  4/ West 5 6', {}, UPPER),
    ("       Paris  Berlin/North    1.5  2.5/South  3.0  4.0/West  5.0  6.0", {}, UPPER),
    ("1,5 2,5/3,0 4,0/5,0 6,0", {}, UPPER),
    ("# cost,size/5.5,1/4.5,2/3.5,7", {"column": "cost"}, COST),
    ("# cost size/5.5 1/4.5 2/3.5 7", {"column": "cost"}, COST),
    ("# cost/5.5/4.5/3.5", {"column": "cost"}, COST),
    ("cost size/100 200/400 300", {"column": "cost"}, [100, 400]),
    ("# of units,size/5.5,1/4.5,2/3.5,7", {"column": "# of units"}, COST),
    ("1 200/3 400", {}, [1200, 3400]),
    ("5.5 4.5 3.5", {}, COST),
    (BODY, {}, UPPER),
    ("Limits/" + BODY, {}, UPPER),
    ("Limits, draft/" + BODY, {}, UPPER),
    ("Limits, 2026/" + HEAD + BODY, {}, UPPER),
    ("Source,EIA,draft//" + HEAD + BODY, {}, UPPER),
    ("Costs, draft/company,cost/North,5.5/South,4.5/West,3.5", {}, COST),
    (HEAD + "unit,MW,MW/" + BODY, {}, UPPER),
    (HEAD + ",-,-/" + BODY, {}, UPPER),
    (HEAD + "Einheit,MW,GW/" + BODY, {}, UPPER),
    ("firm,Paris,Berlin/,1.5,2.5/,3,4/,5,6", {}, UPPER),
    ("firm,cost/# 1,5.5/# 2,4.5/# 3,3.5", {}, COST),
    ("cost/1e20/5/1e20", {}, [1e20, 5, 1e20]),
    ("North,0/South,4", {}, [0, 4]),
    ("firm,NA,EU/" + BODY, {}, UPPER),
    (",0,1/0,1.5,2.5/1,3,4/2,5,6", {}, UPPER),
    (",2025,2030/" + BODY, {}, UPPER),
    (",0/0,5.5/1,4.5/2,3.5", {}, COST),
    ("cost//5.5//4.5//3.5//", {}, COST),
    ("cost/5.5/4.5/3.5//7", {"rows": [1, 3]}, COST),
    ("cost/0/4.5/3.5", {}, [0, 4.5, 3.5]),
    ("North,10,20/South,30,40", {}, [[10, 20], [30, 40]]),
    ("2,2/2,2/2,2", {}, [[2, 2]] * 3),
    ("1,0,1/0,1,1/1,1,2", {}, [[1, 0, 1], [0, 1, 1], [1, 1, 2]]),
]


@pytest.mark.parametrize(("table", "options", "right"), READ)
def test_a_table_with_one_reading(tmp_path, table, options, right):
    assert read(tmp_path, table, options, np.ndim(right) == 2) == right


# The table, the question, an answer to it, and what is then read.
TOTAL = "line 5 seems to be a total.*rows", {"rows": [1, 3]}, UPPER
TOTAL_COLUMN = "column . seems to be a total.*columns", {"columns": ["Paris", "Berlin"]}, UPPER
HEADER = "line 1 may be a header or data", {"header": True}
LABELS = "labels to true", {"labels": True}, UPPER
ASKED = [
    ("firm,2025,2030/" + BODY, *HEADER, UPPER),
    ("Plant,2030,2025/" + BODY, *HEADER, UPPER),
    ("company,0.1,0.9/" + BODY, *HEADER, UPPER),
    ("101,205/1.5,2.5/3,4/5,6", *HEADER, UPPER),
    ("0,6,12/1.5,2.5,7.5", *HEADER, [[1.5, 2.5, 7.5]]),
    ("0/5.5/4.5/3.5", *HEADER, COST),
    ("Costs//5.5/4.5/3.5", "line 2 is empty.*header to false", {"header": False}, COST),
    ("Costs, 2026/North,5.5/South,4.5/West,3.5", *HEADER, COST),
    ("2026/5.5/4.5/3.5", *HEADER, COST),
    ("0/5.5/4.5/3.5", HEADER[0], {"header": False}, [0, *COST]),
    (HEAD + "year,2025,2030/" + BODY, "header to 2 or 1", {"header": 2}, UPPER),
    (HEAD + "Capacity,barrels,crates/" + BODY, "line 2 holds no number", {"header": 2}, UPPER),
    ("Limits,,/" + BODY, "line 1, column 2.*header to false", {"header": False}, UPPER),
    ("id,Paris,Berlin/101,1.5,2.5/205,3,4/310,5,6", *LABELS),
    ("plant no.,Paris,Berlin/7,1.5,2.5/2,3,4/19,5,6", *LABELS),
    ("site,Paris,Berlin/75001,1.5,2.5/10115,3,4/20095,5,6", *LABELS),
    ("1,1.5,2.5/2,3,4/3,5,6", *LABELS),
    ('"Paris" "Berlin"/"1" 1.5 2.5/"2" 3 4/"3" 5 6', *LABELS),
    ("firm,id,Paris,Berlin/A,7,1.5,2.5/B,2,3,4/C,9,5,6", "'id' may identify", *TOTAL_COLUMN[1:]),
    *[
        (f"{HEAD}{BODY}/{name},9.5,12.5", *TOTAL)
        for name in ("Average", "Grand Total", "Total (MW)", "Totals", "", "Yhteensä", "合計")
    ],
    (HEAD + BODY + "/Mittel,3.17,4.17", *TOTAL),
    (HEAD + BODY + "/Both,9.5,4.167", *TOTAL),
    (HEAD + BODY + "/Total,70,80", *TOTAL),
    (HEAD + "Europe,9.5,12.5/" + BODY, "line 2 seems", {"rows": [2, 4]}, UPPER),
    (HEAD + BODY + "/East,9.5,12.5", TOTAL[0], {"totals": False}, [*UPPER, [9.5, 12.5]]),
    ("firm,Paris,Berlin,Total/North,1.5,2.5,4/South,3,4,7/West,5,6,11", *TOTAL_COLUMN),
    ("firm,EU,Paris,Berlin/North,4,1.5,2.5/South,7,3,4/West,11,5,6", *TOTAL_COLUMN),
    ("cost/5.5/4.5/3.5/13.5", *TOTAL[:2], COST),
    ("100 200/300 400/150 250", "spaces", {"delimiter": " "}, [[100, 200], [300, 400], [150, 250]]),
    ("1 200/3 400", "spaces", {"delimiter": ","}, [[1200], [3400]]),
    ("1,5 200,5/2,5 300,5", "spaces", {"delimiter": " "}, [[1.5, 200.5], [2.5, 300.5]]),
]


@pytest.mark.parametrize(("table", "question", "answer", "right"), ASKED)
def test_a_table_with_two_readings(tmp_path, table, question, answer, right):
    with pytest.raises(ValueError, match=question):
        read(tmp_path, table, {}, np.ndim(right) == 2)
    assert read(tmp_path, table, answer, np.ndim(right) == 2) == right


@pytest.mark.parametrize(
    ("table", "options", "matrix", "cause"),
    [
        ('price/3/""/5/6/7', {"column": "price", "rows": [1, 3]}, False, "line 3 is empty"),
        ("price/3//5/6/7", {"column": "price"}, False, "line 3 is empty"),
        ("price//5/6", {}, False, "line 2 is empty"),
        ("3/ /5/6", {}, False, "line 2 is empty"),
        ('price/3/5/""', {}, False, "line 4 is empty"),
        ("price/NaN/5/6", {}, False, "line 2, column 1"),
        ("firm,cost/North,/South,3/West,5", {}, False, "line 2, column 2: the cell is empty"),
        (r"firm,cost/North,n\a/South,3/West,5", {}, False, "line 2, column 2: 'n/a'"),
        ("firm,cost/North,closed/South,3/West,5", {}, False, "line 2 holds no number"),
        ("firm,cost/North,$4/South,3/West,5", {}, False, "line 2, column 2"),
        ("Paris,Berlin/North,,/South,3,4/West,5,6", {}, True, "line 2, column 2"),
        ("North,-/South,3/West,5", {}, False, "line 1, column 2"),
        (HEAD + r"North,#N\A,#N\A/South,3,4/West,5,6", {}, True, "line 2, column 2: '#N/A'"),
        (",2.5/1250.5,1.25/3.5,4.75", {}, True, "line 1, column 1: the cell is empty"),
        ("Paris,Berlin/NA,2/NA,4", {}, True, "line 2, column 1"),
        ("Paris,Berlin/5%,2/7%,4", {}, True, "line 2, column 1"),
        ("Firm 1 5.5/Firm 2 4.5", {}, True, "split at a space"),
        ("firm,cost/North,1,5/South,2,5", {}, True, "line 2 has 3 cells"),
        ("f,a,b/x,1,2.5/y,2,7.25/All,3,9.75", {"column": "a"}, False, "line 4 seems"),
        (HEAD + "A,11.5,22.5/B,31,42/EU,42.5,64.5/C,5,6", {}, True, "line 4 seems"),
        ("5/6", {"sheet": "Costs"}, False, "only an .xlsx"),
    ],
)
def test_a_faulty_table(tmp_path, table, options, matrix, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, table, options, matrix)


def test_a_sum_that_chance_explains_is_read_with_a_warning(tmp_path):
    with pytest.warns(match="line 4 may be a total"):
        assert read(tmp_path, "cost/10/20/30", {}, False) == [10, 20, 30]


def test_sizes_known_from_elsewhere_settle_a_doubt(tmp_path):
    table = "North,2025,2030/South,3,4"
    for known in ({"players": ["North", "South"]}, {"linear_cost": "5,3/4,7"}):
        assert gne.load(write(tmp_path, upper=table, **known)).upper.shape == (2, 2)
    for unknown in ({"quadratic_cost": [1]}, {"linear_cost": table}):
        with pytest.raises(ValueError, match="header or data"):
            gne.load(write(tmp_path, upper=table, **unknown))


PRICES = "market,price/Berlin,20/Paris,10"


@pytest.mark.parametrize(
    ("header", "prices"),
    [
        (HEAD + "unit,MW,GW", PRICES),
        ('"Paris","Berlin"', PRICES),
        ("Paris,Berlin/[MW],[GW]", PRICES),
        ("firm,Paris (MW),Berlin (MW)", PRICES),
        ("firm,cap_paris,cap_berlin", PRICES),
        (",France,Germany/" + HEAD[:-1], PRICES),
        ("firm,Zurich [t],Koln [kg]", "market,price/Köln,20/Zürich,10"),
        (HEAD[:-1], "price,market/20,Berlin/10,Paris"),
        (HEAD[:-1], "code,market,price/DE,Berlin,20/FR,Paris,10"),
        (",1,2", "id,price/2,20/1,10"),
        ("firm,h0,h1", "hour,price/1,10/2,20"),
        ("firm,PAR,BER", "market,price/Paris,10/Berlin,20"),
        ("firm,Up,Down", "market,price/Paris,10/Berlin,20"),
    ],
)
def test_names_are_matched(tmp_path, header, prices):
    path = write(tmp_path, upper=f"{header}/{BODY}", intercept=(prices, {"column": "price"}))
    assert gne.load(path).intercept.tolist() == [10, 20]


@pytest.mark.parametrize("header", ["PAR,BER", "Parigi,Berlino", "Paris Nord,Bonn", "Paris,Bonn"])
def test_names_that_only_suggest_another_order_are_refused(tmp_path, header):
    upper = f"firm,{header}/{BODY}"
    with pytest.raises(ValueError, match="by_position"):
        gne.load(write(tmp_path, upper=upper, intercept=PRICES))
    path = write(tmp_path, upper=upper, intercept=(PRICES, {"by_position": True}))
    assert gne.load(path).intercept.tolist() == [20, 10]


@pytest.mark.parametrize(("ours", "theirs"), [("2025,2026", (2026, 2027)), ("7,19", (19, 40))])
def test_years_and_identifiers_must_agree(tmp_path, ours, theirs):
    prices = "id,price/{},10/{},20".format(*theirs), {"column": "price"}
    with pytest.raises(ValueError, match="is in only one"):
        gne.load(write(tmp_path, upper=f",{ours}/{BODY}", intercept=prices))


def test_tables_match_each_other_when_the_players_have_other_names(tmp_path):
    costs = "firm,cost/West,3.5/North,5.5/South,4.5"
    path = write(tmp_path, ["A", "B", "C"], upper=HEAD + BODY, quadratic_cost=costs)
    assert gne.load(path).quadratic_cost.tolist() == COST


def test_solve_says_what_it_read(tmp_path, capsys, monkeypatch):
    solved = types.SimpleNamespace(success=True)
    for name, result in {"solve": solved, "summary": {}, "as_text": "SOLVED"}.items():
        monkeypatch.setattr(f"jaxgne._cli.solve.{name}", lambda *_, given=result, **__: given)
    command = ["solve", str(write(tmp_path, upper=HEAD + BODY, intercept=PRICES))]
    assert main(command) == 0
    assert capsys.readouterr().out.splitlines()[-2:] == [
        "Read upper from upper.csv, lines 2 to 4: 3 x 2; header Paris, Berlin; "
        "labels North, South, West.",
        "Read intercept from intercept.csv, lines 2 to 3: 2 x 1; header price; "
        "labels Berlin, Paris; rows reordered by name.",
    ]
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["tables"][0]["shape"] == [3, 2]


def workbook(folder, sheets, **options):
    book = openpyxl.Workbook()  # whose first sheet stays empty
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return write(folder, upper={"csv": "book.xlsx", **options})


def test_a_workbook_and_its_sheets(tmp_path):
    days = [datetime.datetime(2026, 1, day) for day in (1, 2)]
    rows = [["Limits"], [], [None, "firm", *days], [None, "A", 1.125, "2,5"], [None, "B", 3, 4]]
    sheets = {"Read me": [["See the next sheet."]], "MW": rows}
    assert gne.load(workbook(tmp_path, sheets)).upper.tolist() == [[1.125, 2.5], [3, 4]]
    sheets = {"Old": rows, "New limits": UPPER}
    assert gne.load(workbook(tmp_path, sheets, sheet="new_limits")).upper.tolist() == UPPER
    with pytest.raises(ValueError, match="set sheet to one of: Old, New limits"):
        gne.load(workbook(tmp_path, sheets))
    with pytest.raises(ValueError, match="Did you mean 'Old'"):
        gne.load(workbook(tmp_path, sheets, sheet="Olds"))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[1.5, "=A1*2"], [3.5, "=A2*2"]], "line 1, column 2: the formula has no saved result"),
        ([[1.5, 2.5], [3, "#DIV/0!"]], "line 2, column 2"),
        ([[1.5, 2.5], [3, True]], "line 2, column 2"),
        ([[1.5], [], [3]], "line 2 is empty"),
        ([], "no visible sheet"),
    ],
)
def test_a_faulty_workbook(tmp_path, rows, cause):
    with pytest.raises(ValueError, match=cause):
        gne.load(workbook(tmp_path, {"Data": rows}))


def test_a_workbook_is_held_to_the_limits_and_needs_the_extra(tmp_path, monkeypatch):
    path = workbook(tmp_path, {"Data": [{"XFD": 1}] * 3})
    monkeypatch.setattr("jaxgne._io.workbook.MOST_CELLS", 2**15)
    with pytest.raises(ValueError, match="limit of 32768 cells"):
        gne.load(path)
    monkeypatch.setattr("jaxgne._io.workbook.MOST_TEXT", 2**20)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding.xml", b" " * 2**20)
    with pytest.raises(ValueError, match="unpacks to more than the limit of 1 MiB"):
        gne.load(path)
    (tmp_path / "book.xlsx").write_text("1,2")
    with pytest.raises(ValueError, match=r"cannot be read as a \.xlsx file"):
        gne.load(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"\[excel\]"):
        gne.load(path)


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ", "])
@pytest.mark.parametrize("header", ["", "a b", "Made by a script\nRun 7"])
def test_what_numpy_saves(tmp_path, delimiter, header):
    values, text = np.random.default_rng(0).uniform(0, 1e4, (4, 2)), io.StringIO()
    np.savetxt(text, values, delimiter=delimiter, header=header, footer=header)
    assert read(tmp_path, text.getvalue(), {}, True) == values.tolist()
