"""Games with dynamics. Any local equilibrium is right, so each answer is judged where it stands."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np

from .. import scenes
from .family import Family, Instance, Route, independently, probe, rounded


def draw(rng, dtype, scene):
    x0, wish = (rounded(x, dtype) for x in scene.draw(rng))
    truth = cache(lambda value: scenes.truth_near(scene, x0, wish, np.frombuffer(value)))

    def gradient_at(value):
        slopes = truth(value.tobytes()).slopes
        return (
            None if slopes is None else dict(wish=(probe(len(slopes)) @ slopes).reshape(wish.shape))
        )

    error = lambda value: truth(value.tobytes()).error
    # The multipliers help to judge an answer, but have no weight in the gradient.
    rows = scene.horizon * len(scene.ineq(jnp.asarray(x0), None, 0, wish))
    steps = scene.players * scene.horizon
    units = np.repeat([1, np.inf], [6 * steps, 4 * steps + rows])
    return Instance(dict(x0=x0, wish=wish), units=units, other_error=error, gradient_at=gradient_at)


def by_hand(scene):
    read = lambda value: jnp.concatenate([x.ravel() for x in (*value.z, value.eq, value.ineq)])
    return Route(lambda data: scenes.by_hand(scene, data["x0"], data["wish"]), read, ("wish",))


def built(scene):
    read = lambda plan: jnp.concatenate([x.ravel() for x in plan])
    return Route(lambda data: scenes.game(scene, data["x0"], data["wish"]), read, ("wish",))


GROUPS = {
    "constrained game": (by_hand, {"pucks": scenes.pucks(), "three robots": scenes.robots(3, 12)}),
    "trajectory game": (
        built,
        {
            "lane change": scenes.lane_change(10),
            "race": scenes.race(2, 12),
            "crossing": scenes.crossing(),
        },
    ),
}
FAMILIES = [
    Family(group, name, independently(partial(draw, scene=scene)), route(scene))
    for group, (route, chosen) in GROUPS.items()
    for name, scene in chosen.items()
]
