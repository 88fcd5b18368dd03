# Sourced by the scripts here. `use_environment NAME EXTRA` makes a virtual environment in the
# checkout, installs the project into it with one of its extras, and activates it.
# Further arguments go to pip.
ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
    local venv="$ROOT/.venv-$1" python="${PYTHON:-python3}"
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "xda needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
        exit 1
    fi
    [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
    # The note says which checkout and which pyproject.toml the extra was installed for.
    local note="$venv/installed-$2" wanted
    wanted="$ROOT $(cksum <"$ROOT/pyproject.toml")"
    if [ "$(cat "$note" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing xda[$2] into $venv" >&2
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "${@:3}" \
            --editable "${ROOT}[$2]"
        echo "$wanted" >"$note"
    fi
    export PATH="$venv/bin:$PATH"
}

# `use_program PACKAGE VERSION PROGRAM VARIABLE` installs a package of conda-forge, and puts its
# program on the PATH. It then sets the variable, so that the program's tests may not be skipped.
use_program() {
    local prefix="$ROOT/.venv-$1"
    if [ ! -x "$prefix/bin/$3" ]; then
        if ! command -v micromamba >/dev/null; then
            command -v "$3" >/dev/null || echo "The tests that need $1 will be skipped." \
                "Install micromamba, as its manual says, and run this again." >&2
            return
        fi
        echo "Installing $1 from conda-forge into $prefix" >&2
        rm -rf "$prefix"
        micromamba create --quiet --yes --prefix "$prefix" \
            --override-channels --channel conda-forge "$1>=$2"
    fi
    export PATH="$PATH:$prefix/bin" "$4=1"
}

# The tests start SeaweedFS themselves, on loopback.
use_s3_server() { use_program seaweedfs 4.18 weed XDA_REQUIRE_S3; }

use_modflow() { use_program modflow6 6.4 mf6 XDA_REQUIRE_MODFLOW; }
