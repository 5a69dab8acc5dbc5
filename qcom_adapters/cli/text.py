"""Text files, in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import codecs
from pathlib import Path
from typing import NamedTuple

_BYTE_ORDER_MARKS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


class Text(NamedTuple):
    """A file's content, with its byte order mark and line ends, so that it encodes to the same."""

    content: str = ""
    encoding: str = "utf-8"

    def encoded(self, text: str) -> bytes:
        return text.encode(self.encoding, "surrogateescape")


def check_size(path: Path, size: int, most_megabytes: int) -> None:
    if size > most_megabytes * 10**6:
        raise ValueError(
            f"{path} holds {size / 10**6:,.1f} MB, and the limit is {most_megabytes} MB: "
            "check that it is the right file, and leave out what is not needed."
        )


def read_text(path: Path, most_megabytes: int) -> Text:
    """Read UTF-16 or UTF-8, and anything else as Excel's plain CSV, which is Windows-1252."""
    check_size(path, path.stat().st_size, most_megabytes)
    data = path.read_bytes()
    if encoding := _BYTE_ORDER_MARKS.get(data[:2]):
        return Text(data.decode(encoding, "replace"), encoding)
    try:
        codecs.utf_8_decode(data, "strict", False)  # the last character may be cut off
    except UnicodeDecodeError:
        encoding = None if data.startswith(codecs.BOM_UTF8) else "cp1252"
    return Text(data.decode(encoding or "utf-8", "surrogateescape"), encoding or "utf-8")
