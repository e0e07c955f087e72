"""Real data for sparse logistic regression, and the best objective values known."""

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


def spambase(folder):
    """The features as they are, and labels ±1."""
    if (path := find("spambase", folder)) is None:
        raise FileNotFoundError(f"No spambase: put {SOURCES['spambase']} in {folder}.")
    has_header = path.read_text().lstrip('"')[0].isalpha()
    table = np.loadtxt(path, delimiter=",", skiprows=int(has_header))
    return table[:, :-1], 2 * table[:, -1] - 1


def load(name, folder):
    """(name, X, y) with labels ±1. Without the file, the breast cancer data stands in."""
    if (path := find(name, folder)) is None:
        print(f"No {name}: put {SOURCES[name]} in a folder, and pass it as --data.")
        print("Using scikit-learn's breast cancer data instead.")
        X, y = load_breast_cancer(return_X_y=True)
        return "breast cancer", standardised(X), 2.0 * y - 1
    if name == "a9a":
        return name, *load_svmlight_file(str(path), n_features=123)
    X, y = spambase(folder)
    return name, standardised(X), y


def standardised(X):
    return (X - X.mean(0)) / X.std(0)


def objective(X, y, weight, z):
    z = np.asarray(z)
    return np.logaddexp(0, -y * (X @ z)).sum() + weight * np.abs(z).sum()
