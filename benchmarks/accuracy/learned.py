"""Problems that the default solves without a factor: networks, regressions and images."""

import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np

import flexjax as fx

from .family import Family, Instance, Route, by_precision, independently, probe, rounded
from .flat_directions import draw_mean, read_mean, state_mean

UNITS, SIDE = 64, 12
_EVERY_DIGIT = dict(tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-14, tol_ktratio=1e-12)


def draw_network(radius, size, rng, dtype):
    """Above a radius of 0.95 the weights are symmetric, and contract as slowly as that says."""
    W = rng.standard_normal((UNITS, UNITS))
    W = W + W.T if radius > 0.95 else W
    W = rounded(radius * W / np.linalg.norm(W, 2), dtype)
    while True:
        z = np.tanh(size * rng.standard_normal(UNITS))
        x, slopes = np.arctanh(z) - W @ z, 1 - z**2
        gradient = slopes * np.linalg.solve(np.eye(UNITS) - W.T * slopes, probe(UNITS))
        yield Instance(dict(W=W, x=x, z0=np.zeros(UNITS)), z, dict(x=gradient))


def state_network(data, narrow=None):
    cast = lambda x: x if narrow is None else x.astype(narrow)
    return fx.problems.fixed_point(lambda z: jnp.tanh(cast(data["W"]) @ cast(z) + cast(data["x"])))


def draw_ridge(rng, dtype, size):
    """The start solves another minibatch, so it is wrong where this one hardly looks."""
    weight = rounded(10 ** rng.uniform(-4, 0), dtype)
    (A, other), (b, more) = (rounded(rng.normal(size=s), dtype) for s in ((2, 20, size), (2, 20)))
    fit = lambda A: A.T @ np.linalg.inv(A @ A.T + 20 * weight * np.eye(20))
    w, data = fit(A) @ b, dict(A=A, b=b, weight=weight, z0=fit(other) @ more)
    unit = abs(w).max()
    return Instance(data, w, dict(b=probe(size) @ fit(A) / unit), unit)


def state_ridge(data):
    misfit = lambda w: jnp.mean((data["A"] @ w - data["b"]) ** 2)
    return fx.problems.composite(lambda w: (misfit(w) + data["weight"] * w @ w) / 2)


def differences(x, xp=jnp):
    down, right = xp.diff(x, axis=0, append=x[-1:]), xp.diff(x, axis=1, append=x[:, -1:])
    return xp.stack([down, right])


def denoising(image, weight):
    """Total variation as a saddle point. The maximiser's answer is not unique."""
    f = lambda x, y: jnp.sum((x - image) ** 2) / 2 + weight * jnp.sum(y * differences(x))
    problem = fx.problems.minimax(f, None, fx.prox.Ball(axis=0))
    return fx.Problem(
        problem.F, problem.prox, start=(image, jnp.zeros((2, *image.shape), image.dtype))
    )


def noisy_image(rng, side):
    rows, columns = np.mgrid[:side, :side] / side
    disc = np.hypot(rows - rng.uniform(0.3, 0.7), columns - rng.uniform(0.3, 0.7)) < 0.25
    return disc + 0.5 * (rows > rng.uniform(0.2, 0.8)) + 0.1 * rng.standard_normal((side, side))


def denoised_by_clarabel(image, weight, **tolerances):
    import cvxpy as cp

    x, (m, n) = cp.Variable(image.shape), image.shape
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, n))])
    right = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((m, 1))])
    lengths = cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(right, "C")]), axis=0)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - image) / 2 + weight * cp.sum(lengths)))
    with warnings.catch_warnings():  # It warns where rounding stops it short of a tolerance.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        model.solve(cp.CLARABEL, **dict(tol_gap_abs=1e-9, tol_gap_rel=1e-10) | tolerances)
    return x.value.ravel()


def draw_image(rng, dtype):
    image, weight = rounded(noisy_image(rng, SIDE), dtype), rounded(rng.uniform(0.05, 0.2), dtype)
    denoised = partial(denoised_by_clarabel, image, **by_precision(dtype, {}, _EVERY_DIGIT))
    below, x, above = (denoised(weight + h) for h in (-2e-4, 0, 2e-4))
    left, right = (probe(x.size) @ step / 2e-4 for step in (x - below, above - x))
    slope, size = (left + right) / 2, max(abs(left), 0.3)
    is_known = abs(left - right) < 2e-3 * size
    if dtype == np.float64:
        # A difference can judge five digits only if a shorter one has the same digits.
        shorter = probe(x.size) @ (denoised(weight + 5e-5) - denoised(weight - 5e-5)) / 1e-4
        is_known &= abs(slope - shorter) < 5e-6 * size
    gradient = dict(weight=slope) if is_known else None
    return Instance(dict(image=image, weight=weight), x, gradient)


def _family(name, draw, *route, **options):
    return Family("learned", name, draw, Route(*route, **options))


_network = lambda *given: lambda rng, dtype: draw_network(*given, rng, dtype)
_OF_NETWORKS = state_network, jnp.ravel, ("x",), ("W",)
_state_image = lambda data: denoising(data["image"], data["weight"])
FAMILIES = [
    _family("a network", _network(0.9, 1), *_OF_NETWORKS),
    _family("a network that contracts slowly", _network(0.99, 0.05), *_OF_NETWORKS),
    _family(
        "a mean, 1,000", independently(draw_mean, 1000, 1e-6), state_mean, read_mean, ("weight",)
    ),
    _family(
        "ridge from a warm start", independently(draw_ridge, 300), state_ridge, jnp.ravel, ("b",)
    ),
    _family(
        "total variation",
        independently(draw_image),
        _state_image,
        lambda z: z[0].ravel(),
        ("weight",),
    ),
]
