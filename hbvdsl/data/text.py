"""Reads a user's text file, whichever program saved it."""

from __future__ import annotations

import codecs
import stat
from pathlib import Path

from hbvdsl.diagnostics import Span, error

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, *, limit: int, span: Span | None = None) -> str:
    """The text of a file of at most `limit` bytes, with every line ending as "\\n"."""
    return decode(read_bytes(path, limit=limit, span=span), path)


def read_bytes(path: Path, *, limit: int, span: Span | None = None) -> bytes:
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise error("E0401", f"`{path}` is a folder, and a file is needed", span)
        content = None
        if path.stat().st_size <= limit:
            with path.open("rb") as file:
                content = file.read(limit + 1)
    except FileNotFoundError:
        raise error("E0401", f"there is no file `{path}`", span) from None
    except (OSError, ValueError) as cause:
        raise error("E0401", f"cannot read `{path}`: {getattr(cause, 'strerror', cause)}", span) from None
    if content is None or len(content) > limit:
        raise error("E0402", f"`{path}` is larger than the limit of {limit:,} bytes", span)
    return content


def decode(content: bytes, path: Path) -> str:
    for encoding in _likely_encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if encoding == "cp1252":
            _check_not_mixed(content, path)
        if "\0" not in text:
            return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise error(
        "E0403",
        "this is not text in UTF-8, UTF-16 or Windows-1252",
        Span(str(path)),
        "save it again as UTF-8",
    )


def _check_not_mixed(content: bytes, path: Path) -> None:
    """UTF-8 with one stray byte would pass for Windows-1252, with every accent garbled."""
    text = content.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * broken > 0:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        message = "the file is UTF-8, but a character on this line is not"
        raise error("E0403", message, Span(str(path), line), "type it again, and save the file as UTF-8")


def _likely_encodings(content: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return (encoding,)
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    return ("utf-8", "cp1252")
