"""Model files: clean ones, ones as people save them, and damaged ones."""

import contextlib
import dataclasses
import io
import json
import shutil
import warnings
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat

import jaxgne as gne
from jaxgne._cli import main
from jaxgne._io.contents import MODELS

from .common import assert_close

STORED = Path(__file__).parent / "stored" / "model-1"
COSTS = [[0.1, 0.25], [0.3, 0.45], [0.5, 0.6]]
DUEL = {
    "Q": [[2, 1], [-1, 2]],
    "c": [-4, -3],
    "lower": 0,
    "upper": [1, np.inf],
    "A": [[1, 1]],
    "b": [1],
}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "model")


def rewrite(path, change, encoding="utf-8"):
    path.write_bytes(change(path.read_text("utf-8")).encode(encoding))


def assert_is_the_market(model):
    assert_close(model.linear_cost, COSTS, 0)
    assert_close([model.capacity, model.intercept], [[0.75, 12.5], [3, 2.5005]], 1e-15)
    assert np.isposinf(model.upper).all()


def assert_is_the_duel(model):
    for name, value in DUEL.items():
        np.testing.assert_array_equal(
            getattr(model, name), np.broadcast_to(value, np.shape(value) or 2)
        )


def test_the_files_of_version_1():
    assert_is_the_market(gne.load(STORED / "market.toml"))
    assert_is_the_duel(gne.load(str(STORED / "affine.json")))
    assert_is_the_duel(gne.load(STORED / "affine.npz"))
    assert_is_the_duel(gne.load(STORED / "affine.mat"))


def german(text):
    return text.replace(",", ";").replace(".", ",")


SAVED = {
    "byte-order mark": (str, "utf-8-sig"),
    "UTF-16": (lambda t: t.replace(",", "\t"), "utf-16"),
    "UTF-16 with no mark": (str, "utf-16-be"),
    "code page": (german, "cp1252"),
    "grouped digits": (lambda t: german(t).replace("2500", "2.500"), "utf-8"),
    "CRLF": (lambda t: t.replace("\n", "\r\n"), "utf-8"),
    "blank rows": (lambda t: "\n" + t.replace("\n", "\n,,\n\n"), "utf-8"),
    "a title": (lambda t: "Data of 2026, draft\n\n" + t, "utf-8"),
    "a padded title": (lambda t: "Capacity;;\n" + german(t), "utf-8"),
    "spaces": (lambda t: t.replace(",", " , ").replace("\n", " \n "), "utf-8"),
    "capitals": (str.upper, "utf-8"),
    "quotes": (lambda t: '"' + german(t).replace(";", '","').replace("\n", '"\n"')[:-1], "utf-8"),
    "Excel's first line": (lambda t: "sep=;\n" + german(t), "utf-8"),
    "a margin": (lambda t: "," + t.replace("\n", ",\n,"), "utf-8"),
}


@pytest.mark.parametrize("way", SAVED)
def test_tables_as_people_save_them(folder, way):
    for name in ("markets.csv", "costs.csv"):
        rewrite(folder / name, *SAVED[way])
    with pytest.warns(match="Windows-1252") if way == "code page" else contextlib.nullcontext():
        assert_is_the_market(gne.load(folder / "market.toml"))


def test_model_files_as_people_save_them_and_names_in_another_order(folder):
    (folder / "costs.csv").write_text(
        "firm,köln,Zürich\nNorth,0.25,0.1\nSouth,0.45,0.3\nWest,0.6,0.5", "utf-8"
    )
    rewrite(
        folder / "market.toml",
        lambda t: t.replace("linear_cost", '"Linear Cost"').replace("\n", "\r\n"),
        "utf-16",
    )
    assert_is_the_market(gne.load(folder / "market.toml"))


def test_one_column_of_decimal_commas_and_a_range_of_rows(folder):
    (folder / "own.csv").write_text("slope\n9,5\n0,5\n1,25\n7\n")
    rewrite(
        folder / "market.toml",
        lambda t: t.replace("[0.5, 1]", '{csv = "own.csv", column = "slope", rows = [2, 3]}'),
    )
    assert_close(gne.load(folder / "market.toml").slope, [0.5, 1.25], 0)
    (folder / "own.csv").write_text("slope\neuro\n9,5\n0,5\n1,25\n7\n")
    with pytest.raises(ValueError, match="line 2 holds no number"):
        gne.load(folder / "market.toml")


