"""The text of a file, whichever editor or spreadsheet saved it."""

import codecs
import os
import re
import stat
from typing import Any

from bayeshet import limits
from bayeshet.errors import DataError, DataWarning, warn
from bayeshet.files import PathLike

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_CODE_PAGES = [
    f"cp{page}" for page in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950)
]
# What other code pages look like when taken for Western European: signs in words, or long runs.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[^\W\d][£¥¦¨©¬¯¶¸¹¼½¾×÷ƒ]|[£¥¦¨¬¯³¶¸¹¼½¾÷ƒ][a-z]|[\x80-\x9f]"
)


def _western(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("bayeshet-western", _western)


def check_file(path: PathLike) -> None:
    """Refuse what is absent, unreadable or too large, before reading any of it."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the name of a file, not {type(path).__name__}.")
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            problem = "it is a folder or a device, not a file"
        elif status.st_size > limits.FILE_BYTES:
            problem = f"it is larger than {limits.FILE_BYTES:,} bytes"
        else:
            open(path, "rb").close()
            return
    except (OSError, ValueError) as error:
        problem = str(getattr(error, "strerror", None) or error)
    raise DataError(f"Cannot read {path}: {problem}. Check the name and the folder.")


def read_bytes(path: PathLike) -> bytes:
    check_file(path)
    with open(path, "rb") as handle:
        return handle.read()


def _code_page(raw: bytes, path: PathLike) -> str:
    """Decode what is not valid UTF-8. A file does not say which code page it is in."""
    remedy = "If names look wrong, pass encoding=, or save the file as UTF-8."
    plain = len(raw.decode("ascii", "ignore"))
    valid = len(raw.decode("utf-8", "ignore").encode()) - plain
    if valid > 0.8 * (len(raw) - plain):
        warn(f"{path} was read as a mixture of UTF-8 and cp1252. {remedy}", DataWarning)
        return raw.decode("utf-8", "bayeshet-western")
    text = raw.decode("cp1252", "replace")
    if "\ufffd" not in text and not _NOT_WESTERN.search(text):
        return text
    from charset_normalizer import from_bytes

    guess = from_bytes(raw, cp_isolation=[*_CODE_PAGES, "cp1252"]).best()
    if guess is None:
        raise UnicodeError
    problem = f"{path} is in an unmarked code page, and was read as {guess.encoding}."
    warn(f"{problem} {remedy}", DataWarning)
    return str(guess)


def _is_utf8(raw: bytes) -> bool:
    """By Arrow, which checks without making a copy."""
    import pyarrow as pa

    ends = pa.array([0, len(raw)], pa.int64()).buffers()[1]
    try:
        pa.LargeStringArray.from_buffers(1, ends, pa.py_buffer(raw)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _utf8(raw: bytes, encoding: str | None, path: PathLike) -> bytes:
    if raw.startswith(codecs.BOM_UTF8):
        return _utf8(raw.removeprefix(codecs.BOM_UTF8), None, path)
    for mark, marked in _MARKS:
        if raw.startswith(mark):
            return raw.decode(marked).encode()
    if encoding is not None:
        return raw.decode(encoding).encode()
    # Without a mark, UTF-16 shows as a zero in every other byte.
    start = raw[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return raw.decode("utf-16-le" if odd > even else "utf-16-be").encode()
    if _CONTROL.search(start):
        raise UnicodeError
    return raw if raw.isascii() or _is_utf8(raw) else _code_page(raw, path).encode()


def read_utf8(path: PathLike, encoding: str | None = None) -> bytes:
    """A text file as UTF-8, with every line ending made a line feed."""
    raw = read_bytes(path)
    try:
        text = _utf8(raw, encoding, path).rstrip(b"\x1a")  # DOS editors end a file with Ctrl-Z.
    except (LookupError, TypeError):
        raise DataError(f'Unknown encoding {encoding!r}. Use a name such as "cp1250".') from None
    except UnicodeError:
        text = b"\0"
    if b"\0" in text or _CONTROL.search(text, 0, 65536):
        raise DataError(
            f"{path} is not a text file, is damaged, or has an unusual encoding. "
            "Save it as CSV or plain text (UTF-8), or pass encoding=."
        )
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def read_text(path: PathLike, encoding: str | None = None) -> str:
    return read_utf8(path, encoding).decode()
