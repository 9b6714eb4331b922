#!/usr/bin/env bash
usage='Install the wheel in a Windows Python under Wine, and check it there. For Debian, as root.

usage: tools/check_windows.sh FOLDER [STEP ...]

FOLDER keeps Wine, Python and the kernels between runs. By default all the steps are run:

  commands  the commands, and indexes that go from Linux to Windows and back
  kills     fifty kills during writes
  tests     the tests; PYTEST_ADDOPTS passes arguments to pytest

It needs micromamba, and coverindex installed in .venv, as by `tools/run.py test`.'
set -euo pipefail
[ $# -gt 0 ] && [ "${1:0:1}" != - ] || { echo "$usage" >&2 && exit 2; }

checkout=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$1" && cd "$1" && shift
folder=$PWD linux=$checkout/.venv/bin/python
export LC_ALL=C.UTF-8 WINEPREFIX=$folder/prefix WINEDEBUG=-all
export WINEDLLOVERRIDES='mscoree=;mshtml=;winemenubuilder.exe=;winedbg.exe='
export KMP_AFFINITY=disabled # The speech model's OpenMP would call a function that Wine lacks.
export HF_HUB_ETAG_TIMEOUT=300 # A socket on Windows refuses a timeout of over 24 days.
unset PYTHONDONTWRITEBYTECODE PYTHONPATH

# Python cannot start under Wine unless its standard streams are pipes.
windows() {
    true | WINEDLLOVERRIDES="$WINEDLLOVERRIDES;ucrtbase=n,b" wine "$folder/python/python.exe" "$@" 2>&1 | cat
}

set_up() {
    if ! command -v wine >/dev/null || ! command -v x86_64-w64-mingw32-gcc >/dev/null; then
        apt-get update -qq
        apt-get install -y -qq --no-install-recommends wine wine64 gcc-mingw-w64-x86-64-win32
    fi
    "$linux" -m pip install --quiet uv
    [ -e python ] || micromamba create --quiet --yes --prefix "$folder/python" --platform win-64 \
        --override-channels --channel conda-forge python=3.11
    "$linux" -m uv pip install --quiet --python-version 3.11 --only-binary :all: \
        --python-platform x86_64-pc-windows-msvc --target python/Lib/site-packages \
        --requirements "$checkout/pyproject.toml" --extra dev pip
    [ -e prefix ] || wineboot --init 2>&1 | cat >/dev/null
    # Wheels that are built with Rust take random bytes from a library that Wine 8 lacks.
    echo 'char SystemFunction036(void *, unsigned); __declspec(dllexport) int ProcessPrng(
        void *bytes, unsigned long long count) { return SystemFunction036(bytes, count); }' |
        x86_64-w64-mingw32-gcc -x c - -shared -ladvapi32 \
            -o prefix/drive_c/windows/system32/bcryptprimitives.dll
    mkdir -p share prefix/dosdevices/unc/server
    ln -sfn "$folder/share" prefix/dosdevices/unc/server/share

    rm -rf dist project
    "$linux" -m uv build --quiet --wheel --out-dir dist "$checkout"
    windows -m pip install --quiet --no-index --no-deps --force-reinstall --no-warn-script-location \
        --no-compile dist/*.whl
    # The tests get all of the checkout but the package, so that they import the wheel's.
    mkdir project
    git -C "$checkout" ls-files -z --cached --others --exclude-standard -- ':!coverindex' |
        tar -C "$checkout" --null --ignore-failed-read -cT - | tar -xC project
    [ ! -d "$checkout/../shared" ] || ln -sfn "$(cd "$checkout/../shared" && pwd)" shared
}

commands() {
    rm -rf ../commands && mkdir ../commands
    local music=()
    [ ! -d ../shared/data/covers40 ] || music=(../shared/data/covers40)
    "$linux" tools/check_systems.py ../commands linux "${music[@]}"
    windows tools/check_systems.py ../commands windows "${music[@]}"
    "$linux" tools/check_systems.py ../commands linux "${music[@]}"
}

kills() { windows -m tools.benchmarks.kills --kills 50 --files 20 --workers; }

tests() { COVERINDEX_SHARE='\\server\share' windows -m pytest -n logical --dist loadfile -rfEs; }

set_up
cd project
for step in ${@:-commands kills tests}; do
    case $step in
        commands | kills | tests) echo "== $step" && $step ;;
        *) echo "$usage" >&2 && exit 2 ;;
    esac
done
