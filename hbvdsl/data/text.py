"""Reads a user's text file, whichever program saved it."""

from __future__ import annotations

import codecs
import re
import stat
from collections.abc import Iterator
from pathlib import Path

from hbvdsl.diagnostics import Diagnostic, Span, error

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What other code pages look like as Windows-1252: a word of accents alone, or a symbol or a capital inside one.
_ACCENT = "[À-ÿŠŒŽšœžŸ]"
_GARBLED = re.compile(
    rf"[^\x00-\x7f\xa0–—…•]{{4}}|(?<![A-Za-z]){_ACCENT}{{3}}(?![A-Za-z])|"
    r"[A-Za-z][‚ƒ„†‡ˆ‰‹˜›¡-¥§¨¯±³¸¹¼-¿][a-z]|[a-z][À-ÖØ-ÞŠŒŽŸ][a-z]|[£¥¯][a-zà-ÿ]{2}|[a-z]{2}[ŸŒ]"
)
_NAME_IT = 'name its encoding in the spec, as in `encoding "cp1251"`, or save it from that encoding as UTF-8'
_DECODED_TWICE = re.compile("Ã[\xa1-\xbf]|â€[™œ“”]")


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


def decode(content: bytes, path: Path, stated: str | None = None) -> str:
    for encoding in (stated,) if stated else _likely_encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if encoding == "cp1252" and not stated:
            _check_not_mixed(content, path)
        if "\0" not in text:
            return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise error(
        "E0403",
        f"this is not text in {stated or 'UTF-8, UTF-16 or Windows-1252'}",
        Span(str(path)),
        'save it again as UTF-8, or name a table\'s code page in the spec, as in `encoding "cp850"`',
    )


def doubt_code_page(content: bytes, text: str, path: Path) -> Iterator[Diagnostic]:
    """Nothing in a file names its code page, and any bytes make some text in Windows-1252."""
    if text.isascii():
        return
    is_a_guess = "cp1252" in _likely_encodings(content) and len(
        content.decode("utf-8", "ignore").encode()
    ) < len(content)
    if found := (_GARBLED if is_a_guess else _DECODED_TWICE).search(text):
        message = f"the text `{found[0]}` looks garbled, as if it were saved in another code page or encoding"
        span = Span(str(path), text.count("\n", 0, found.start()) + 1)
        yield Diagnostic("W0429", message, span, _NAME_IT if is_a_guess else "download it again")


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
