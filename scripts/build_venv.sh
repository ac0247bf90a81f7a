#!/bin/sh
# Bring .venv up to date with requirements.lock, creating it if need be.
set -eu
cd "$(dirname "$0")/.."

if [ ! -e .venv ]; then
    python=$(sh scripts/find_python.sh)
    echo "Creating .venv with $python"
    "$python" -m venv .venv
elif ! .venv/bin/python -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
    echo ".venv has no working Python 3.12 or newer. Remove it, then run make again." >&2
    exit 1
fi

# An environment made by uv, or cut short by Ctrl-C, has no pip.
.venv/bin/python -c 'import pip' 2>/dev/null || .venv/bin/python -m ensurepip >/dev/null

pip_install() {
    .venv/bin/python -m pip install --quiet --disable-pip-version-check "$@"
}

echo "Installing the pinned packages; the first time takes a few minutes"
pip_install --only-binary :all: --requirement requirements.lock
# The lock holds the build backend too, so this step fetches nothing unpinned.
pip_install --no-deps --no-build-isolation --editable .
