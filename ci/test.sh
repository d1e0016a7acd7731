#!/usr/bin/env bash
# Installs what the tests need and runs them. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
install test

# The real CuPy, kept off the import path: the tests check its names and the fallback without a driver.
if [ "$(uname)" = Linux ] && ! python -c 'import cupy' 2>/dev/null; then
  export GPUEXPR_TEST_CUPY="$venv/cupy-without-driver"
  [ -d "$GPUEXPR_TEST_CUPY" ] ||
    python -m pip install --quiet --no-compile --no-deps --target "$GPUEXPR_TEST_CUPY" 'cupy-cuda13x>=14' cuda-pathfinder
fi
python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
