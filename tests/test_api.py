"""What is public, and how the package is put together."""

import ast
import inspect
import subprocess
import sys
from collections import Counter
from pathlib import Path

import flexjax as fx

PACKAGE = Path(fx.__file__).parent
# From the bottom up, as in CONTRIBUTING.md.
LAYERS = [
    "_util",
    "_jax",
    "_linalg",
    "_problem _solution _success _operator _losses prox",
    "_flat",
    "problems",
    "_flex",
    "_kinds",
    "_adjoint",
    "_describe _pick",
    "_solve",
    "measures",
    "gallery optim plot interop _check",
    "_pickles",
    "__init__",
]


def signature(fn):
    parameters = inspect.signature(fn).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def public_api(module=fx, prefix="fx"):
    for name in module.__all__:
        value, path = getattr(module, name), f"{prefix}.{name}"
        if inspect.ismodule(value):
            yield from public_api(value, path)
        elif value is fx.Status:
            yield from (f"{path}.{status.name} = {status.value}" for status in value)
        elif value is fx.ConvergenceWarning:
            yield path
        elif value in (fx.Solution, fx.History, fx.Diagnosis):  # read, never built, by users
            fields = {*value.__annotations__, *vars(value)}
            yield from sorted(f"{path}.{field}" for field in fields if field[0] != "_")
        elif inspect.isclass(value):
            yield path + signature(value.__init__)
            if value is fx.AbstractDirection or value is fx.EG:
                methods = [m for m in dir(value) if m[0] != "_" and callable(getattr(value, m))]
                methods = ["init", "step"] if value is fx.EG else methods  # as the manual lists
                yield from (f"{path}.{m}{signature(getattr(value, m))}" for m in methods)
        else:
            yield path + signature(value)


def test_the_public_names_and_signatures_are_pinned():
    pinned = Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8")
    assert " ".join("\n".join(public_api()).split()) == " ".join(pinned.split())


def test_the_documented_attributes_of_states_and_points():
    class Probe(fx.AbstractDirection):
        def propose(self, problem, point, memory):
            z_bar = problem.prox(point.z - point.step_size * point.F, point.step_size)
            return point.z_bar - z_bar + problem.F(point.z) - point.F - point.r / 0.5, memory

    problem, solver = fx.Problem(lambda z: z - 2), fx.FLEX(Probe(), step_size=0.5)
    state = solver.step(problem, solver.init(problem, 0.0))
    assert (state.z, state.f_evals, state.prox_evals) == (2, 2, 0)


def test_imports_run_one_way():
    height = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = [node.module] if node.module else [alias.name for alias in node.names]
                for target in targets:
                    assert height[target.split(".")[0]] <= height[parts[0]], (path, target)


def test_no_kind_imports_another():
    kinds = {path.name for path in (PACKAGE / "_kinds").iterdir() if path.is_dir()}
    for path in (PACKAGE / "_kinds").glob("*/**/*.py"):
        depth = len(path.relative_to(PACKAGE / "_kinds").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level >= depth and node.module:
                assert not {*node.module.split(".")} & {*kinds, "_kinds"}, (path, node.module)


def test_no_name_stands_for_two_classes():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")]
    names = Counter(x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


WITHOUT_EXTRAS = """
import sys, jax
sys.modules.update(matplotlib=None, sklearn=None, pandas=None, tqdm=None)
before = dict(jax.config.values)
import flexjax as fx
assert all(jax.config.values[key] == value for key, value in before.items())
solution = fx.solve(fx.Problem(lambda z: z), 1.0, fx.EG(step_size=0.5), history=True)
fx.plot.convergence(solution)
"""


def test_import_needs_no_extra_and_changes_no_setting():
    result = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    assert "needs Matplotlib: `pip install matplotlib`" in result.stderr.splitlines()[-1]
