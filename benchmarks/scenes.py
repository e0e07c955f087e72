"""Games among vehicles that must not collide, and the truth about a plan, found without flexjax.

Each scene is a few functions of one step. `wish` holds what the players want, and is the data in
which gradients are taken.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree
from scipy.linalg import null_space
from scipy.sparse.linalg import splu

import flexjax as fx

INF = np.inf


@dataclass(frozen=True, eq=False)  # A scene is a key of caches, and its bounds may be arrays.
class Scene:
    players: int
    horizon: int
    dynamics: Callable  # (x, u, wish) of one player to their next state
    costs: Callable  # (x, u, t, wish) of all players to each one's cost
    ineq: Callable  # likewise, to what must not be positive
    states: tuple  # the lower and the upper bounds
    controls: tuple
    draw: Callable  # from a generator to x0 and the wish


def xp(x):
    """NumPy for an array of CasADi's symbols, so that Ipopt gets the same model."""
    return np if x.dtype == object else jnp


def too_near(x, distance):
    i, j = np.triu_indices(len(x), 1)
    return distance**2 - ((x[i, :2] - x[j, :2]) ** 2).sum(1)


def point_mass(step):
    """The state is a position and a velocity in the plane, and the control an acceleration."""
    return lambda x, u, _: xp(x).concatenate(
        [x[:2] + step * (x[2:] + step / 2 * u), x[2:] + step * u]
    )


def steered(step, turn_rate):
    """The state is (east, north, speed, heading), and the control an acceleration and a turn."""

    def dynamics(x, u, _):
        velocity = x[2:3] * xp(x).cos(x[3:]), x[2:3] * xp(x).sin(x[3:])
        return x + step * xp(x).concatenate([*velocity, u[:1], turn_rate(x[2:3], u[1:])])

    return dynamics


@cache
def robots(players, horizon=20, leans=True):
    """Unicycles cross a circle. Each has a goal, and leans towards or away from its neighbour."""

    def costs(x, u, t, wish):
        at, goal, lean = x[:, :2], wish[:, :2], wish[:, 2]
        own = 0.2 * ((at - goal) ** 2).sum(1) + 0.5 * (u**2).sum(1) + 0.1 * x[:, 2] ** 2
        return own + lean * ((at - xp(x).roll(at, 1, 0)) ** 2).sum(1)

    def draw(rng):
        angle = 2 * np.pi * (np.arange(players) + rng.uniform(-0.25, 0.25, players)) / players
        out, speed = np.c_[np.cos(angle), np.sin(angle)], rng.uniform(0.8, 1.4, players)
        x0 = np.c_[rng.uniform(2.5, 3.5, (players, 1)) * out, speed, angle + np.pi]
        lean = rng.uniform(-0.03, 0.1, players) * leans
        return x0, np.c_[rng.normal(-3 * out, 0.3), lean]

    dynamics, apart = steered(0.25, lambda _, turn: turn), lambda x, *_: too_near(x, 1)
    return Scene(players, horizon, dynamics, costs, apart, (-INF, INF), (-2, 2), draw)


@cache
def pucks():
    """Two point masses cross at right angles, from rest."""

    def draw(rng):
        x0 = np.c_[-2 * np.eye(2) + rng.normal(0, 0.1, (2, 2)), np.zeros((2, 2))]
        return x0, 2 * np.eye(2) + rng.normal(0, 0.1, (2, 2))

    costs = lambda x, u, t, goals: ((x[:, :2] - goals) ** 2).sum(1) + 0.1 * (u**2).sum(1)
    free = -INF, INF
    return Scene(2, 10, point_mass(0.3), costs, lambda x, *_: too_near(x, 1), free, free, draw)


@cache
def lane_change(horizon):
    """Two cars want one lane. It restates the benchmark of MixedComplementarityProblems.jl."""

    def costs(x, u, t, wish):
        lane, speed = (x[:, 0] - wish[:, 0]) ** 2, x[:, 2] ** 2 + (x[:, 3] - wish[:, 1]) ** 2
        return (lane + speed / 2 + 0.1 * (u**2).sum(1)) / horizon

    def draw(rng):
        at = np.array([[1, 5], [3, 10]]) + rng.uniform(-1, 1, (2, 2)) * [0.3, 3]
        x0 = np.c_[at, [0, 0], [1, 1.75]]
        return (
            (x0, np.tile([1.0, 2], (2, 1))) if np.linalg.norm(at[0] - at[1]) >= 2.2 else draw(rng)
        )

    road, apart = ((0, 0, -10, 0), (4, 50, 10, 10)), lambda x, *_: too_near(x, 2)
    return Scene(2, horizon, point_mass(0.1), costs, apart, road, (-5, 3), draw)


