"""The count of steps, with their history and progress bar if the user asked for them."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._flat.candidate import residual_norm
from ...._flat.options import Options, show_progress
from ...._util.arrays import Count, Vector
from ..bounds import Active, BoundedModel


class Log(eqx.Module):
    steps: Count
    history: Float[Array, "max_steps 5"] | None
    options: Options = eqx.field(static=True)

    def after_step(self, model: BoundedModel, z: Vector, active: Active) -> "Log":
        """An interior point has no exact zeros, so its residual is taken on its active set."""
        steps, history = self.steps + 1, self.history
        if self.options.history or self.options.progress:
            at = model.candidate(model.projected(model.snapped(z, active)))
            residual = residual_norm(model.problem.over_scaling(at.error))
            if history is not None:
                known = jnp.stack([residual, steps.astype(z.dtype) + 1, 0 * z[0]])
                history = history.at[self.steps, jnp.array([0, 3, 4])].set(known)
            if self.options.progress:
                show_progress(steps, self.options.max_steps, residual, done=False)
        return Log(steps, history, self.options)


def empty_log(options: Options) -> Log:
    blank = jnp.nan if options.padding is None else options.padding
    history = jnp.full((options.max_steps, 5), blank, jnp.float64) if options.history else None
    return Log(jnp.int32(0), history, options)
