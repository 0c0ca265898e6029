"""Text files as editors and spreadsheets save them: any Unicode encoding, mark and line ending."""

import codecs
import stat
from pathlib import Path

from backtape.events.errors import InputError

MEBIBYTE = 1 << 20

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def read_text(path: Path, max_bytes: int = 4 * MEBIBYTE) -> str:
    """A spec's or skill's text, without a byte-order mark and with LF line endings."""
    data = read_bytes(path, max_bytes)
    try:
        text = decode(data)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}, {undecodable(error)}. Save the file as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain UTF-8 text.")
    if not text.strip():
        raise InputError(f"{path} is empty. Check that it was saved in full.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    too_large = f"{path} is larger than the limit of {max_bytes / MEBIBYTE:,.4g} MiB. Check that it is the right file."
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder. Name a file in it.")
        if status.st_size > max_bytes:
            raise InputError(too_large)
        with path.open("rb") as file:
            data = file.read() if stat.S_ISREG(status.st_mode) else file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path and its permissions.") from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid path. Remove its control characters.") from None
    if len(data) > max_bytes:
        raise InputError(too_large)
    if not data:
        raise InputError(f"{path} is empty. Check that it was saved in full.")
    return data


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark names, or that the zero bytes of unmarked UTF-16 give away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even_zeros, odd_zeros = head[0::2].count(0), head[1::2].count(0)
    if odd_zeros > max(4 * even_zeros, len(head) // 16):
        return "utf-16-le"
    if even_zeros > max(4 * odd_zeros, len(head) // 16):
        return "utf-16-be"
    return None


def decode(data: bytes, unmarked: str = "utf-8") -> str:
    """Raises UnicodeDecodeError, so that each caller can name its own remedy."""
    return data.decode(marked_encoding(data) or unmarked).lstrip("\ufeff")


def undecodable(error: UnicodeDecodeError) -> str:
    line = error.object.count(b"\n", 0, error.start) + 1
    return f"line {line}: byte 0x{error.object[error.start]:02x} is not valid {error.encoding.upper()}"
