"""The CPU kernels' source. Only the compiling process imports it, and with it Numba."""
