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
    "accuracy_suite",
    "general",
}


@pytest.fixture(autouse=True, scope="module")
def compile_per_module(request):
    is_quick = request.path.stem.removeprefix("test_") not in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", is_quick)
    yield
    jax.clear_caches()


@pytest.fixture
def accelerator_schedule(monkeypatch):
    """Make the CPU take the branch that GPUs and TPUs take."""
    taken = []

    def choose(*args, default, **_):
        taken.append(True)
        return default(*args)

    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", choose)
    yield
    assert taken
    jax.clear_caches()
