#!/bin/sh
# Print the path of a Python that can build .venv, or say how to get one.

# Candidates are run, not just found: a pyenv shim exists even when its version is not selected.
try() {
    "$1" -c '
import ensurepip, sys, venv
if sys.version_info < (3, 12):
    sys.exit(1)
print(sys.executable)' 2>/dev/null && exit 0
}

if [ -n "${PYTHON:-}" ]; then
    try "$PYTHON"
    echo "PYTHON=$PYTHON is not Python 3.12 or newer with the venv and ensurepip modules." >&2
    exit 1
fi

# Oldest first, because the pinned versions may have no wheels for the newest Python.
for name in python3.12 python3.13 python3.14 python3 python; do
    try "$name"
done
for path in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do
    try "$path"
done
if command -v uv >/dev/null 2>&1; then
    try "$(uv python find --system '>=3.12' 2>/dev/null)"
fi

cat >&2 <<'END'
bayeshet needs Python 3.12 or newer, with its venv module, and none was found. Get one with any of:
    apt install python3-venv     (Ubuntu 24.04, Debian 13 or newer)
    brew install python@3.13
    pyenv install 3.13
    uv python install 3.13
Then run make again. To name one yourself: make test PYTHON=/path/to/python
END
exit 1
