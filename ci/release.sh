#!/usr/bin/env bash
# Runs the releases from git, then today's code on what they left. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
install test
export OPENBLAS_NUM_THREADS=1 GPUEXPR_KERNELS=0
python -m pytest --quiet tests/releases "$@"
