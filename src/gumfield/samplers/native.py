"""The Python side of the native core, whose C++ is in ``src/native``.

A sampler hands ``run`` the name of a kernel, its operands, and the JAX function that gives the same
results. Plain values on a CPU go straight to the kernel, with nothing to compile. Traced values
reach it through XLA's foreign function interface. The JAX function serves for gradients and for
other devices.
"""

import importlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from gumfield.samplers.threads import cores

#: The shape and type of a result.
ResultType = tuple[tuple[int, ...], DTypeLike]

_XLA_TARGET = "gumfield"
#: JAX takes over a NumPy array without a copy if it starts on such a boundary.
_ALIGNMENT = 64
#: What ``using`` has put in the place of GUMFIELD_BACKEND.
_forced: list[str] = []


def backend() -> str:
    """Say what samples the maps: the native core with its instruction set, or JAX.

    The core serves a CPU. It is compiled when gumfield is installed, which takes GCC or Clang. If
    there was neither, install one and then gumfield again, with ``pip install --no-cache-dir
    --force-reinstall --no-deps``. Setting the environment variable ``GUMFIELD_BACKEND=jax`` turns
    the core off. A seed gives the same field either way, apart from rounding.

    Returns:
        "native (AVX-512)", "native (AVX2)", "native (generic)" or "jax".

    Raises:
        ValueError: GUMFIELD_BACKEND is neither "native" nor "jax".
        ImportError: GUMFIELD_BACKEND is "native", and the core was not built.
    """
    return f"native ({_core().target()})" if serves() else "jax"


def serves(*values: Any) -> bool:
    """Whether the core can take a call with these arrays, which may be traced."""
    if not _is_enabled() or jax.default_backend() != "cpu":
        return False
    for value in values:
        if isinstance(value, jax.core.Tracer):
            # XLA cannot split a custom call among devices.
            if jax.device_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
                return False
        elif isinstance(value, Array) and len(value.sharding.device_set) > 1:
            return False
    return True


def run(
    kernel: str,
    operands: Sequence[ArrayLike],
    results: Sequence[ResultType],
    reference: Callable[..., Sequence[Array]],
) -> tuple[Array, ...]:
    """The results of a kernel, as JAX arrays. Ask ``serves`` first.

    Args:
        kernel: A name that a file of ``src/native/bindings`` knows.
        operands: Arrays whose items have at most 32 bits.
        results: The shape and type of each result.
        reference: Takes the operands to the same results in JAX. Only traced calls use it.
    """
    if any(isinstance(operand, jax.core.Tracer) for operand in operands):
        return _run_traced(kernel, operands, results, reference)
    placed = [x.sharding for x in operands if isinstance(x, Array) and x.committed]
    arrays = run_on_host(kernel, operands, results)
    return tuple(jax.device_put(array, placed[0] if placed else None) for array in arrays)


def run_on_host(
    kernel: str, operands: Sequence[ArrayLike], results: Sequence[ResultType]
) -> tuple[np.ndarray, ...]:
    """The results of a kernel for plain values, as NumPy arrays."""
    arrays = tuple(_aligned_empty(shape, dtype) for shape, dtype in results)
    _core().run(kernel, tuple(np.asarray(x, order="C") for x in operands), arrays, cores())
    return arrays


def backends() -> list[str]:
    """What ``using`` accepts here: "jax", and the core's instruction sets, widest last."""
    return ["jax", *(_core().targets() if _is_built() else [])]


@contextmanager
def using(name: str) -> Iterator[None]:
    """Make all threads use one of ``backends()`` for a while. Tests compare them in this way."""
    previous = None if name == "jax" else _core().target()
    if previous:
        _core().use_target(name)
    _forced.append("native" if previous else "jax")
    try:
        yield
    finally:
        _forced.pop()
        if previous:
            _core().use_target(previous)


def _run_traced(
    kernel: str,
    operands: Sequence[ArrayLike],
    results: Sequence[ResultType],
    reference: Callable[..., Sequence[Array]],
) -> tuple[Array, ...]:
    _register_with_xla()
    types = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in results]
    call = jax.ffi.ffi_call(_XLA_TARGET, types, vmap_method="expand_dims")
    attributes = {"n_threads": np.int32(cores()), "rank": np.int32(len(results[0][0]))}

    def in_core(*operands: Array) -> tuple[Array, ...]:
        return tuple(call(*operands, kernel=kernel, **attributes))

    def in_jax(*operands: Array) -> tuple[Array, ...]:
        return tuple(reference(*operands))

    @jax.custom_jvp
    def either(*operands: Array) -> tuple[Array, ...]:
        # A traced function can still be lowered for another platform.
        return lax.platform_dependent(*operands, cpu=in_core, default=in_jax)

    either.defjvp(lambda primals, tangents: jax.jvp(in_jax, primals, tangents))
    return either(*operands)


def _aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % _ALIGNMENT)


def _is_enabled() -> bool:
    choice = _forced[-1] if _forced else os.environ.get("GUMFIELD_BACKEND", "")
    if choice not in ("", "native", "jax"):
        raise ValueError(f"GUMFIELD_BACKEND must be 'native' or 'jax', not {choice!r}")
    if choice == "native" and not _is_built():
        raise ImportError(
            "GUMFIELD_BACKEND is 'native', but gumfield was installed without its core. "
            "Install GCC or Clang, and then gumfield again"
        )
    return choice != "jax" and _is_built()


@cache
def _is_built() -> bool:
    try:
        _core()
    except ModuleNotFoundError:
        return False
    return True


@cache
def _core() -> ModuleType:
    return importlib.import_module("gumfield._core")


@cache
def _register_with_xla() -> None:
    jax.ffi.register_ffi_target(_XLA_TARGET, _core().xla_handler(), platform="cpu")
