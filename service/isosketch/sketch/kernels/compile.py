"""How every kernel is compiled, and what the CPU that it is compiled for can do."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.registry import cpu_target
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Scalar = TypeVar("Scalar", bound=np.generic)

# Numba keys its cache by these same features, so code that depends on them is never loaded elsewhere.
_, CPU_NAME, _feature_list = cast(Any, cpu_target).target_context.codegen().magic_tuple()
_FEATURES = set(_feature_list.split(","))
AVX2 = {"+avx", "+avx2"} <= _FEATURES
AVX512 = AVX2 and {"+avx512f", "+avx512bw"} <= _FEATURES


def _compile(function: Function, **options: object) -> Function:
    compiler = partial(
        cast(Any, numba).njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
    )
    try:
        return cast(Function, compiler(cache=True)(function))
    except RuntimeError:
        # No directory can be written to: compile anew in each process.
        return cast(Function, compiler()(function))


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
