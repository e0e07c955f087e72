"""Real data for sparse logistic regression, and the best objective values known."""

import codecs
import io
import itertools
import re
from pathlib import Path

import numpy as np
from sklearn.datasets import load_breast_cancer, load_svmlight_file

SOURCES = {
    "spambase": "`spambase.data` from https://archive.ics.uci.edu/dataset/94/spambase",
    "a9a": "`a9a` from https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary.html",
}
# For λ = weight/N. From the authors' long FISTA runs, so upper bounds.
AUTHORS_OPTIMA = {
    "spambase": {1: 1007.7506833766, 10: 1007.8763644964, 100: 1009.1280211254},
    "a9a": {1: 10504.8562236346, 10: 10504.8828692958, 100: 10505.1173947752},
}


FILES = {"spambase": ["spambase.data", "spambase.csv"], "a9a": ["a9a", "a9a.txt"]}


def find(name, folder):
    paths = [Path(folder, file) for file in FILES[name]] if folder else []
    return next((path for path in paths if path.is_file()), None)


SHAPES = {"spambase": (4601, 57), "a9a": (32561, 123)}


def read_text(path):
    data = path.read_bytes()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not text. If it is an archive, unpack it.") from error


def number(cell, decimal):
    """The other of point and comma may stand between the thousands. None if it is no number."""
    other = "," if decimal == "." else "."
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{decimal}]\d*)?", cell):
        cell = cell.replace(other, "")
    try:
        return None if other in cell else float(cell.replace(decimal, "."))
    except ValueError:
        return None


def read_table(path):
    """The rows of numbers, under any title or header. Empty rows are skipped.

    One decimal mark must fit the whole table, and the table must show which.
    """
    readings = {".": [], ",": []}
    for count, line in enumerate(read_text(path).splitlines(), start=1):
        separator = next((mark for mark in ";\t|," if mark in line), None)
        cells = [x.strip(' "') for x in line.rstrip(" \t,;|").split(separator)]
        marks = readings.keys() - {separator}
        rows = {mark: [number(cell, mark) for cell in cells] for mark in marks}
        rows = {mark: row for mark, row in rows.items() if None not in row}
        earlier = next(iter(readings.values()))
        is_title = not earlier and not rows and re.search(r'[^-+\d\s.,;|"]', line)
        if not any(cells) or is_title:
            continue
        if not rows:
            raise ValueError(
                f"{path}, line {count}: a cell is empty or no number, or decimal marks differ."
            )
        if earlier and len(cells) != len(earlier[0]):
            raise ValueError(f"{path}, line {count}: {len(cells)} cells, not {len(earlier[0])}.")
        readings = {mark: readings[mark] for mark in rows}
        for mark, row in rows.items():
            readings[mark].append(row)
    table, *others = map(np.array, readings.values())
    if not table.size:
        raise ValueError(f"{path} holds no row of numbers.")
    if others and not np.array_equal(table, others[0], equal_nan=True):
        raise ValueError(
            f"{path} does not show whether its marks are decimal or between thousands."
        )
    return table


def checked(name, path, X, y):
    if X.shape != SHAPES[name]:
        raise ValueError(
            f"{path} has {X.shape[0]} examples of {X.shape[1]} features, but {name} has "
            f"{SHAPES[name][0]} of {SHAPES[name][1]}. Get {SOURCES[name]}."
        )
    if set(y) != {-1, 1} or not np.isfinite(X.sum()):
        raise ValueError(
            f"{path} must hold finite features, and two classes as its source labels them."
        )
    return X, y


def spambase(folder):
    """The features as they are, and labels ±1."""
    if (path := find("spambase", folder)) is None:
        raise FileNotFoundError(f"No spambase: put {SOURCES['spambase']} in {folder}.")
    table = read_table(path)
    return checked("spambase", path, table[:, :-1], 2 * table[:, -1] - 1)


def a9a(path):
    lines = [re.sub(r"[,;\t]", " ", line) for line in read_text(path).splitlines()]
    lines = itertools.dropwhile(lambda line: not re.search(r"\d:\d", line), lines)
    try:
        X, y = load_svmlight_file(io.BytesIO("\n".join(lines).encode()), n_features=123)
    except ValueError as error:
        raise ValueError(f"{path} is not in LIBSVM's format: {error}") from error
    return checked("a9a", path, X, y)


def load(name, folder):
    """(name, X, y) with labels ±1. Without the file, the breast cancer data stands in."""
    if (path := find(name, folder)) is None:
        print(f"No {name}: put {SOURCES[name]} in a folder, and pass it as --data.")
        print("Using scikit-learn's breast cancer data instead.")
        X, y = load_breast_cancer(return_X_y=True)
        return "breast cancer", standardised(X), 2.0 * y - 1
    if name == "a9a":
        return name, *a9a(path)
    X, y = spambase(folder)
    return name, standardised(X), y


def standardised(X):
    return (X - X.mean(0)) / X.std(0)


def objective(X, y, weight, z):
    z = np.asarray(z)
    return np.logaddexp(0, -y * (X @ z)).sum() + weight * np.abs(z).sum()
