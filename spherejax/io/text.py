"""Detecting the encoding of a text file, for tables and meshes alike."""

import codecs

ENCODING_SAMPLE = 1024  # bytes
# Text that is not valid UTF-8 is read in this Windows code page. The bytes that it lacks become
# escapes, so that names which differ in them stay different.
FALLBACK = "cp1252", "backslashreplace"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def detect_encoding(data: bytes) -> str:
    """The encoding shown by a byte order mark or by the zero bytes of UTF-16, or else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:ENCODING_SAMPLE].rstrip(b"\0")
    for encoding, high_bytes in {"utf-16-le": start[1::2], "utf-16-be": start[::2]}.items():
        if high_bytes.count(0) > len(start) / 4 and b"\0\0\0" not in start:
            return encoding
    return "utf-8"


def decode(data: bytes) -> str:
    encoding = detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode(*FALLBACK) if encoding == "utf-8" else data.decode(encoding, "replace")


def strip_byte_order_mark(text: str) -> str:
    """Remove the mark, also where an earlier program has misread it as three Latin-1 letters."""
    return text.removeprefix("\ufeff").removeprefix("ï»¿")
