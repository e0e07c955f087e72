"""Derivatives of the solution, against differences and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import flexjax as fx

from ..helpers import both_dtypes, close, monotone_matrix

RNG = np.random.default_rng(3)
M, Q, WEIGHTS = (monotone_matrix(RNG, 4, 1.0), np.array([-3, 2, -0.4, 0.1]), RNG.random(4))
THETA = np.array([1.0, 0.6])
PROXES = {
    "free": lambda p: None,
    "box": lambda p: fx.prox.Box(-1, p),
    "simplex": lambda p: fx.prox.Simplex(4 * p),
    "l1": lambda p: fx.prox.L1(p),
    "ball": lambda p: fx.prox.Ball(p),
}
SOLVERS = {
    "default": None,
    "EG": fx.EG(),
    "Anderson": fx.ProxFLEX(fx.Anderson(2), backtracks=1),
    "FLEX": fx.FLEX(fx.Broyden(), backtracks=1),
    "Tseng": fx.Tseng(),
    "GRAAL": fx.GRAAL(),
    "aGRAAL": fx.AdaptiveGRAAL(),
    "EGAA": fx.EGAA(),
}


def make_loss(prox, solver, adjoint):
    """θ[0] is closed over by F, and θ[1] is the prox's parameter."""

    def loss(theta):
        F = lambda z: M @ z + 0.3 * jnp.tanh(z) + theta[0] * Q
        problem = fx.Problem(F, PROXES[prox](theta[1]))
        options = dict(atol=1e-13, max_steps=400, adjoint=adjoint)
        return WEIGHTS @ jnp.sin(fx.solve(problem, np.zeros(4), SOLVERS[solver], **options).value)

    return loss


def differences(f, x, h=1e-5):
    return np.stack([(f(x + h * e) - f(x - h * e)) / (2 * h) for e in np.eye(len(x))])


GRID = [
    ("free", "FLEX"),
    ("box", "default"),
    ("box", "EGAA"),
    ("simplex", "Anderson"),
    ("simplex", "aGRAAL"),
    ("l1", "EG"),
    ("l1", "GRAAL"),
    ("ball", "Tseng"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prox", "solver"), GRID[:4] + [pytest.param(*row, marks=pytest.mark.slow) for row in GRID[4:]]
)
def test_both_adjoints_against_differences(prox, solver):
    loss = make_loss(prox, solver, fx.Implicit())

    @jax.jit
    def orders(theta):
        def slope(theta):
            value, gradient = jax.value_and_grad(loss)(theta)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(theta)
        return value, gradient, hessian

    _, gradient, hessian = orders(THETA)
    assert np.abs(gradient[0]) > 1e-3
    close(gradient, differences(lambda t: orders(t)[0], THETA), 1e-6)
    close(hessian, differences(lambda t: orders(t)[1], THETA), 1e-6)
    close(jax.jit(jax.grad(make_loss(prox, solver, fx.Unrolled())))(THETA), gradient, 1e-5)


def root(t, z0=0.0, **options):
    return fx.solve(fx.Problem(lambda z, t: z**3 + z - t, args=(t,)), z0, **options).value


def in_scan(f):
    return lambda t: jax.lax.scan(lambda c, _: (c + f(t) / 2, None), 0.0, length=2)[0]


def in_vmap(f):
    return lambda t: jax.vmap(f)(jnp.stack([t, 3 * t]))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        (lambda f: lambda t: jax.jvp(f, (t,), (1.0,))[1], 1 / 4),
        (lambda f: in_vmap(jax.jacrev(jax.jit(f))), 1 / 4),
        (lambda f: jax.grad(in_scan(in_vmap(f))), 1 / 4),
        (lambda f: jax.hessian(in_vmap(f)), -3 / 32),
        (lambda f: in_scan(jax.grad(jax.grad(f))), -3 / 32),
        (lambda f: jax.jacrev(jax.jacfwd(f)), -3 / 32),
    ],
)
@pytest.mark.parametrize(
    "options",
    [{}, dict(adjoint=fx.Unrolled(), solver=fx.EG(step_size=0.1), max_steps=150)],
    ids=["implicit", "unrolled"],
)
def test_every_transformation_on_a_cubic(transform, expected, options):
    close(jax.jit(transform(lambda t: root(t, **options)))(2.0), expected, 1e-6)


@pytest.mark.slow
@both_dtypes
def test_matrix_free_second_derivative(dtype):
    f = lambda t: root(t, adjoint=fx.Implicit(matrix_free=True))
    close(
        jax.jit(jax.hessian(in_vmap(f)))(dtype(2)), -3 / 32, 1e-7 if dtype == np.float64 else 1e-4
    )


@pytest.mark.slow
def test_the_start_has_no_derivative():
    assert jax.grad(lambda z0: root(2.0, z0))(0.5) == 0

    def warm_started(t):
        advance = lambda z, scale: (root(scale * t, z), None)
        return jax.lax.scan(advance, 0.0, np.array([3.0, 1.0, 1.0]))[0]

    close(jax.grad(warm_started)(2.0), 1 / 4)


