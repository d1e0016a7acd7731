#!/usr/bin/env bash
# All that CI checks, in a fresh virtual environment.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export GPUEXPR_VENV="$scratch/venv"

if ! command -v chromium >/dev/null && command -v apt-get >/dev/null && [ "$(id -u)" = 0 ]; then
  (apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends chromium) >/dev/null &
  browser=$!
  (source ci/environment.sh && install test)
  wait "$browser"
fi
bash ci/test.sh
bash ci/lint.sh
bash ci/install.sh
