"""The text of a file, whichever program saved it."""

import codecs
import re
from pathlib import Path

from qlib.core.errors import InputError

MAX_FILE_BYTES = 100_000_000

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than {MAX_FILE_BYTES // 10**6} MB; split it")
    return content


def decode(content: bytes, path: Path) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252 as text with Unix line ends and no code fence."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding) if encoding else _utf8_or_western(content, path)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not text, or is damaged; save it as CSV (UTF-8) or xlsx")
    text = re.sub(r"\r\r?\n|\r", "\n", text).replace("\ufeff", "")
    return re.sub(r"^```\w*[ \t]*$", "", text, flags=re.M)


def _utf8_or_western(content: bytes, path: Path) -> str:
    """Bytes that are not UTF-8 are Windows-1252, so a file edited under both is read too."""
    text = content.decode("utf-8", "surrogateescape")
    # Western words never have this many accents in a row; Cyrillic, Greek and Chinese do.
    if foreign := re.search(r"(?=[^\0-\x7f]{4})[^\0-\x7f]*[\udc80-\udcff]", text):
        line = text.count("\n", 0, foreign.start()) + 1
        raise InputError(
            f"{path}, line {line}: the text is in neither UTF-8 nor Windows-1252; save it as UTF-8"
        )
    return re.sub(
        r"[\udc80-\udcff]",
        lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"),
        text,
    )
