#!/usr/bin/env bash
# All that CI checks, in a fresh virtual environment. Steps overlap, so that no core waits.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export GPUEXPR_VENV="$scratch/venv"
source "$(dirname "$0")/environment.sh"

install_browser() {
  if ! command -v chromium >/dev/null && command -v apt-get >/dev/null && [ "$(id -u)" = 0 ]; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends chromium >/dev/null
  fi
}

install_browser &
browser=$!
enter
fetch_cupy &
cupy=$!
install test,lint
export GPUEXPR_INSTALLED=1
wait "$browser"
wait "$cupy"

(bash ci/lint.sh && bash ci/install.sh) >"$scratch/others.log" 2>&1 &
others=$!
status=0
bash ci/test.sh || status=1
wait "$others" || status=1
cat "$scratch/others.log"
exit "$status"
