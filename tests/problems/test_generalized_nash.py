"""The classic small games, from their published formulas and solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx
from flexjax.problems import generalized_nash
from flexjax.prox import Box, NonNegative

from ..helpers import close, f32, solved


@pytest.mark.slow
def test_facchinei_and_kanzows_a8():
    losses = [lambda z: -z[0], lambda z: (z[1] - 0.5) ** 2, lambda z: (z[2] - 1.5 * z[0]) ** 2]
    own = lambda z: [z[0] + z[1] - 1, z[2] - z[0] - z[1]]
    prox = NonNegative(), NonNegative(), Box(0, 2)
    game = lambda start: generalized_nash(losses, tuple(start), prox, ineq=[own, own, None])
    solution = jax.vmap(lambda start: fx.solve(game(start)))(f32([[0] * 3, [1] * 3, [10] * 3]))
    x, y, w = solution.value.z
    assert solution.success.all() and np.all((x > 0.5 - 1e-6) & (x < 2 / 3 + 1e-6))
    close((y, w), (1 - x, 1.5 * x), 1e-5)
    assert solution.value.ineq[2] is None and solution.value.shared_ineq is None


@pytest.mark.slow
def test_facchinei_and_kanzows_a1():
    """Users share a switch. The first has only a box, and the others keep the total below 1."""
    losses = lambda x: -x / x.sum() * (1 - x.sum())
    box = Box(f32([0.3] + [0.01] * 9), f32([0.5] + [np.inf] * 9))
    game = generalized_nash(
        losses, np.full(10, 0.1, f32), box, ineq=[None] + [lambda x: x.sum() - 1] * 9
    )
    close(solved(game).z, [0.3] + [0.06943641] * 9, 1e-5)


@pytest.mark.slow
def test_the_river_basin_and_its_derivative_in_args():
    a, b = f32([0.10, 0.12, 0.15]), f32([0.01, 0.05, 0.01])
    emissions = f32([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])

    def first_station(limit):
        losses, limits = (
            lambda x, _: x * (a + b * x - 3 + 0.01 * x.sum()),
            lambda x, c: emissions @ x - c,
        )
        game = generalized_nash(losses, 0 * a, NonNegative(), shared_ineq=limits, args=(limit,))
        value = fx.solve(game).value
        return emissions[0] @ value.z, value

    slope, value = jax.grad(first_station, has_aux=True)(f32(100))
    close(
        (value.z, value.shared_ineq, slope), [21.144796, 16.027853, 2.725963, 0.57436, 0, 1], 1e-5
    )


@pytest.mark.slow
def test_harkers_game():
    """The equilibria are (5, 9), and (t, 15 − t) for t from 9 to 10."""
    losses = [
        lambda z: z[0] ** 2 + 8 / 3 * z[0] * z[1] - 34 * z[0],
        lambda z: z[1] ** 2 + 5 / 4 * z[0] * z[1] - 24.25 * z[1],
    ]
    budget, start = lambda z: z[0] + z[1] - 15, (f32(0), f32(0))
    close(solved(generalized_nash(losses, start, Box(0, 10), shared_ineq=budget)).z, [5, 9], 1e-5)
    game = generalized_nash(losses, start, Box(0, 10), ineq=[budget, budget])
    on_the_line = game.start._replace(z=(f32(9.5), f32(5.5)), ineq=(f32(1 / 3), f32(1.375)))
    close(solved(game, on_the_line).z, [9.5, 5.5], 1e-5)
    close(fx.measures.regret(game, on_the_line), [0, 0], 1e-4)


@pytest.mark.slow
def test_rosens_game():
    """Its normalised equilibrium is (1, 0). An equation that only the second must keep moves it."""
    losses = [lambda z: z[0] ** 2 / 2 - z[0] * z[1], lambda z: z[1] ** 2 + z[0] * z[1]]
    enough, start = lambda z: 1 - z[0] - z[1], [0.0, 0.0]
    close(solved(generalized_nash(losses, start, NonNegative(), shared_ineq=enough)).z, [1, 0])
    value = solved(generalized_nash(losses, start, NonNegative(), eq=[None, enough]))
    close((value.z, value.eq[1]), [0.5, 0.5, 1.5])


def test_bad_input_names_the_argument():
    losses = lambda z: z**2
    with pytest.raises(ValueError, match="each of the 2 players.*`shared_ineq`"):
        generalized_nash(losses, np.zeros(2), ineq=jnp.sum)
    with pytest.raises(TypeError, match="`eq` must be a function"):
        generalized_nash(losses, np.zeros(2), eq=[None, 1.0])
    with pytest.raises(TypeError, match="`shared_eq` must be a function"):
        generalized_nash(losses, np.zeros(2), shared_eq=[jnp.sum])
