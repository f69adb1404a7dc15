"""How every kernel is compiled, and what the CPU that it is compiled for can do."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.core.runtime.nrt import rtsys
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Scalar = TypeVar("Scalar", bound=np.generic)

# Numba keys its cache by these same features, so code that depends on them is never loaded elsewhere.
_, CPU_NAME, _feature_list = cast(Any, cpu_target).target_context.codegen().magic_tuple()
_FEATURES = set(_feature_list.split(","))
AVX2 = {"+avx", "+avx2"} <= _FEATURES
AVX512 = AVX2 and {"+avx512f", "+avx512bw"} <= _FEATURES
BYTE_PERMUTES = AVX512 and "+avx512vbmi" in _FEATURES


class _Cache(FunctionCache):
    """Numba's cache loads its whole compiler first, which takes as long as the rest of a short command."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Compiled code needs only the runtime that counts references.
        cast(Any, rtsys).initialize(target_context)
        return cast(Any, self)._load_overload(sig, target_context)


def _compile(function: Function, **options: object) -> Function:
    njit = cast(Any, numba).njit
    compiled = njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    # If no directory can be written to, each process compiles anew.
    with suppress(RuntimeError):
        compiled._cache = cast(Any, _Cache)(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL and without fast-math, so that no operation is fused or moved."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """A kernel that only kernels call, and that allocates nothing. It does no reference counting."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def frozen(array: NDArray[Scalar]) -> NDArray[Scalar]:
    """A read-only view in C order. Numba would compile a kernel again for each other kind of array."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view
