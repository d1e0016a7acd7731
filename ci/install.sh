#!/usr/bin/env bash
# Runs the demo outside the checkout, installed from a built wheel and from a git URL of the last commit.
# Where ../shared/data is there, each install also runs the README's commands on its real files.
source "$(dirname "$0")/environment.sh"
[ -x "$venv/bin/gpuexpr" ] || install all
export PATH="$venv/bin:$PATH"
checkout=$PWD
data=$(dirname "$checkout")/shared/data
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

try_from() {
  python -m pip install --quiet --no-deps --target "$scratch/$1" "$2"
  # The environment has the extras, which a plain install lacks.
  for package in anndata pysam pybigtools zarr sklearn dask distributed; do
    echo "raise ModuleNotFoundError(name=__name__)" >"$scratch/$1/$package.py"
  done
  export PYTHONPATH="$scratch/$1" OMP_NUM_THREADS=1
  python -c "import gpuexpr; assert gpuexpr.__file__.startswith('$scratch/$1'), gpuexpr.__file__"
  "$scratch/$1/bin/gpuexpr" demo --out "$1-demo" >"$1.log"
  grep -q simulated "$1.log"
  test -s "$1-demo/compare/report.html"
  echo "The demo ran from the $1 install."

  if [ -d "$data" ]; then
    mkdir "$1-readme"
    (cd "$1-readme" && python "$checkout/ci/readme.py" "$data" "$scratch/$1/bin/gpuexpr")
    echo "The README's commands ran from the $1 install."
  else
    echo "The README's commands were not run from the $1 install: there is no ../shared/data."
  fi
}

try_from git "git+file://$checkout" &
from_git=$!
python -m pip wheel --quiet --no-deps --wheel-dir dist "$checkout"
try_from wheel dist/gpuexpr-*.whl
wait "$from_git"
