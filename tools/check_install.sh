#!/usr/bin/env bash
usage='Install coverindex in new environments outside the checkout, and check its answers in each.

usage: tools/check_install.sh [--pythons LIST] [--dependencies LIST] [--sources LIST] [--music FOLDER]

  --pythons       default "3.11 3.13". Each comes from PATH, or else from conda-forge by micromamba
  --dependencies  default "lowest newest": of the releases that pyproject.toml allows
  --sources       "wheel" (the default), "git" or both. The git URL installs what is committed
  --music         also index this folder, and query with its first file

Every combination is run, and all must give the same ranking.'
set -euo pipefail

pythons="3.11 3.13" dependencies="lowest newest" sources=wheel music=
while [ $# -gt 0 ]; do
    case "$1:${2:+given}" in
        --pythons:given) pythons=$2 ;;
        --dependencies:given) dependencies=$2 ;;
        --sources:given) sources=$2 ;;
        --music:given) music=$(realpath -e "$2") ;;
        --help:*) echo "$usage" && exit ;;
        *) echo "$usage" >&2 && exit 2 ;;
    esac
    shift 2
done

checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'wait; rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH NUMBA_CACHE_DIR
export UV_PYTHON_DOWNLOADS=never

# Prints the path of Python $1. A name on PATH is tried, since it may be a shim with nothing behind it.
find_python() {
    "python$1" -c 'import sys; print(sys.executable)' 2>/dev/null && return
    if ! command -v micromamba >/dev/null; then
        echo "error: put python$1 or micromamba on PATH" >&2
        return 1
    fi
    micromamba create --quiet --yes --prefix "$scratch/python$1" \
        --override-channels --channel conda-forge "python=$1" >&2 || return
    echo "$scratch/python$1/bin/python"
}

# Installs requirement $4 in the folder $1, for the Python $2 and by uv's resolution $3, and checks it.
check() {
    # To uv, a package's dependencies are not direct, so the floors are installed first. They are
    # the lowest that have a wheel for this Python.
    local install=(uv pip install --quiet --python "$1/venv" --resolution "$3" --only-binary :all:
        --requirements "$checkout/pyproject.toml")
    uv venv --quiet --python "$2" "$1/venv"
    [ "$3" = highest ] || "${install[@]}"
    uv pip install --quiet --python "$1/venv" "coverindex @ $4"
    for kernels in fresh cached; do
        "$1/venv/bin/python" "$checkout/tools/check_answers.py" numbers "$1" >"$1/$kernels.txt"
    done
    cmp "$1/fresh.txt" "$1/cached.txt"
    "$1/venv/bin/python" "$checkout/tools/check_answers.py" engine "$1" ${music:+"$music"}
    "${install[@]}" --extra ui --extra http --extra cluster
    if [ "$1" = 3.13-newest-wheel ]; then # What the Dockerfile installs.
        "$1/venv/bin/python" "$checkout/tools/check_container.py" "$1/volume"
    fi
    "$1/venv/bin/python" "$checkout/tools/check_answers.py" extras "$1"
    touch "$1/passed"
}

if ! uv --version >/dev/null 2>&1; then
    python3 -m venv uv
    uv/bin/pip install --quiet uv
    uv() { "$scratch/uv/bin/uv" "$@"; }
fi
uv build --quiet --wheel --out-dir dist "$checkout"
declare -A resolutions=([lowest]=lowest-direct [newest]=highest)
declare -A urls=([wheel]="file://$(echo "$scratch"/dist/*.whl)" [git]="git+file://$checkout")

names=()
for version in $pythons; do
    python=$(find_python "$version")
    for age in $dependencies; do
        for source in $sources; do
            name=$version-$age-$source
            arguments=("$name" "$python" "${resolutions[$age]}" "${urls[$source]}")
            names+=("$name")
            # Most of the time goes on compiling kernels, which takes one core.
            while [ "$(jobs -pr | wc -l)" -ge "$(nproc)" ]; do wait -n || true; done
            check "${arguments[@]}" >"$name.log" 2>&1 &
        done
    done
done
wait

status=0
for name in "${names[@]}"; do
    if [ -e "$name/passed" ] && diff "${names[0]}/ranking.txt" "$name/ranking.txt" >>"$name.log" 2>&1; then
        echo "works: $name, $(tail -n 1 "$name.log")"
    else
        echo "FAILED: $name" && cat "$name.log"
        status=1
    fi
done
exit $status
