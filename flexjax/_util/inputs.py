"""Turn what users type into arrays, and check it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.experimental import sparse
from jaxtyping import Array, ArrayLike, PyTree


def is_sparse(x: Any) -> bool:
    return isinstance(x, sparse.JAXSparse) or hasattr(x, "tocoo")


def _is_number_list(x: Any) -> bool:
    """Whether `x` is a rectangular, possibly nested list of numbers."""
    if not isinstance(x, list):
        return False
    if not all(isinstance(v, int | float | complex | np.number) for v in jax.tree.leaves(x)):
        return False
    try:
        return np.asarray(x).dtype.kind in "biufc"
    except ValueError:
        return False


@jax.ensure_compile_time_eval()
def _to_bcoo(x: Any) -> Any:
    """Under `jit` a constant stays one, so that its factorisation can be planned."""
    if hasattr(x, "tocoo"):
        return sparse.BCOO.from_scipy_sparse(x)
    if hasattr(x, "row"):
        return sparse.BCOO((x.data, jnp.stack([x.row, x.col], axis=1)), shape=x.shape)
    if isinstance(x, sparse.CSC):
        return _to_bcoo(x.T).T
    if hasattr(x, "indptr"):
        x = sparse.BCSR((x.data, x.indices, x.indptr), shape=x.shape).to_bcoo()
    if x.n_batch or x.n_dense:
        return sparse.bcoo_update_layout(x, n_batch=0, n_dense=0)
    return x


@jax.ensure_compile_time_eval()
def summed(x: Any) -> Any:
    """The same matrix with each entry stored once, so that its data can be read entry by entry.

    Traced indices cannot change in number, so what is left over of them holds zeros.
    """
    is_known = is_concrete(x.indices)
    xp: Any = np if is_known else jnp
    indices = xp.asarray(x.indices).astype(np.promote_types(x.indices.dtype, np.int32))
    shape = xp.asarray([x.shape], indices.dtype)
    is_inside = xp.all((indices < shape) & (indices >= -shape), axis=1)  # The rest is padding.
    wrapped = xp.where(is_inside[:, None], indices % xp.maximum(shape, 1), 0)
    order = xp.flatnonzero(is_inside) if is_known else xp.arange(x.nse)
    order = order[xp.lexsort(wrapped[order].T[::-1])]
    places = wrapped[order]
    is_first = xp.any(xp.diff(places, axis=0, prepend=places[:1] - 1) != 0, axis=1)
    if x.nse == 0 or (is_known and is_first.sum() == x.nse and indices.min() >= 0):
        return x
    groups, data = xp.cumsum(is_first) - 1, jnp.where(is_inside, x.data, jnp.zeros((), x.dtype))
    places = places[is_first] if is_known else jnp.zeros_like(places).at[groups].set(places)
    total = jnp.zeros(len(places), x.dtype).at[groups]
    data = (total.max if x.dtype == bool else total.add)(data[order])
    return sparse.BCOO((data, jnp.asarray(places)), shape=x.shape)


def as_arrays(tree: PyTree) -> PyTree:
    """Convert lists of numbers, data frames and SciPy matrices; leave all else alone."""

    def convert(x: Any) -> Any:
        if hasattr(x, "tocoo"):
            return _to_bcoo(x)
        if _is_number_list(x) or hasattr(x, "to_numpy") or isinstance(x, np.matrix):
            return np.asarray(x)
        return x

    return jax.tree.map(convert, tree, is_leaf=_is_number_list)


def is_float(x: Any) -> bool:
    return eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.floating)


def float_dtype(tree: PyTree) -> np.dtype | None:
    """The widest float type that the arrays in `tree` state, float32 at least."""
    stated = [
        x.dtype for x in jax.tree.leaves(tree) if is_float(x) and not getattr(x, "weak_type", False)
    ]
    if not stated:
        return None
    wide = any(dtype.itemsize > 4 for dtype in stated)
    return default_dtype() if wide else np.dtype(np.float32)


def default_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def cast(x: Any, dtype: Any) -> Array:
    """Cast on the host where possible, so that constants stay checkable under `jit`."""
    if not isinstance(x, jax.Array):
        return np.asarray(x, dtype)  # pyright: ignore[reportReturnType]
    return x if x.dtype == dtype and not x.weak_type else x.astype(dtype)


def cast_floats(tree: PyTree, dtype: Any) -> PyTree:
    """Cast float arrays and Python floats. Integers may be indices or sizes: they stay."""
    convert = lambda x: cast(x, dtype) if is_float(x) or isinstance(x, float) else x
    return jax.tree.map(convert, tree)


def real_array(x: Any, name: str, ndim: int | None = None, *, empty: bool = False) -> Any:
    """A real array of float32 at least, dense or a `summed` BCOO, or an error naming `name`."""
    if hasattr(x, "tocoo") and x.dtype.kind in "iu":  # JAX may cut integers to 32 bits.
        x = x.tocoo(copy=True)
        x.data = x.data.astype(float)
    if is_sparse(x):
        x = _to_bcoo(x)
    elif any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(x)):
        x = jnp.asarray(x)
    elif not isinstance(x, jax.Array):
        try:
            x = np.asarray(x)
        except ValueError as error:
            raise ValueError(f"`{name}` is ragged: give its rows one length.") from error
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` is complex: split it into real and imaginary parts.")
    if not (is_float(x) or x.dtype.kind in "biuf" or x.dtype == jnp.bfloat16):
        raise TypeError(f"`{name}` must hold real numbers, not {x.dtype}.")
    if ndim is not None and x.ndim != ndim:
        raise ValueError(
            f"`{name}` must have {ndim} dimension(s), but has shape {x.shape}. "
            "Use `jax.vmap` for a batch."
        )
    if 0 in x.shape and not empty:
        raise ValueError(f"`{name}` is empty (shape {x.shape}): give it an entry.")
    dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else default_dtype()
    return _converted(x, dtype if dtype.itemsize >= 4 else np.dtype(np.float32))


@jax.ensure_compile_time_eval()
def _converted(x: Any, dtype: np.dtype) -> Any:
    """The indices of a sparse matrix must stay known under `jit`."""
    if not is_sparse(x):
        return x if x.dtype == dtype else x.astype(dtype)
    if x.dtype != dtype:  # `BCOO.astype` would sum in the narrow type. True and True make True.
        x = summed(x) if x.dtype == bool else x
        x = sparse.BCOO((x.data.astype(dtype), x.indices), shape=x.shape)
    return summed(x) if x.ndim > 1 else x.todense()


def stated_dtype(*inputs: Any) -> np.dtype:
    """The precision that a builder's data ask for. Lists and numbers follow the other inputs."""
    sample = lambda x: np.zeros(0, x.dtype) if is_sparse(x) else as_arrays(x)
    stating = [sample(x) for x in inputs if not isinstance(x, list | tuple)]
    return float_dtype(stating) or default_dtype()


