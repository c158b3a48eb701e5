"""Telling a file's encoding from its bytes, and knowing when that cannot be done safely."""

import codecs
import re
from collections.abc import Callable

from dopgpu.errors import DopError

ASK_FOR_ENCODING = "name the encoding with --encoding (such as cp1252, cp1251, iso-8859-2 or shift_jis)"

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Without a mark, the zero bytes of the first characters give the wide encodings away.
_ZERO_PATTERNS = (
    (rb"[^\0]\0\0\0", "utf-32-le"),
    (rb"\0\0\0[^\0]", "utf-32-be"),
    (rb"[\t-~]\0[^\0]\0", "utf-16-le"),
    (rb"\0[\t-~]\0[^\0]", "utf-16-be"),
)

_ACCENTED = "À-ÖØ-öø-ÿŒœ"
_LETTER = f"A-Za-z{_ACCENTED}"
# What text in another code page looks like when it is read as cp1252.
_NOT_WESTERN = re.compile(
    rf"""[^\0-\x7f{_ACCENTED}\xa0\xad¡¢£¥§©ª«®°±²³´µ·º»¼½¾¿×÷€…„‘’“”•–—™]  # rare in Western text
    | [{_ACCENTED}]{{4}}
    | (?<![{_LETTER}]) (?!où|çà|þá|þó|þú) (?:[{_ACCENTED}][^\0-\x7f\xa0»”’…]|[¡-¿][¡-¿])
      [^\0-\x7f]*+ (?![A-Za-z])  # a word without any ASCII letter: Cyrillic, Greek or East Asian
    | [a-z][À-ÖØ-ÞŒ]  # a capital inside a word
    | [{_LETTER}][¡¢£¥§©±¼½¾¿„•™][{_LETTER}] | [³±][a-z]  # Central European letters
    """,
    re.VERBOSE,
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark at the start of a file declares."""
    return next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)


def wide_encoding(head: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32 that a file without a byte-order mark starts with, if any."""
    return next((name for pattern, name in _ZERO_PATTERNS if re.match(pattern, head)), None)


def declared_encoding(head: bytes) -> str | None:
    """The encoding that an XML declaration names, unless it is Unicode or unknown."""
    match = re.match(rb"""\s*<\?xml [^>]*encoding\s*=\s*["']([\w.-]+)""", head)
    try:
        name = known_encoding(match[1].decode()) if match else None
    except DopError:
        return None
    return None if name is None or name.startswith(("utf", "ascii")) else name


def known_encoding(name: str) -> str:
    """Python's name for a text encoding."""
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise DopError(f"unknown encoding {name!r}; {ASK_FOR_ENCODING}") from None
    return codecs.lookup(name).name


class LineGuesser:
    """Decodes the non-ASCII lines of one file: all as UTF-8, or all as cp1252 if they look like Western text.

    A `declared` encoding takes the place of cp1252. UTF-8 still comes first, as converted files keep their declaration.
    """

    def __init__(self, path: str, declared: str | None, warn: Callable[[DopError], None]) -> None:
        self._path = path
        self._declared = declared
        self._warn = warn
        self._chosen: str | None = None  # the encoding of the first line that is not ASCII
        self._deciding_line = 0

    def decode(self, raw: bytes, line: int) -> str:
        try:
            encoding = "UTF-8"
            text = raw.decode("utf-8")
        except UnicodeDecodeError:
            encoding = "Latin-1"
            text = raw.decode("cp1252", "replace")
        is_first = self._chosen is None
        if is_first:
            self._chosen = encoding
            self._deciding_line = line
        if self._declared and self._chosen != "UTF-8":
            try:
                return raw.decode(self._declared)
            except UnicodeError:
                cause = f"the text is not valid {self._declared}, which the file declares; {ASK_FOR_ENCODING}"
                raise DopError(cause, self._path, line) from None
        if encoding != self._chosen:
            utf8 = line if encoding == "UTF-8" else self._deciding_line
            other = self._deciding_line if encoding == "UTF-8" else line
            cause = f"line {utf8} is UTF-8 but line {other} is not; convert the file to UTF-8, or {ASK_FOR_ENCODING}"
            raise DopError(cause, self._path, line)
        if encoding == "Latin-1":
            partly_utf8 = not raw.decode("utf-8", "ignore").isascii() and re.search("[ÂÃ][^\0-\x7f]|â€", text)
            if partly_utf8 or _NOT_WESTERN.search(text):
                raise DopError(f"the text is not UTF-8; {ASK_FOR_ENCODING}", self._path, line)
            if is_first:
                example = next((word for word in re.split(r"[ \t()]", text) if not word.isascii()), "")
                cause = f"not UTF-8, so read as Latin-1 (cp1252); if {example[:40]!r} is wrong, give --encoding"
                self._warn(DopError(cause, self._path, line))
        return text
