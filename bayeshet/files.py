"""Writing files so that a crash or Ctrl-C leaves the old one or the new one, never half."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayeshet.errors import StorageError

type PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds."""
    target = Path(path)
    if not overwrite and target.exists():
        raise StorageError(f"{target} exists. Choose another name, or pass overwrite=True.")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with open(temporary, "rb+") as handle:
            os.fsync(handle.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise StorageError(
            f"Cannot write {target}: {error.strerror or error}. Choose a place you can write to."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()
