"""Returns freed memory to the operating system."""

import asyncio
import ctypes
import sys

_TRIM_SECONDS = 2


async def trim_forever() -> None:
    """glibc keeps freed blocks of up to 32 MiB in each thread's heap, so resident memory would creep up."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    while trim is not None:
        await asyncio.sleep(_TRIM_SECONDS)
        await asyncio.to_thread(trim, ctypes.c_size_t(0))
