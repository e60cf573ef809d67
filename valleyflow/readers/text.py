"""Decoding text files of unknown encoding, and normalising the names in them."""

import codecs
import re
import unicodedata

import pandas as pd

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NUMBERS = {name: str(number) for number, name in enumerate(_MONTHS, 1)}

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # This comes first, because it begins with the mark of UTF-16.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python decodes a byte that is not UTF-8 to a surrogate. This maps it to its Windows-1252 letter.
_WINDOWS_LETTERS = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_DECLARED_ENCODING = re.compile(rb"(?im)^#.*\b(?:(?:en)?coding|charset) *[:=] *[\"']?([-\w]+)")
# The letters beyond ASCII of the languages that Windows-1252 serves. A word keeps to one of them.
_WESTERN_ALPHABETS = (
    "àâæçéèêëîïôœùûüÿ",  # French and Dutch
    "áéíñóúü",  # Spanish
    "àáâãçéêíóôõúü",  # Portuguese
    "àçèéìíïòóùúü",  # Italian and Catalan
    "äåéöüßšž",  # German, Swedish and Finnish
    "åæéø",  # Danish and Norwegian
    "áæðéíóöúýþ",  # Icelandic
)
_WESTERN_SIGNS = re.compile(r"[°ºªµ§±×·©®™€–—‘’´“”„«»…•\xad]|(?<=[mtMT])[²³]|(?<!\w)[¿¡]")  # noqa: RUF001
_WORD_BEYOND_ASCII = re.compile(r"(?<![A-Za-z])[A-Za-z]*[^\0-\x7f\s](?:[A-Za-z]|[^\0-\x7f\s])*")


def decode(content: bytes, code_page: str | None = None) -> str:
    """Return the text of a file, with Unix line ends and accents in their composed form.

    Text that is not Unicode is in the encoding that a comment declares, or else in `code_page`.
    Failing both it is Windows-1252, which may be mixed with UTF-8, as in a file edited on several
    machines.
    """
    if encoding := _known_encoding(content, code_page):
        text = content.decode(encoding, "replace")
    else:
        text = content.decode("utf-8-sig", "surrogateescape").translate(_WINDOWS_LETTERS)
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0").replace("\0", "")
    return unicodedata.normalize("NFC", text)


def garbled_words(content: bytes, code_page: str | None = None) -> list[str]:
    """Return the words that `decode` takes for Windows-1252, but that no western language has."""
    if _known_encoding(content, code_page):
        return []
    lines = (line for line in content.splitlines() if not _is_utf8(line))
    words = _WORD_BEYOND_ASCII.findall(decode(b"\n".join(lines)))
    return [word for word in dict.fromkeys(words) if not _is_western(word)]


def garbled_message(name: str, word: str) -> str:
    """Return the message for a file in which a word has been read in the wrong code page."""
    return (
        f"{name} is not UTF-8, and '{word}' in it seems garbled. Save it as UTF-8, or name its "
        'code page under [tables], as in encoding = "cp1251" (Cyrillic), "cp1250" (central '
        'European), "shift_jis", "gbk" or "cp1252" (western).'
    )


def is_encoding(name: str) -> bool:
    """Return whether Python knows an encoding of text by this name."""
    try:
        b"a".decode(name, "replace")
    except (LookupError, ValueError):
        return False
    return True


def _known_encoding(content: bytes, code_page: str | None) -> str | None:
    """Return the encoding that the content proves or declares, or else `code_page`."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    start = content.rstrip(b"\0")[:200]
    if start.count(b"\0") > len(start) / 10:  # Fewer are the padding of some cell.
        return "utf-16-be" if content.index(b"\0") % 2 == 0 else "utf-16-le"
    if _is_utf8(content):
        return "utf-8-sig"
    comment = _DECLARED_ENCODING.search(content[:500])
    names = (comment[1].decode() if comment else None, code_page)
    # The content is not all Unicode, whatever is said of it.
    usable = (name for name in names if name and is_encoding(name) and "utf" not in name.lower())
    return next(usable, None)


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    return True


def _is_western(word: str) -> bool:
    """Return whether a word that was read as Windows-1252 could be meant so."""
    if len(word) == 1:
        return word != "\ufffd"
    letters = _WESTERN_SIGNS.sub("", word).lower()
    accented = {letter for letter in letters if not letter.isascii()}
    has_no_plain_letter = len(letters) > 2 and not re.search("[a-z]", letters)
    return not has_no_plain_letter and any(accented <= set(each) for each in _WESTERN_ALPHABETS)


def as_label(cell: object) -> str:
    """Return a cell as a name. The 7.0 that GIS files and spreadsheets store becomes "7"."""
    if cell is None or pd.isna(cell):
        return ""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", str(cell).strip())


def canonical(name: object) -> str:
    """Return the form in which names are compared: lower case, with underscores for spaces.

    A site of the USGS has the same name with or without the agency's prefix.
    """
    text = unicodedata.normalize("NFC", as_label(name)).casefold()
    if text.startswith("usgs-") and re.fullmatch(r"\d{8,15}", text[5:]):
        return text[5:]
    return re.sub(r"[\s_]+", "_", text)
