"""Known tables in random dress: each is read exactly, or refused for a cause that it has."""

import json
import re

import numpy as np
import openpyxl
import pytest

import jaxgne as gne

FIRMS = ["North", "South", "West", "Acme", "Borealis", "Cobalt"]
MARKETS = ["Paris", "Berlin", "Oslo", "Wien"]


def dress(random, values):
    """The rows of cells, whether they name the markets, and the causes that justify a refusal."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    (n, m), causes = values.shape, []
    rows, names = values.tolist(), FIRMS[:n]
    header = pick(None, "names", "names", "suffixed", "years")
    labels = pick(None, "names", "names", "codes", "numbering")
    titles = {
        "suffixed": [f"{name} (MW)" for name in MARKETS[:m]],
        "years": list(range(2025, 2025 + 5 * m, 5)),
    }.get(header, MARKETS[:m])
    if header == "years":
        causes.append("header")
    if labels in ("codes", "numbering"):
        codes = (10_000 + random.choice(80_000, n, replace=False)).tolist()
        names = codes if labels == "codes" else list(range(1, n + 1))
        causes.append("labels")
    summary = pick(None, None, None, None, "sum", "mean", "column")
    if summary == "column":
        rows, titles = [[*row, round(sum(row), 2)] for row in rows], [*titles, "Alles"]
        causes += ["total", "is not a number"][: 1 + (header == "years")]
    elif summary:
        rows.append(getattr(values, summary)(0).round(2).tolist())
        names = [*names, pick("Insgesamt", "All", "")]
        causes += ["total", "cell is empty"]
    if random.random() < 0.2:
        gap = pick("", "n/a", "#N/A", "-", "NaN")
        for column in range(m) if labels == "names" and pick(0, 1) else [random.integers(m)]:
            rows[pick(0, 0, random.integers(n))][column] = gap
        causes.append(r"line \d+")
    corner = pick(["firm"], ["Plant"], [""], []) if labels else []
    if labels:
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
        causes += ["cells"] * (not corner and header == "years")
    if header in ("names", "suffixed") and pick(0, 0, 1):
        rows.insert(0, [pick("unit", "")] * len(corner) + ["[MW]"] * len(titles))
    title = pick([], [], [["Limits"]], [["Limits of the plants"], []])
    if labels and not header and len(title) == 1:  # it may be a firm that has no numbers
        causes.append("title")
    rows = [corner + titles] * bool(header) + rows
    return title + rows, header, causes


def save(random, rows, folder):
    """Write the cells in one of the formats, and return the file's name."""
    if random.random() < 0.05:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        book.save(folder / "upper.xlsx")
        return "upper.xlsx"
    delimiter = random.choice([",", ", ", ";", "\t", "|", " ", "   "])

    def text(cell):
        if isinstance(cell, float):
            return f"{cell:.2f}".replace(".", "," if delimiter == ";" else ".")
        return (
            f'"{cell}"' if " " in f"{cell}" or (cell == "" and delimiter[0] == " ") else f"{cell}"
        )

    lines = random.choice(["\n", "\r\n"]).join(delimiter.join(map(text, row)) for row in rows)
    (folder / "upper.csv").write_bytes(lines.encode(random.choice(["utf-8", "utf-16"])))
    return "upper.csv"


def trial(seed, folder):
    """Whether the table was read. It is an error if that was wrong, or refused for no reason."""
    random = np.random.default_rng(seed)
    values = random.uniform(1, 90, (random.integers(3, 7), random.integers(2, 5))).round(2)
    rows, header, causes = dress(random, values)
    prices = 10 + random.random(values.shape[1]) * 10
    order = random.permutation(len(prices)) if header in ("names", "suffixed") else None
    fields = dict.fromkeys(["capacity", "quadratic_cost", "linear_cost", "intercept", "slope"], 1)
    fields = {"upper": {"csv": save(random, rows, folder)}} | fields
    if order is not None and "total" not in causes:
        lines = [f"{MARKETS[k]},{prices[k]}" for k in order]
        (folder / "prices.csv").write_text("\n".join(["market,price", *lines]))
        fields["intercept"] = {"csv": "prices.csv", "column": "price"}
    path = folder / "model.json"
    path.write_text(json.dumps({"version": 1, "model": "cournot", "fields": fields}))
    try:
        model = gne.load(path)
    except ValueError as error:
        cause = str(error).removeprefix(str(path))
        assert any(re.search(each, cause) for each in causes), (seed, rows, cause)
        return False
    assert model.upper.tolist() == values.tolist(), (seed, rows)
    assert fields["intercept"] == 1 or model.intercept.tolist() == prices.tolist(), (seed, rows)
    return True


@pytest.mark.filterwarnings("error::UserWarning")
def test_tables_in_random_dress(tmp_path):
    assert 50 < sum(trial(seed, tmp_path) for seed in range(250)) < 200
