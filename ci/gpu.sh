#!/usr/bin/env bash
# On a machine with a GPU: the doctor, the whole suite on CuPy too, and the benchmarks.
# Usage: bash ci/gpu.sh [cuda12|cuda13]
source "$(dirname "$0")/environment.sh"
install "test,benchmark,${1:-cuda12}"
gpuexpr doctor --device cuda --out gpuexpr-doctor
bash ci/test.sh
python -m ci.benchmarks --device cuda
