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


def load(name, folder):
    """(name, X, y) with labels ±1. Without the file, the breast cancer data stands in."""
    files = ["spambase.data", "spambase.csv"] if name == "spambase" else ["a9a", "a9a.txt"]
    found = [Path(folder, f) for f in files if folder and Path(folder, f).is_file()]
    if not found:
        print(f"No {name}: put {SOURCES[name]} in a folder, and pass it as --data.")
        print("Using scikit-learn's breast cancer data instead.")
        X, y = load_breast_cancer(return_X_y=True)
        return "breast cancer", standardised(X), 2.0 * y - 1
    if name == "a9a":
        return name, *load_svmlight_file(str(found[0]), n_features=123)
    has_header = found[0].read_text().lstrip('"')[0].isalpha()
    table = np.loadtxt(found[0], delimiter=",", skiprows=int(has_header))
    return name, standardised(table[:, :-1]), 2 * table[:, -1] - 1


def standardised(X):
    return (X - X.mean(0)) / X.std(0)


def objective(X, y, weight, z):
    z = np.asarray(z)
    return np.logaddexp(0, -y * (X @ z)).sum() + weight * np.abs(z).sum()
