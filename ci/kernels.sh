#!/usr/bin/env bash
# The kernels' own tests, and those of the methods that use them, with kernels on work of every size.
# Arguments go to pytest in the place of that selection: `bash ci/kernels.sh tests` runs everything.
source "$(dirname "$0")/environment.sh"
install test
fetch_cupy
export OPENBLAS_NUM_THREADS=1 GPUEXPR_KERNELS=1
python -c 'from gpuexpr.backend.kernels.catalogue import compile_all; compile_all()'
[ $# -gt 0 ] || set -- tests/{backend,distance,cluster,mixture,chip,study/binding,test_sklearn.py} -k 'not strict'
python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
