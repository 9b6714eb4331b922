#!/usr/bin/env bash
# Install a wheel and a local git URL, each in a new environment outside the checkout, and run the
# main job with each. The git URL installs what is committed.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

check_page() (
    exec 3< <(exec venv/bin/coverindex ui index --listen 127.0.0.1:0)
    trap "kill $! && wait $!" EXIT
    address=$(grep -m1 -o 'http://[^ ]*' <&3)
    venv/bin/python - "$address" <<'PYTHON'
import re, sys
from urllib.parse import urljoin
from urllib.request import ProxyHandler, build_opener

fetch = lambda path: build_opener(ProxyHandler({})).open(urljoin(sys.argv[1], path)).read().decode()
assert fetch(re.search(r'<script[^>]* src="([^"]+)"', fetch("/"))[1])
assert "Lantern" in fetch("/api/tracks")
PYTHON
)

python3 -m pip wheel --quiet --no-deps --wheel-dir dist "$checkout"
for source in dist/*.whl "git+file://$checkout"; do
    rm -rf venv demo index
    python3 -m venv venv
    venv/bin/pip install --quiet --no-compile "$source"
    venv/bin/coverindex demo --keep demo >/dev/null
    venv/bin/coverindex add index demo/songs.csv
    venv/bin/coverindex query index demo/query.wav --top 3 | grep '2 recordings of this work'
    venv/bin/coverindex scan index demo/concert.wav | grep '3 occurrences'
    venv/bin/pip install --quiet --no-compile 'coverindex[ui]'
    check_page
    echo "works: $source"
done
