"""``python -m bayeshet`` is the ``bayeshet`` command."""

from bayeshet.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
