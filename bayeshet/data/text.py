"""The text of a file, whichever editor or spreadsheet saved it."""

import codecs
import os
import re
import stat

from bayeshet import limits
from bayeshet.errors import DataError
from bayeshet.files import PathLike

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def _bytes(path: PathLike) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the name of a file, not {type(path).__name__}.")
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            problem = "it is a folder or a device, not a file"
        elif status.st_size > limits.FILE_BYTES:
            problem = f"it is larger than {limits.FILE_BYTES:,} bytes"
        else:
            with open(path, "rb") as handle:
                return handle.read()
    except (OSError, ValueError) as error:
        problem = str(getattr(error, "strerror", None) or error)
    raise DataError(f"Cannot read {path}: {problem}. Check the name and the folder.")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    # Without a mark, UTF-16 shows as a zero in every other byte.
    start = raw[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return raw.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252")


def read_text(path: PathLike) -> str:
    """Read UTF-8, UTF-16 or Windows-1252 text, with every line ending made a line feed."""
    try:
        text = _decode(_bytes(path)).rstrip("\x1a")  # DOS editors end a file with Ctrl-Z.
    except UnicodeDecodeError:
        text = None
    if text is None or _CONTROL.search(text):
        raise DataError(
            f"{path} is not a text file, or is damaged. If it is a workbook or a document, "
            "save it as CSV or plain text (UTF-8)."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")
