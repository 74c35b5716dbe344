"""The Python side of the native core, whose C++ is in ``src/native``.

A ``Kernel`` joins a function of the core with the JAX function that gives the same results. Plain
values on a CPU go straight to the core, with nothing to compile. Traced values reach it through
XLA's foreign function interface. The JAX function serves for gradients and for other devices.
"""

import importlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, lru_cache
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from gumfield.samplers.threads import cores

#: The shape and type of a result.
ResultType = tuple[tuple[int, ...], DTypeLike]

#: What to tell a user who is without the core.
HOW_TO_GET_THE_CORE = (
    "The native core is compiled when gumfield is installed on Linux or macOS. To get it, install "
    "GCC or Clang, and then gumfield again with pip's --no-cache-dir --force-reinstall."
)
_XLA_TARGET = "gumfield"
#: What ``using`` has put in the place of GUMFIELD_BACKEND.
_forced: list[str] = []


def backend() -> str:
    """Say what samples the maps: the native core with its instruction set, or JAX.

    The core serves a CPU on Linux and macOS. It is compiled when gumfield is installed, which takes
    GCC or Clang. If there was neither, install one and then gumfield again, with ``pip install
    --no-cache-dir --force-reinstall``. On Windows JAX does the work, as it does anywhere with the
    environment variable ``GUMFIELD_BACKEND=jax``. A seed gives the same field either way, apart
    from rounding.

    Returns:
        "native (AVX-512)", "native (AVX2)", "native (generic)" or "jax".

    Raises:
        ValueError: If ``GUMFIELD_BACKEND`` is neither "native" nor "jax".
        ImportError: If ``GUMFIELD_BACKEND`` is "native", and the core was not built.

    Example:
        >>> gf.backend().startswith(("native", "jax"))
        True
    """
    return f"native ({_core().target()})" if is_enabled() else "jax"


def is_enabled() -> bool:
    """Whether the core is built, is not turned off, and can serve JAX's default device."""
    choice = _forced[-1] if _forced else os.environ.get("GUMFIELD_BACKEND", "")
    if choice not in ("", "native", "jax"):
        raise ValueError(f"GUMFIELD_BACKEND must be 'native' or 'jax', not {choice!r}")
    if choice == "native" and not _is_built():
        raise ImportError(f"GUMFIELD_BACKEND is 'native', but there is none. {HOW_TO_GET_THE_CORE}")
    return choice != "jax" and _is_built() and jax.default_backend() == "cpu"


def serves(*values: Any) -> bool:
    """Whether the core can take a call with these arrays, which may be traced."""
    # XLA cannot split a custom call among devices.
    if not is_enabled() or not jax.sharding.get_abstract_mesh().empty:
        return False
    return _has_one_device() or not any(map(_may_be_sharded, values))


def run(
    name: str, operands: tuple[np.ndarray, ...], results: Sequence[ResultType], n_threads: int
) -> list[np.ndarray]:
    """Call a function of the core that is never traced. Ask ``is_enabled`` first."""
    types = tuple((shape, np.dtype(dtype)) for shape, dtype in results)
    return _core().run(name, operands, types, n_threads)


class Kernel:
    """A function of the core, with fixed types of results. Ask ``serves`` before calling it.

    Keep it for further calls: with it goes what JAX has compiled for traced values.

    Args:
        name: A name that a file of ``src/native/bindings`` knows.
        results: The shape and type of each result.
        reference: Takes the operands to the same results in JAX. Only traced calls use it.
    """

    def __init__(
        self, name: str, results: Sequence[ResultType], reference: Callable[..., Sequence[Array]]
    ) -> None:
        self._name, self._reference = name, reference
        self._results = tuple((shape, np.dtype(dtype)) for shape, dtype in results)

    def __call__(self, *operands: Array | np.ndarray) -> Sequence[Array]:
        """The results as JAX arrays, for operands whose items have at most 32 bits."""
        place = None
        for operand in operands:
            if type(operand) is np.ndarray:
                continue
            if isinstance(operand, jax.core.Tracer):
                return self._traced(*operands)
            if isinstance(operand, Array) and operand.committed:
                place = operand.sharding
        results = self.on_host(*operands)
        return jax.device_put(results, place) if place else list(map(_adopter(), results))

    def on_host(self, *operands: Array | np.ndarray) -> list[np.ndarray]:
        """The results for plain values, as NumPy arrays."""
        return _core().run(self._name, operands, self._results, cores())

    @cached_property
    def _traced(self) -> Callable[..., Sequence[Array]]:
        _register_with_xla()
        types = [jax.ShapeDtypeStruct(*result) for result in self._results]
        call = jax.ffi.ffi_call(_XLA_TARGET, types, vmap_method="expand_dims")

        def in_core(*operands: Array) -> tuple[Array, ...]:
            n_threads, rank = np.int32(cores()), np.int32(types[0].ndim)
            return tuple(call(*operands, kernel=self._name, n_threads=n_threads, rank=rank))

        def in_jax(*operands: Array) -> tuple[Array, ...]:
            return tuple(self._reference(*operands))

        @jax.custom_jvp
        def either(*operands: Array) -> tuple[Array, ...]:
            # A traced function can still be lowered for another platform.
            return lax.platform_dependent(*operands, cpu=in_core, default=in_jax)

        either.defjvp(lambda primals, tangents: jax.jvp(in_jax, primals, tangents))
        return jax.jit(either)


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


@cache
def _adopter() -> Callable[[np.ndarray], Array]:
    """The quickest function here that makes a result of the core a JAX array, without a copy.

    ``jax.device_put`` takes 45 µs, which is longer than a map of 64² sites. Nearly all of that is
    spent on the way to a private function, so that is called directly for as long as it works.
    """
    if not _has_one_device():  # The default device may then change.
        return jax.device_put
    devices = jax.devices()
    try:
        from jaxlib.xla_client import batched_device_put

        sharding = jax.sharding.make_single_device_sharding(devices[0])
        abstract = lru_cache(maxsize=64)(jax.core.ShapedArray)

        def adopt(array: np.ndarray) -> Array:
            layout = abstract(array.shape, array.dtype)
            return batched_device_put(layout, sharding, [array], devices, False, enable_x64=False)

        trial = adopt(np.arange(3, dtype=np.uint8))
        if np.asarray(trial).tolist() == [0, 1, 2] and not trial.committed:
            return adopt
    except (AttributeError, ImportError, TypeError):
        pass
    return jax.device_put


@cache
def _has_one_device() -> bool:
    return jax.device_count() == 1


def _may_be_sharded(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):
        return True
    return isinstance(value, Array) and len(value.sharding.device_set) > 1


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
