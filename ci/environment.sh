# Sourced by the other scripts. `install EXTRAS` puts the project in a virtual environment and enters it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
venv=${GPUEXPR_VENV:-$PWD/.venv}
export PIP_DISABLE_PIP_VERSION_CHECK=1
# Modules are compiled on first use only. Without a cache, each child process would compile pandas again.
unset PYTHONDONTWRITEBYTECODE

install() {
  [ -x "$venv/bin/python" ] || python3 -m venv "$venv"
  export PATH="$venv/bin:$PATH"
  [ -z "${GPUEXPR_INSTALLED:-}" ] || return 0
  python -m pip install --quiet --no-compile --editable ".[$1]"
}