@cache
def race(players, horizon=20):
    """Bicycle models on a bend of radius 40 m. The faster cars start behind. All want to lead."""
    radius = lambda x: jnp.hypot(x[:, 0], x[:, 1]) - 40

    def costs(x, u, t, speeds):
        ahead = 40 * jnp.arctan2(x[:, 1], x[:, 0])
        lead = ahead - 0.5 * (ahead.sum() - ahead) / (players - 1)
        effort = 0.1 * u[:, 0] ** 2 + 10 * u[:, 1] ** 2
        return effort + 0.2 * (x[:, 2] - speeds) ** 2 + 0.05 * radius(x) ** 2 - 0.1 * lead

    def draw(rng):
        angle = (6 * np.arange(players) + rng.uniform(-1, 1, players)) / 40
        speed = 14 - 1.5 * np.arange(players) + rng.uniform(-1, 1, players)
        at = rng.uniform(38, 42, (players, 1)) * np.c_[np.cos(angle), np.sin(angle)]
        return np.c_[at, speed, angle + np.pi / 2], speed + 2

    dynamics = steered(0.2, lambda speed, wheel: speed * xp(wheel).tan(wheel) / 2.7)
    ineq = lambda x, *_: jnp.concatenate([too_near(x, 3), radius(x) - 4, -4 - radius(x)])
    states = (-INF, -INF, 0, -INF), (INF, INF, 25, INF)
    return Scene(players, horizon, dynamics, costs, ineq, states, ((-5, -0.5), (3, 0.5)), draw)


@cache
def crossing(horizon=14):
    """Three cars in their lanes, at the speed they want. So no cost has a slope at the start."""
    headings = np.array([0, np.pi / 2, np.pi])
    ahead = np.c_[np.cos(headings), np.sin(headings)]
    right = np.float32(ahead[:, ::-1] * [1, -1])

    def costs(x, u, t, speeds):
        off_lane = (x[:, :2] * right.astype(x.dtype)).sum(1) - 2
        effort = 0.3 * u[:, 0] ** 2 + 30 * u[:, 1] ** 2
        return 4 * off_lane**2 + 0.3 * (x[:, 2] - speeds) ** 2 + effort

    def draw(rng):
        speeds = rng.uniform(7.5, 8.5, 3)
        return np.c_[2 * right - rng.uniform(16, 27, (3, 1)) * ahead, speeds, headings], speeds

    dynamics = steered(0.25, lambda speed, wheel: speed * xp(wheel).tan(wheel) / 2.7)
    apart, controls = lambda x, *_: too_near(x, 3), ((-5, -0.5), (3, 0.5))
    return Scene(3, horizon, dynamics, costs, apart, (-INF, INF), controls, draw)


def whole_plan(scene, x0, wish):
    """The losses, the defects of the dynamics and the inequalities, as functions of (x, u)."""
    times, over = np.arange(scene.horizon), lambda f: jax.vmap(f, (1, 1, 0, None))
    move = jax.vmap(jax.vmap(lambda x, u: scene.dynamics(x, u, wish)))
    return (
        lambda z: over(scene.costs)(*z, times, wish).sum(0),
        lambda z: z[0] - move(jnp.concatenate([x0[:, None], z[0][:, :-1]], axis=1), z[1]),
        lambda z: over(scene.ineq)(*z, times, wish),
    )


def box(bounds):
    return fx.prox.Box(*map(np.float32, bounds))


def by_hand(scene, x0, wish):
    """The game through `constrained`, from a start that coasts."""
    losses, defects, ineq = whole_plan(scene, x0, wish)
    coast = jax.vmap(lambda x: scene.dynamics(x, jnp.zeros(2, x.dtype), wish))
    x = jax.lax.scan(lambda x, _: (coast(x),) * 2, x0, length=scene.horizon)[1].swapaxes(0, 1)
    boxes = box(scene.states), box(scene.controls)
    start = x, jnp.zeros((*x.shape[:2], 2), x.dtype)
    return fx.problems.constrained(fx.problems.nash(losses, boxes), start, eq=defects, ineq=ineq)