WRONG = [
    ("market.toml", "slope", "slpoe", "market.toml: unknown field 'slpoe'. Did you mean 'slope'"),
    ("market.toml", "slope = [0.5, 1]", "", "also needs: slope"),
    ("market.toml", "[0.5, 1]", "[0.5, true]", r"fields.slope: entry \[1\] is True"),
    ("market.toml", "[0.5, 1]", "[0.5, nan]", "slope contains NaN"),
    ("market.toml", "[0.5, 1]", "[0,5, 1]", "slope has M = 3"),
    ("market.toml", "[0.5, 1]", "[" * 5000 + "]" * 5000, "nested over 32"),
    ("market.toml", "[0.5, 1]", "[0.5, 1", "line 10"),
    ("market.toml", "version = 1", "version = 2", "needs a newer jaxgne"),
    ("market.toml", "version = 1", "", "version must be given"),
    ("market.toml", '"cournot"', '"carnot"', "Did you mean 'cournot'"),
    ("market.toml", '"top price"', '"top prize"', "markets.csv: unknown column.*'top price'"),
    ("market.toml", "costs.csv", "cost.csv", "cost.csv: there is no such file"),
    ("market.toml", '"costs.csv"', '"costs.csv", transpose = true', "seem swapped"),
    ("markets.csv", "12.5", "", "markets.csv: line 3, column 2: the cell is empty"),
    ("markets.csv", "12.5", "12,5", "line 3 has 4 cells"),
    ("markets.csv", "12.5", "12.5%", "'12.5%' is not a number"),
    ("markets.csv", "12.5", '"12,5"', "not a number with the decimal mark '.'"),
    ("markets.csv", "market,", "Capacity,", "more than once"),
    ("costs.csv", "0.1,0.25", "0.l,0.2S", "costs.csv: line 2, column 2"),
    ("costs.csv", ".", ",", "line 2 has 5 cells, but the line above has 3"),
    ("costs.csv", "West", "Total", "line 4 seems to be a total"),
    ("costs.csv", "Köln", "Bonn", "'Bonn' is in only one"),
    ("costs.csv", "Zürich,Köln", "1,2", "may be a header or data"),
    ("affine.json", '"lower": 0', '"lower": 0, "lower": 1', "'lower' is given twice"),
    ("affine.json", "[-1, 2]", "[-1]", r"fields.Q: entry \[1\] has shape"),
    ("affine.json", '"Ann", ', "", "players has 1 names, but the game has 2"),
    ("affine.json", '"lower": 0', '"lower": 2', "lower is above upper"),
]


@pytest.mark.parametrize(("name", "old", "new", "message"), WRONG, ids=[row[-1] for row in WRONG])
def test_a_mistake_names_the_file_the_place_and_the_cause(folder, name, old, new, message):
    rewrite(folder / name, lambda text: text.replace(old, new))
    with pytest.raises(ValueError, match=message):
        gne.load(folder / (name if name.endswith("json") else "market.toml"))


@pytest.mark.parametrize(
    "table",
    [
        "m;capacity;top price\nZürich;1;3.000\nKöln;2;2.500",
        'm,capacity,top price\nZürich,1,"3,000"\nKöln,2,"2,500"',
    ],
)
def test_thousands_or_decimals_must_be_said(folder, table):
    (folder / "markets.csv").write_text(table, "utf-8")
    with pytest.raises(ValueError, match="decimals or thousands"):
        gne.load(folder / "market.toml")
    mark = "," if ";" in table else "."
    rewrite(
        folder / "market.toml", lambda text: text.replace("scale", f'decimal = "{mark}", scale')
    )
    assert_close(gne.load(folder / "market.toml").intercept, [3, 2.5], 0)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_makes_a_round_trip_from_its_template(name, tmp_path):
    assert main(["init", name, "--out", str(tmp_path / "start.toml")]) == 0
    assert main(["init", name, "--out", str(tmp_path / "start.toml")]) == 2
    model, random = gne.load(tmp_path / "start.toml"), np.random.default_rng(0)
    assert type(model) is MODELS[name]
    assert main(["init", name, "--out", str(tmp_path / "start.JSON")]) == 0
    jax.tree.map(np.testing.assert_array_equal, gne.load(tmp_path / "start.JSON"), model)
    fields = {}
    for field in dataclasses.fields(model):
        if (value := getattr(model, field.name)) is None:
            continue
        fields[field.name] = np.asarray(value).tolist()
        if len(model._axes.get(field.name, "")) in (1, 2):
            text = "\n".join(",".join(map(repr, np.atleast_1d(row).tolist())) for row in value)
            (tmp_path / f"{field.name}.csv").write_text(random.choice([str, german])(text))
            written = (tmp_path / f"{field.name}.csv").read_text()
            fields[field.name] = {
                "csv": f"{field.name}.csv",
                "decimal": "." if "." in written or written == text else ",",
                "header": False,
            }
    (tmp_path / "again.json").write_text(
        json.dumps({"version": 1, "model": name, "fields": fields})
    )
    jax.tree.map(np.testing.assert_array_equal, gne.load(tmp_path / "again.json"), model)


