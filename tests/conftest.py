import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# These spend their time compiling. The others run on optimised code, whose rounding differs.
UNOPTIMISED = {
    f"test_{x}" for x in ("derivatives", "inputs", "paper", "reference", "solve", "units")
}


@pytest.fixture(autouse=True, scope="module")
def compile_per_module(request):
    jax.config.update("jax_disable_most_optimizations", request.path.stem in UNOPTIMISED)
    yield
    jax.clear_caches()
