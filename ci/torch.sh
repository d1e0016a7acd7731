#!/usr/bin/env bash
# Runs every method, and every test that takes a backend, on PyTorch tensors on the CPU. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
install test
python -m pip install --quiet --no-compile torch==2.13.0
export OPENBLAS_NUM_THREADS=1
python -m pytest --quiet -p tests.on_tensors --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
