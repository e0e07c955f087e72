"""A thousand games in one `vmap`, and a nonlinear market, each with its certificate."""

import time

import jax
import jax.numpy as jnp

import flexjax as fx

jax.config.update("jax_enable_x64", True)


@jax.jit
@jax.vmap
def solve_games(A):
    solution = fx.solve(fx.problems.matrix_game(A))
    return solution, fx.measures.duality_gap(A, *solution.value)


games = jax.random.normal(jax.random.key(0), (1024, 10, 10))
jax.block_until_ready(solve_games(games))  # the first call compiles
start = time.perf_counter()
solution, gaps = jax.block_until_ready(solve_games(games))
elapsed = time.perf_counter() - start
print(f"{solution.success.sum()} of 1024 zero-sum games solved in {1e3 * elapsed:.0f} ms")
print(f"  largest residual {solution.residual.max():.1e}, duality gap {gaps.max():.1e}")


# Five firms choose their outputs (Murphy, Sherali and Soyster 1982).
def marginal_loss(q, unit_cost, elasticity):
    price = (5000 / q.sum()) ** (1 / 1.1)
    return unit_cost + (q / 5) ** (1 / elasticity) - price + q * price / (1.1 * q.sum())


firms = [10.0, 8.0, 6.0, 4.0, 2.0], [1.2, 1.1, 1.0, 0.9, 0.8]
market = fx.solve(fx.Problem(marginal_loss, fx.prox.NonNegative(), args=firms), jnp.full(5, 10.0))
print(f"Market outputs {market.value.round(4)}")
print(f"  residual {market.residual:.1e} after {market.steps} steps. {market.message}")
