"""The chunks of a PNG file that define its colour space."""

import struct
import zlib

PNG_HEADER_END = 33
_COLOUR_CHUNKS = b"cHRM", b"cICP", b"gAMA", b"iCCP", b"sRGB"


def profile_chunk(profile: bytes) -> bytes:
    """The chunk that holds an ICC profile."""
    named = b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile)
    return struct.pack(">I", len(named) - 4) + named + struct.pack(">I", zlib.crc32(named))


def colour_chunks(png: bytes) -> list[bytes]:
    chunks: list[bytes] = []
    position = PNG_HEADER_END
    while True:
        length, name = struct.unpack_from(">I4s", png, position)
        if name == b"IDAT":
            return chunks
        if name in _COLOUR_CHUNKS:
            chunks.append(png[position : position + length + 12])
        position += length + 12