def test_matlab_habits_and_bad_arrays(tmp_path):
    columns = {
        "Q": sparse.csc_matrix(DUEL["Q"]),
        "C": [[-4], [-3]],
        "lb": 0,
        "ub": DUEL["upper"],
        "A": [1, 1],
        "b": 1,
    }
    savemat(
        path := tmp_path / "GAME.MAT",
        columns | {"Aeq": [], "beq": []},
        appendmat=False,
        do_compression=True,
    )
    assert_is_the_duel(gne.load(path))
    for change, message in [
        ({"uper": 1}, "Did you mean 'upper'"),
        ({"C": [1j, 1]}, "must hold real numbers"),
        ({"b": {"x": 1}}, "b is a struct"),
        ({"Q": sparse.csc_matrix((10**5, 10**5))}, "the limit is"),
    ]:
        savemat(path, columns | change, appendmat=False)
        with pytest.raises(ValueError, match=message):
            gne.load(path)


@pytest.mark.parametrize(
    ("variables", "remedy"),
    [
        (DUEL | {"n": 2}, "'n'.*save only the game's variables"),
        (DUEL | {"ans": "text"}, "'ans'.*save only the game's variables"),
        ({"game": DUEL}, r"save\(file, '-struct', 'game'\)"),
        ({"Q": DUEL["Q"], "q": DUEL["c"]}, r"Q x \+ c. Rename it"),
        (DUEL | {"b": "one"}, "Save it as numbers"),
        ("# Created by Octave 8.4.0\n# name: Q\n# type: matrix\n 2 1\n -1 2\n", "'-v7'"),
        ("   2.0000000e+00   1.0000000e+00\n", "'-v7'"),
    ],
)
def test_a_refused_mat_file_has_a_remedy(tmp_path, variables, remedy):
    path = tmp_path / "game.mat"
    path.write_text(variables) if isinstance(variables, str) else savemat(path, variables)
    with pytest.raises(ValueError, match=remedy):
        gne.load(path)


def test_a_deprecation_in_scipy_is_no_damage(tmp_path, monkeypatch):
    def deprecated(file):
        warnings.warn("The default of spmatrix will change.", DeprecationWarning, stacklevel=2)
        return loadmat(file)

    monkeypatch.setattr("jaxgne._io.matrices.loadmat", deprecated)
    savemat(tmp_path / "game.mat", DUEL | {"Q": sparse.csc_matrix(DUEL["Q"])}, do_compression=True)
    assert_is_the_duel(gne.load(tmp_path / "game.mat"))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("A pickle was run.",)


def test_an_npz_file_runs_no_pickle_and_allocates_no_more_than_it_holds(tmp_path):
    np.savez(path := tmp_path / "game.npz", Q=np.array([Trap()]), c=[1])
    with pytest.raises(ValueError, match="pickled objects"):
        gne.load(path)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"shape": (10**6, 10**6), "fortran_order": False, "descr": "<f8"}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("Q.npy", header.getvalue())
    with pytest.raises(ValueError, match="but holds less"):
        gne.load(path)


