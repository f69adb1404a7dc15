#!/bin/sh
# Numba reads a cache only if it can also write to it, and a container's root may be read-only.
# So the kernels that were compiled with the image are copied. Without them, the start only takes longer.
if [ ! -e "$NUMBA_CACHE_DIR" ]; then
    cp -R "$(dirname "$0")/kernels" "$NUMBA_CACHE_DIR" || true
fi
exec isosketch "$@"
