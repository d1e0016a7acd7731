#!/usr/bin/env bash
# The tests that run on CuPy, with the real package over two emulated cards. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
install test
fetch_cupy
require_program g++
export GPUEXPR_KERNELS=${GPUEXPR_KERNELS:-auto} OPENBLAS_NUM_THREADS=1 PYTHONPATH="$PWD/tests/emulator/site${PYTHONPATH:+:$PYTHONPATH}"
# Were the emulator broken, `auto` would fall back and leave nothing to test.
python -c 'import gpuexpr; gpuexpr.select_device("cuda:1")'
python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal -m cupy "$@"
