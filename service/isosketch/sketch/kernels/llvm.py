"""Explicit SIMD for kernels that the compiler does not vectorise well by itself.

The vectors are LLVM's own, of any width: on a CPU without such registers LLVM splits them into the same IEEE
operations on narrower ones.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

INT8, INT16, INT32, INT64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
FLOAT32, FLOAT64 = ir.FloatType(), ir.DoubleType()
_cgutils = cast(Any, cgutils)


class Emitter:
    """Writes instructions into a kernel. ``ops`` is llvmlite's builder; offsets count array elements."""

    def __init__(self, builder: Any) -> None:
        self.ops = builder

    def index(self, base: Any, times: Any = 1, plus: Any = 0) -> Any:
        """base × times + plus, where each is a Python integer or a run-time one."""
        base, times, plus = (INT64(n) if isinstance(n, int) else n for n in (base, times, plus))
        return self.ops.add(self.ops.mul(base, times), plus)

    def at(self, pointer: Any, offset: Any) -> Any:
        return self.ops.gep(pointer, [self.index(offset)])

    def load(self, pointer: Any, offset: Any, kind: Any) -> Any:
        return self.ops.load(self.ops.bitcast(self.at(pointer, offset), kind.as_pointer()), align=1)

    def store(self, pointer: Any, offset: Any, value: Any) -> None:
        self.ops.store(value, self.ops.bitcast(self.at(pointer, offset), value.type.as_pointer()), align=1)

    def shuffle(self, first: Any, second: Any, picks: list[int]) -> Any:
        return self.ops.shuffle_vector(first, second, ir.VectorType(INT32, len(picks))(picks))

    def splat(self, scalar: Any, count: int) -> Any:
        single = self.ops.insert_element(vector(scalar.type, count)(None), scalar, INT32(0))
        return self.shuffle(single, single, [0] * count)

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.ops.call(_cgutils.get_or_insert_function(self.ops.module, signature, name), arguments)

    def prefetch(self, pointer: Any, offset: Any) -> None:
        """Start to read a line into the second-level cache. Any address is safe."""
        address = self.ops.bitcast(self.at(pointer, offset), INT8.as_pointer())
        self.call("llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))

    def accumulator(self, kind: Any) -> Any:
        """A variable that starts at zero, and that LLVM keeps in registers."""
        return _cgutils.alloca_once_value(self.ops, kind(None))

    def when(self, value: Any, wanted: int) -> Any:
        """A block that runs only if the run-time integer ``value`` is ``wanted``."""
        return self.ops.if_then(self.ops.icmp_signed("==", value, INT64(wanted)))

    @contextmanager
    def loop(self, start: Any, stop: Any) -> Iterator[Any]:
        """A loop that is never unrolled. Its body fills the registers, and two copies would spill them."""
        with _cgutils.for_range(self.ops, stop, start=self.index(start), intp=INT64) as loop:
            yield loop.index
            last_block = self.ops.block
        module = self.ops.module
        # LLVM requires a loop's hints to start with a reference to themselves.
        hint = module.add_metadata(["llvm.loop.unroll.disable"])
        hints = ir.MDValue(module, [], name=str(len(module.metadata)))
        hints.operands = hints, hint
        last_block.terminator.set_metadata("llvm.loop", hints)


def vector(element: Any, count: int) -> Any:
    return ir.VectorType(element, count)


def inline(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Turn ``emit(emitter, *arguments)`` into a function that kernels can call with those arguments.

    Arrays must be in C order, and arrive as pointers to their first element. Integers arrive as int64.
    If ``emit`` returns a value, it must be an int64.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = []
        for kind, value in zip(signature.args, values, strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Integer):
                value = context.cast(builder, value, kind, types.int64)
            arguments.append(value)
        result = emit(Emitter(builder), *arguments)
        return INT64(0) if result is None else result

    def typed(typing_context: Any, *kinds: Any) -> Any:
        return types.int64(*kinds), generate

    # Numba reads the parameters from the signature, and would pack *kinds into one tuple.
    cast(Any, typed).__signature__ = inspect.signature(emit)
    typed.__name__ = emit.__name__
    return cast(Callable[..., Any], cast(Any, extending).intrinsic(typed))
