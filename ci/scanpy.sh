#!/usr/bin/env bash
# Compares the route of single cells with scanpy, and runs its UMAP and Leiden on our results. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
install test
python -m pip install --quiet --no-compile scanpy igraph
export OPENBLAS_NUM_THREADS=1
python -m pytest --quiet tests/peers "$@"
