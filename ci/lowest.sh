#!/usr/bin/env bash
# Runs the tests with each dependency of the package and of the extra `all` at its floor. CI does not call it.
# Arguments go to pytest. Use the oldest supported Python: old releases have no wheels for a newer one.
# GPUEXPR_VENV names an environment to keep, for rerunning failures; by default it is a fresh one.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export GPUEXPR_VENV=${GPUEXPR_VENV:-$scratch/venv}
source "$(dirname "$0")/environment.sh"
enter
python -m pip install --quiet uv

# Only the floors are pinned. The tools of the tests, and indirect dependencies, are the newest that accept them.
uv pip compile --quiet pyproject.toml --extra all --resolution lowest-direct --no-deps --no-header --no-annotate \
  >"$scratch/floors.txt"
cat "$scratch/floors.txt"
uv pip install --quiet --constraint "$scratch/floors.txt" --editable ".[test]"

export OPENBLAS_NUM_THREADS=1
python -m pytest --quiet "$@"
