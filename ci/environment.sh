# Sourced by the scripts here. `use_environment NAME EXTRA` makes a virtual environment in the
# checkout, installs the project into it with one of its extras, and activates it.
ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
    local venv="$ROOT/.venv-$1" python="${PYTHON:-python3}"
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "xda needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
        exit 1
    fi
    [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
    echo "Installing xda[$2] into $venv" >&2
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$ROOT[$2]"
    export PATH="$venv/bin:$PATH"
}