def game(scene, x0, wish):
    """The same through `trajectory_game`."""
    u0 = jnp.zeros((scene.players, scene.horizon, 2), x0.dtype)
    boxes = dict(state_prox=box(scene.states), control_prox=box(scene.controls))
    functions = scene.dynamics, scene.costs
    return fx.problems.trajectory_game(*functions, x0, u0, ineq=scene.ineq, args=(wish,), **boxes)


@cache
def _conditions(scene):
    """The optimality conditions on (x, u, eq, ineq) end to end, with their Jacobians."""
    x0, wish = scene.draw(np.random.default_rng(0))
    x, u = (jnp.zeros((scene.players, scene.horizon, n)) for n in (x0.shape[1], 2))
    shapes = x, u, x, jnp.zeros(jax.eval_shape(whole_plan(scene, x0, wish)[2], (x, u)).shape)
    unravel = ravel_pytree(shapes)[1]

    def F(v, x0, wish):
        x, u, *multipliers = unravel(v)
        losses, *rows = whole_plan(scene, x0, wish)
        shared = lambda z: sum(jnp.vdot(y, f(z)) for y, f in zip(multipliers, rows, strict=True))
        each = jax.jacrev(lambda z: losses(z) + shared(z))((x, u))
        own = [jnp.einsum("ii...->i...", slopes) for slopes in each]
        return ravel_pytree((own, [-f((x, u)) for f in rows]))[0]

    fill = lambda *values: np.concatenate(
        [np.broadcast_to(c, x.shape).ravel() for c, x in zip(values, shapes, strict=True)]
    )
    lower = fill(scene.states[0], scene.controls[0], -INF, 0)
    upper = fill(scene.states[1], scene.controls[1], INF, INF)
    owner = np.arange(scene.players)[:, None, None]
    parts = jax.jit(lambda *a: (F(*a), *jax.jacfwd(F, (0, 2))(*a)))
    return parts, lower, upper, fill(owner, owner, -1, -1)


class Truth(NamedTuple):
    distance: float  # to the point that meets the first-order conditions, entry by entry
    curvature: float  # the least of any player
    slopes: np.ndarray | None  # of the states and controls in the wish, if they are stable

    @property
    def error(self):
        return self.distance if self.curvature > -1e-6 else INF


def snapped(scene, x0, wish, v):
    """An interior point's plan with its active bounds met exactly, as `truth_near` expects."""
    with jax.enable_x64():
        parts, lower, upper, _ = _conditions(scene)
        pushed = v - np.asarray(parts(v, np.float64(x0), np.float64(wish))[0])
    return np.where(pushed <= lower, lower, np.where(pushed >= upper, upper, v))


def truth_near(scene, x0, wish, v):
    """Newton's method in float64, on the constraints that the flat plan v has active."""
    # The truth must not come from the accelerator that it judges.
    with jax.enable_x64(), jax.default_device(jax.devices("cpu")[0]):
        parts, lower, upper, owners = _conditions(scene)
        at = lambda v: map(np.asarray, parts(v, np.float64(x0), np.float64(wish)))
        start = v = np.float64(v)
        free = (v > lower + 1e-7 * (lower != 0)) & (v < upper - 1e-7 * (upper != 0))
        for _ in range(3):
            F, J, in_wish = at(v)
            factor = splu(sp.csc_array(J[free][:, free] + 1e-12 * np.eye(free.sum())))
            v = v.copy()
            v[free] -= factor.solve(F[free])
    is_own = owners >= 0
    broken = np.abs(np.clip(F, v - upper, v - lower)).max()
    curvatures = [INF]
    for player in range(scene.players):
        own = free & (owners == player)
        moves = null_space(J[free & ~is_own][:, own], 1e-9)
        curvatures += list(np.linalg.eigvalsh(moves.T @ J[own][:, own] @ moves))
    slopes = np.zeros((len(v), in_wish[0].size))
    slopes[free] = -factor.solve(in_wish.reshape(len(v), -1)[free])
    margin = np.where(free, np.minimum(v - lower, upper - v), np.abs(F)).min()
    distance = max(np.abs(v - start)[is_own].max(), broken)
    return Truth(distance, min(curvatures), slopes[is_own] if margin > 1e-4 else None)
