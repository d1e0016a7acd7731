# Sourced by the other scripts. `install EXTRAS` puts the project in a virtual environment and enters it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
venv=${GPUEXPR_VENV:-$PWD/.venv}
export PIP_DISABLE_PIP_VERSION_CHECK=1
# Modules are compiled on first use only. Without a cache, each child process would compile pandas again.
unset PYTHONDONTWRITEBYTECODE

enter() {
  [ -x "$venv/bin/python" ] || python3 -m venv "$venv"
  export PATH="$venv/bin:$PATH"
}

install() {
  enter
  [ -z "${GPUEXPR_INSTALLED:-}" ] || return 0
  python -m pip install --quiet --no-compile --editable ".[$1]"
}

# The real CuPy, kept off the import path, for the emulator and for the fallback without a driver; and NVRTC.
# The version is the one in tests/emulator/__init__.py.
fetch_cupy() {
  if [ "$(uname)" = Linux ] && ! python -c 'import cupy' 2>/dev/null; then
    export GPUEXPR_TEST_CUPY="$venv/cupy-without-driver"
    [ -d "$GPUEXPR_TEST_CUPY" ] ||
      python -m pip install --quiet --no-compile --no-deps --target "$GPUEXPR_TEST_CUPY" \
        cupy-cuda13x==14.2.0 cuda-pathfinder 'nvidia-cuda-nvrtc>=13,<14'
  fi
}

# `require_program NAME` installs the Debian package of that name, if it is absent and we may.
require_program() {
  if ! command -v "$1" >/dev/null && command -v apt-get >/dev/null && [ "$(id -u)" = 0 ]; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "$1" >/dev/null
  fi
}
