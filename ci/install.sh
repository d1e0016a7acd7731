#!/usr/bin/env bash
# Runs the demo outside the checkout, installed from a built wheel and from a git URL of the last commit.
source "$(dirname "$0")/environment.sh"
[ -x "$venv/bin/gpuexpr" ] || install all
export PATH="$venv/bin:$PATH"
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

demo_from() {
  python -m pip install --quiet --no-deps --target "$scratch/$1" "$2"
  export PYTHONPATH="$scratch/$1" OMP_NUM_THREADS=1
  python -c "import gpuexpr; assert gpuexpr.__file__.startswith('$scratch/$1'), gpuexpr.__file__"
  "$scratch/$1/bin/gpuexpr" demo --out "$1-demo" >"$1.log"
  grep -q simulated "$1.log"
  test -s "$1-demo/compare/report.html"
  echo "The demo ran from the $1 install."
}

demo_from git "git+file://$checkout" &
from_git=$!
python -m pip wheel --quiet --no-deps --wheel-dir dist "$checkout"
demo_from wheel dist/gpuexpr-*.whl
wait "$from_git"
