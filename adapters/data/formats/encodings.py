"""Text in any encoding, as UTF-8."""

import re
from contextlib import suppress

from backtape.adapters.data.cells.meanings import meanings_in
from backtape.adapters.data.reading import Reading
from backtape.adapters.text_files import decode, marked_encoding, undecodable
from backtape.events.errors import InputError

# Part of the file is UTF-8 after all, or whole words are outside ASCII, as in Cyrillic or Chinese.
_NOT_WESTERN = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|[\xa1-\xff][\x80-\xff]{2}|(?:[\x81-\x9f][\x40-\xfc]){3}")
_NATIONAL = ("cp932", "gb18030", "cp949", "cp950", "cp1251", "koi8-r", "cp1254", "cp1250", "cp1256", "cp874", "euc-jp")
_HEAD_BYTES = 8_192


def as_utf8(name: str, data: bytes, reading: Reading) -> bytes:
    marked, chosen = marked_encoding(data), reading.spec.encoding
    if marked is None and data.isascii():
        return data
    if chosen and not marked:
        with suppress(UnicodeDecodeError):  # one option serves all of a spec's files, and UTF-8 is no accident
            return data.decode().encode()
    try:
        return decode(data, chosen or "utf-8").replace("\n\ufeff", "\n").encode()
    except UnicodeDecodeError as error:
        if not marked and not chosen and (found := _by_column_names(data)):
            reading.warn(name, f"not UTF-8, so read as {found}, in which its columns have known names.")
            return data.decode(found).encode()
        if marked or chosen or _NOT_WESTERN.search(data):
            raise InputError(
                f"{name}, {undecodable(error)}. "
                'Save the file as UTF-8, or name its encoding, like market.encoding = "cp1251" or "gbk".'
            ) from None
    reading.warn(name, "not UTF-8, so read as Windows-1252. If its text is garbled, set market.encoding.")
    return data.decode("cp1252", errors="replace").encode()


def _by_column_names(data: bytes) -> str | None:
    """The national encoding that reveals the most names, if it reveals more than a Western one and fits the file."""

    def known_names(encoding: str) -> int:
        lines = data[:_HEAD_BYTES].decode(encoding, errors="replace").splitlines()[:20]
        return max(
            len(meanings_in(re.split(r"[,;\t|]" if re.search(r"[,;\t|]", line) else " ", line))) for line in lines
        )

    scores, western = {encoding: known_names(encoding) for encoding in _NATIONAL}, known_names("cp1252")
    for encoding in sorted(_NATIONAL, key=lambda encoding: -scores[encoding]):
        if scores[encoding] > western and scores[encoding] == max(scores.values()):
            with suppress(UnicodeDecodeError):
                data.decode(encoding)
                return encoding
    return None
