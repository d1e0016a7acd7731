#!/usr/bin/env bash
# On a machine with a GPU: the doctor with its timings, the tests that run on CuPy, and the benchmarks.
# Usage: bash ci/gpu.sh [cuda12|cuda13|as-found]. With as-found nothing is installed: the python on PATH must have CuPy
# and our dependencies, the tests run if it has pytest's too, and peers that it lacks are left out.
source "$(dirname "$0")/environment.sh"
export PYTHONPATH="$PWD${PYTHONPATH:+:$PYTHONPATH}"
[ "${1:-}" = as-found ] || install "test,benchmark,${1:-cuda12}"
python -m gpuexpr doctor --device cuda --speed --out gpuexpr-speed
python -m gpuexpr doctor --device cuda --compile --out gpuexpr-doctor
if python -c 'import array_api_strict, pytest' 2>/dev/null; then
  python -m pytest --quiet --continue-on-collection-errors -m cupy
else
  echo "The tests are left out: they need pytest and array-api-strict."
fi
python -m ci.benchmarks --device cuda