def is_concrete(x: Any) -> bool:
    """Whether this process can read `x` now."""
    if isinstance(x, Tracer):
        return False
    return getattr(x, "is_fully_addressable", True) or x.is_fully_replicated


def require(test: Callable[..., Any], *values: ArrayLike, message: str) -> Any:
    """Raise if `test(*values)` fails anywhere; for traced values, return the verdict.

    Callers turn a false verdict into NaN, which ends a solve with `NONFINITE`.
    """
    if not all(map(is_concrete, values)):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return jnp.all(test(*values))
    if not np.all(test(*map(np.asarray, values))):
        raise ValueError(message)
    return True


def require_positive(value: ArrayLike, name: str) -> Any:
    test = lambda x: (x > 0) & (x < np.inf)
    return require(test, value, message=f"`{name}` must be positive and finite.")


def require_nonnegative(value: ArrayLike, name: str) -> Any:
    return require(lambda x: x >= 0, value, message=f"`{name}` must be zero or more.")


def require_count(value: Any, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a Python integer, {least} or more, but is {value!r}.")


def require_callable(value: Any, name: str, form: str) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function {form}, not {type(value).__name__}.")


def first_nan(tree: PyTree) -> str | None:
    """The path to the first array that can be read now and holds a NaN."""
    for path, x in jax.tree.leaves_with_path(tree):
        if is_float(x) and is_concrete(x) and jnp.isnan(x).any():
            return jax.tree_util.keystr(path)
    return None
