#!/bin/sh
# Puts the image's kernels where Numba can use them, then becomes `gridtrack`.
# Numba ignores a cache that it cannot write to, so they cannot be used where they are.
set -eu

built="$(dirname "$0")/kernels"

# Another build's kernels go, or they would pile up with every upgrade.
# The id is copied last, so that half a copy is done again.
seed() {
    mkdir -p "$NUMBA_CACHE_DIR" &&
        find "$NUMBA_CACHE_DIR" -type f \( -name '*.nbi' -o -name '*.nbc' \) -delete &&
        cp -R "$built"/*/ "$NUMBA_CACHE_DIR" &&
        cp "$built/build-id" "$NUMBA_CACHE_DIR"
}

if ! cmp -s "$built/build-id" "$NUMBA_CACHE_DIR/build-id" && ! seed; then
    echo "cannot fill $NUMBA_CACHE_DIR, so the kernels are compiled at every start" >&2
    unset NUMBA_CACHE_DIR
fi

exec gridtrack "$@"