@pytest.mark.slow
def test_an_equinox_module_as_the_operator():
    class Shifted(eqx.Module):
        layer: eqx.nn.Linear

        def __call__(self, z):
            return 3 * z - self.layer(z)

    model = Shifted(eqx.nn.Linear(3, 3, key=jax.random.key(0)))
    solved = lambda model: fx.solve(fx.Problem(model), np.zeros(3)).value.sum()
    exact = lambda m: jnp.linalg.solve(3 * np.eye(3) - m.layer.weight, m.layer.bias).sum()
    close(eqx.filter_grad(solved)(model), eqx.filter_grad(exact)(model))


@pytest.mark.slow
def test_game_values_and_one_player_losses():
    def value_and_play(A):
        x, y = fx.solve(fx.problems.matrix_game(A)).value
        return x @ A @ y, x, y

    A = RNG.standard_normal((6, 5, 5))
    A[3:, 4] = A[3:, 0]  # a repeated row: x is not unique, the value and y are
    run = jax.vmap(value_and_play)

    @jax.jit
    def results(A):
        (value, x, y), pull = jax.vjp(run, A)
        of_value = pull((jnp.ones_like(value), 0 * x, 0 * y))[0]
        return x, y, of_value, pull((0 * value, 0 * x, jnp.cos(y)))[0]

    x, y, of_value, of_y = results(A)
    close(of_value[:3], x[:3, :, None] * y[:3, None, :])
    dA = RNG.standard_normal(A.shape)
    dA[3:, 4] = dA[3:, 0]
    close((of_value * dA).sum((1, 2)), np.einsum("bi,bij,bj->b", x, dA, y))
    moved = lambda h: np.sin(results(A + h * dA)[1]).sum(1)
    close((of_y * dA).sum((1, 2)), (moved(1e-6) - moved(-1e-6)) / 2e-6, 1e-6)


@pytest.mark.slow
@both_dtypes
def test_logit_gradients_from_cold_to_hot(dtype):
    """For A = [[a, 0], [0, 1]], against the implicit function theorem on the logits."""

    def play(a, t):
        A = jnp.diag(jnp.stack([a, jnp.ones_like(a)]))
        return fx.solve(fx.problems.matrix_game(A, temperature=t)).value

    first = lambda a, t: (play(a, t)[0][0], play(a, t))
    run = jax.jit(jax.grad(first, (0, 1), has_aux=True))
    for t in np.logspace(-3, 3, 7):
        (da, dt), (x, y) = run(dtype(2), dtype(t))
        p, q = float(x[0]), float(y[0])
        J = [[t / (p * (1 - p)), 3], [-3, t / (q * (1 - q))]]
        close(
            np.array([da, dt]),
            -np.linalg.solve(J, [[q, np.log(p / (1 - p))], [-p, np.log(q / (1 - q))]])[0],
            1e-7 if dtype == np.float64 else 1e-4,
        )


@pytest.mark.slow
def test_a_prox_that_calls_solve():
    def outer(t):
        def prox(v, step):  # of g = t z²/2
            return fx.solve(
                fx.Problem(lambda z: z - v + step * t * z), v, fx.EG(step_size=0.3), atol=1e-14
            ).value

        return fx.solve(fx.Problem(lambda z: z - 3, prox), 0.0, fx.EG(step_size=0.5)).value

    close(jax.jit(jax.jacfwd(outer))(2.0), -3 / 9)
    close(jax.jit(jax.grad(outer))(2.0), -3 / 9)


@pytest.mark.slow
def test_an_operator_with_only_a_reverse_derivative():
    @jax.custom_vjp
    def cube(z):
        return z**3

    cube.defvjp(lambda z: (z**3, z), lambda z, ct: (3 * z**2 * ct,))
    solve = lambda t: fx.solve(fx.Problem(lambda z: cube(z) + z - cube(t)), 0.0).value
    close(jax.value_and_grad(solve)(2 ** (1 / 3)), (1.0, 3 * 2 ** (2 / 3) / 4))


@pytest.mark.parametrize(("choice", "slope"), [("estimate", 1), ("zero", 0), ("nan", np.nan)])
def test_the_derivative_of_a_member_that_failed(choice, slope):
    """The first member starts at its answer, and the others have no steps to reach theirs."""

    def loss(t, weight):
        options = dict(max_steps=0, adjoint=fx.Implicit(if_failed=choice))
        return weight * fx.solve(fx.Problem(lambda z: z - t), 1.0, fx.EG(), **options).value

    slopes = jax.vmap(jax.grad(loss))(np.array([1.0, 2, 2]), np.array([1.0, 1, 0]))
    np.testing.assert_allclose(slopes, [1, slope, 0])
    with pytest.raises(ValueError, match="`if_failed` must be"):
        fx.Implicit(if_failed="ignore")
