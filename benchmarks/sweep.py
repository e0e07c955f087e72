"""How often the default solves random monotone problems, and whether a success is true.

A success is true if the value is near the solution that the problem was built around. A gradient
is right if it is near that of the same problem in natural units and float64. The solver's own
residual plays no part.
"""

import argparse
import functools
import itertools
import zlib
from collections import Counter

import jax
import numpy as np

import flexjax as fx

from .planted import FAMILIES, PLACEMENTS, PROXES, SIDE, prox_family

SIZES = 5, 20, 60, 200
DECADES = {np.float32: 3, np.float64: 6}  # units range from 10^−d to 10^d
# The largest error of an entry in natural units, relative to the largest entry.
FALSE_ABOVE = {np.float32: 1e-2, np.float64: 1e-6}
WRONG_GRADIENT_ABOVE = {np.float32: 1e-2, np.float64: 1e-5}
# Gradients have a length near 3, but at a vertex the true one is zero. Errors are then beside this.
LEAST_GRADIENT = {np.float32: 0.3, np.float64: 1e-3}


def draw(family, n, count, seed, decades):
    """Instances with the placements in turn. The units come from a stream of their own."""
    rng, unit_rng = map(np.random.default_rng, ([*seed, 0], [*seed, 1]))
    unit = lambda shape: 10 ** unit_rng.uniform(-decades, decades, shape)
    placements = itertools.islice(itertools.cycle(PLACEMENTS.values()), count)
    return [family.draw(rng, n, unit, *placement) for placement in placements]


@functools.cache
def _program(family, with_gradient):
    def loss(q, data, weights):
        value, solution = family.solve(data | dict(q=q))
        return weights @ value, (value, solution)

    run = jax.grad(loss, has_aux=True) if with_gradient else loss
    return jax.jit(jax.vmap(lambda data, weights: run(data["q"], data, weights)))


def run(family, instances, dtype, with_gradient):
    """Values, gradients in F's offset and solutions. The first two are in natural units."""
    data, _, units, weights = jax.tree.map(lambda *x: np.stack(x), *instances)
    probe = np.cos(np.arange(units.shape[1])) / units
    slopes, (values, solutions) = _program(family, with_gradient)(
        *jax.tree.map(dtype, (data, probe))
    )
    slopes = np.float64(slopes) * weights[:, None] / units if with_gradient else None
    return np.float64(values) / units, slopes, solutions


def trial(name, n, dtype, count, seed=0, with_gradient=False):
    """How many problems were solved, failed or wrongly called solved, and the worst errors."""
    family = FAMILIES.get(name) or prox_family(name)
    seed = seed, zlib.crc32(name.encode()), n
    instances = draw(family, n, count, seed, DECADES[dtype])
    values, slopes, solutions = run(family, instances, dtype, with_gradient)
    truth, success = np.stack([x.solution for x in instances]), np.asarray(solutions.success)
    errors = np.abs(values - truth).max(1) / np.abs(truth).max(1).clip(min=1)
    is_false = success & ~(errors <= FALSE_ABOVE[dtype])
    counts = Counter(fx.Status(code).name for code in np.asarray(solutions.status)[~is_false])
    counts["FALSE SUCCESS"] = int(is_false.sum())
    worst = {"value": errors[success].max(initial=0)}
    if with_gradient:
        _, exact, reference = run(family, draw(family, n, count, seed, 0), np.float64, True)
        lengths = np.linalg.norm(exact, axis=1).clip(min=LEAST_GRADIENT[dtype])
        errors = (np.linalg.norm(slopes - exact, axis=1) / lengths)[success & reference.success]
        counts["flagged gradient"] = int(np.isnan(errors).sum())
        counts["WRONG GRADIENT"] = int(np.sum(errors > WRONG_GRADIENT_ABOVE[dtype]))
        worst["gradient"] = np.nanmax(errors, initial=0)
    return +counts, worst


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="problems for each line")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=[*FAMILIES, *PROXES], metavar="NAME")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    lines = [*itertools.product(FAMILIES, SIZES), *((name, SIDE**2) for name in PROXES)]
    totals = {dtype: Counter() for dtype in DECADES}
    for (name, n), (dtype, total) in itertools.product(lines, totals.items()):
        if name in (options.only or [name]):
            counts, worst = trial(name, n, dtype, options.count, options.seed, name in FAMILIES)
            errors = ", ".join(f"{key} {error:.0e}" for key, error in worst.items())
            print(f"{dtype.__name__} {name:16}{n:4} {dict(counts)}; worst {errors}", flush=True)
            total.update(counts, problems=options.count)
    for dtype, total in totals.items():
        print(f"{dtype.__name__}: {total['SUCCESS'] / total['problems']:.2%} solved; {dict(total)}")


if __name__ == "__main__":
    main()
