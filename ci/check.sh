#!/usr/bin/env bash
# All that CI checks, in a fresh virtual environment. Steps overlap, so that no core waits.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export GPUEXPR_VENV="$scratch/venv" NUMBA_CACHE_DIR="$scratch/kernels"
source "$(dirname "$0")/environment.sh"

(require_program chromium && require_program g++) &
programs=$!
enter
fetch_cupy &
cupy=$!
install test,lint
export GPUEXPR_INSTALLED=1
wait "$programs"
wait "$cupy"

(bash ci/lint.sh && bash ci/install.sh && bash ci/release.sh) >"$scratch/others.log" 2>&1 &
others=$!
status=0
for tier in test kernels cupy torch scanpy newest; do
  bash "ci/$tier.sh" || status=1
done
wait "$others" || status=1
cat "$scratch/others.log"
exit "$status"
