"""The settings that the compiled loops share."""

from numba import njit

# Without the interpreter's lock, so that threads scale. Such a loop must not meet a NaN.
compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy", no_cfunc_wrapper=True)
