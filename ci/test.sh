#!/usr/bin/env bash
# Installs what the tests need and runs them. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
install test
fetch_cupy
# The test processes already fill the cores, and idle BLAS threads would spin against them.
export OPENBLAS_NUM_THREADS=1
# Kernels, scanpy and the first release have tiers of their own.
export GPUEXPR_KERNELS=${GPUEXPR_KERNELS:-0}
python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal \
  --ignore tests/backend/kernels --ignore tests/peers --ignore tests/releases "$@"