def nfg_text(payoffs, outcomes):
    players, *sizes = payoffs.shape
    head = (
        'NFG 1 R "A \\"test\\" {game}" { ' + " ".join(f'"P {i}"' for i in range(players)) + " }\n"
    )
    profiles = [payoffs[(slice(None), *index[::-1])] for index in np.ndindex(*sizes[::-1])]
    rows = [
        [f"{value * 4:.0f}/4" if value % 1 else f"{value:g}" for value in row] for row in profiles
    ]
    if not outcomes:
        return head + "{ " + " ".join(map(str, sizes)) + " }\n" + " ".join(map(" ".join, rows))
    head += "{ " + " ".join("{ " + '"s" ' * size + "}" for size in sizes) + ' }\n"two\nlines"\n{\n'
    head += "".join('{ "" ' + ", ".join(row) + " }\n" for row in rows[::-1]) + "}\n"
    return head + " ".join(str((len(rows) - k) * any(profiles[k])) for k in range(len(rows)))


def test_both_kinds_of_nfg_file_make_a_round_trip(tmp_path):
    random, path = np.random.default_rng(0), tmp_path / "game.nfg"
    for trial in range(40):
        sizes = random.integers(1, 4, random.integers(1, 4))
        payoffs = random.integers(-3, 4, (len(sizes), *sizes)) / 4
        path.write_bytes(
            nfg_text(payoffs, trial % 2).encode(random.choice(["utf-8-sig", "utf-16"]))
        )
        model = gne.load(path)
        assert_close(model.game().costs, -payoffs, 0)
    assert (model.title, model.players[0]) == ('A "test" {game}', "P 0")


@pytest.mark.parametrize("body", ["1,5,2,5", "1, 5 2, 5", '{ { "" 1,5 } { "" 2,5 } } 1 2'])
def test_commas_that_can_only_part_payoffs(tmp_path, body):
    (tmp_path / "game.nfg").write_text('NFG 1 R "" { "a" "b" } { 1 2 } ' + body)
    assert gne.load(tmp_path / "game.nfg").payoffs.tolist() == [[[1, 2]], [[5, 5]]]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("{ 1000000000000000 1000000000000000 }", r"about 10\^30 profiles"),
        ("{ 1 2 }\n1 2 3", "line 2: expected one of 4 payoffs, but the file ends"),
        ("{ 1 1 }\n1 2\n3", "line 3: expected the end"),
        ("{ 1 1 } 1/0 2", "found '1/0'"),
        ("{ 1 2 }\n1,5 2,5", "line 2: '1,5' may be one payoff or two"),
        ("{ 1 2 } 1 -0,25 3", "'-0,25' may be one payoff or two"),
        ("{ 1 1 }1,5", "'1,5' may be one payoff or two"),
        ("{ 2 } 1 2", "each of its 2 players"),
        ('{ 1 1 } { { "" 1 2 } } 2', "outcome numbers from 0 to 1"),
        ("{" * 10_000, "a name in quotes"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_nfg_file(tmp_path, body, message):
    (tmp_path / "game.nfg").write_text('NFG 1 R "" { "a" "b" } ' + body)
    with pytest.raises(ValueError, match=f"game.nfg: .*{message}"):
        gne.load(tmp_path / "game.nfg")


@pytest.mark.parametrize(
    "name",
    [
        "market.toml",
        "markets.csv",
        "costs.csv",
        "affine.json",
        "affine.npz",
        "affine.mat",
        "game.nfg",
    ],
)
def test_random_damage_ends_in_a_model_or_a_clear_error(folder, name):
    (folder / "game.nfg").write_text(nfg_text(np.arange(12).reshape(2, 2, 3) / 4, True))
    random, whole, refused = np.random.default_rng(1), (folder / name).read_bytes(), 0
    target = folder / ("market.toml" if name.endswith("csv") else name)
    for _ in range(150):
        start, length = random.integers(len(whole)), random.choice([0, 1, 1, 8, 10**6])
        noise = bytes(
            random.choice([*b'019,.;-"{}[]=\n e', 0, 27, 200, 255], random.integers(3)).tolist()
        )
        (folder / name).write_bytes(whole[:start] + noise + whole[start + length :])
        try:
            with warnings.catch_warnings(action="ignore"):
                gne.load(target).game()
        except ValueError as error:
            assert str(error).startswith(str(target))
            assert str(error).isprintable()
            refused += 1
    assert refused > 30
