"""Bytes to text, in the encodings that people's programs write."""

import codecs
import re
from collections.abc import Iterator

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 850)
]
_SAMPLE = 20_000


def decodings(raw: bytes, encoding: str | None = None) -> Iterator[tuple[str, str | None]]:
    """The text: once if its encoding is certain, and otherwise with each code page, best first."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not (encoding or marked) and raw[:200].count(0) > len(raw[:200]) / 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        yield raw.decode(encoding or marked or "utf-8").lstrip("\ufeff"), None
        return
    except (UnicodeError, LookupError, TypeError) as error:
        if encoding or marked:
            raise ValueError(
                f"it cannot be read as {encoding or marked}: {error}; set encoding"
            ) from None
    lenient = raw.decode("utf-8", "replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
        row = 1 + lenient.count("\n", 0, lenient.index("\ufffd"))
        raise ValueError(f"row {row} is not UTF-8 like the rest; correct it, or set encoding")
    from charset_normalizer import from_bytes

    # Digits say nothing of the code page, so show the detector the lines that do.
    telling = b"\n".join(line for line in raw.splitlines() if not line.isascii())[:_SAMPLE]
    found = [match.encoding for match in from_bytes(telling, cp_isolation=_CODE_PAGES)]
    first = ["cp1252"] if "cp1252" in found else []
    for name in dict.fromkeys([*first, *found, *_CODE_PAGES, "mac_roman"]):
        try:
            yield raw.decode(name), name
        except UnicodeError:
            continue


def is_garbled(name: str, code_page: str) -> bool:
    """Whether it looks like another script, read in a Western code page."""
    runs = re.findall("[\x80-\u02ff\u2010-\u2122\u2500-\u25ff]{2,}", name)
    return any(not run.isalpha() or (len(run) > 2 and code_page == "cp1252") for run in runs)
