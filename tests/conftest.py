import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Most tests spend their time compiling. These run on optimised code, whose rounding differs.
OPTIMISED = {
    "matrix_game",
    "one_kernel",
    "sums",
    "dense",
    "prox",
    "scaling",
    "benchmarks",
    "ledger",
    "default",
}


@pytest.fixture(autouse=True, scope="module")
def compile_per_module(request):
    is_quick = request.path.stem.removeprefix("test_") not in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", is_quick)
    yield
    jax.clear_caches()
