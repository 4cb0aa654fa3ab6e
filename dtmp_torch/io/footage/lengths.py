"""Whether a video file is as long as its own structure says. FFmpeg reads a cut one to its end without a word.

Each format is a chain of parts. A function gives a part's length from its first bytes, or 0 if there is none.
"""

import re
from pathlib import Path

_SEGMENT = b"\x18S\x80g"  # Matroska's outermost part. A live recording does not know its length, but that of a cluster
_BOXES = (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"wide", b"skip", b"styp", b"sidx", b"uuid", b"meta", b"mfra")


def _matroska(head: bytes) -> int:
    name = 9 - head[0].bit_length()  # the first set bit of a number tells its length
    size = 9 - head[name].bit_length()
    unknown = (1 << 7 * size) - 1
    stated = int.from_bytes(head[name : name + size], "big") & unknown
    return (name + size + stated * (stated != unknown)) * (max(name, size) < 9)


def _mp4(head: bytes) -> int:
    length = int.from_bytes(head[8:16] if head[:4] == b"\0\0\0\1" else head[:4], "big")
    return max(8, length) if length and head[4:8] in _BOXES else 0


# By a file's first bytes: where its parts begin, their length, and how much padding the last may lack.
_FORMATS = {
    b"\x1aE\xdf\xa3": (0, _matroska, 0),
    b"RIFF": (0, lambda head: 8 + int.from_bytes(head[4:8], "little") if re.match(b"RIFF(?!\xff{4})", head) else 0, 1),
    b"FLV": (13, lambda head: (15 + int.from_bytes(head[1:4], "big")) * (head[0] in (8, 9, 18)), 4),
    b"0&\xb2u": (0, lambda head: int.from_bytes(head[16:], "little") * (head[1:4] == b"&\xb2u"), 0),  # ASF
    b"": (0, _mp4, 0),
}


def is_cut(path: Path) -> bool:
    """False too for the formats that do not say, such as transport streams."""
    with path.open("rb") as file:
        head, size = file.read(4), file.seek(0, 2)
        if head == b"GIF8":  # it has no length, but a last byte
            file.seek(max(0, size - 256))
            return not re.search(rb";[\0\r\n]*\Z", file.read())
        end, length_of, slack = next(found for magic, found in _FORMATS.items() if head.startswith(magic))
        while file.seek(end) < size and (length := length_of(head := file.read(24).ljust(24, b"\0"))):
            end += length
            if head.startswith(_SEGMENT) and length > 12:
                break
    return end > size + slack or (length_of is _mp4 and size - 8 < end < size and not head[0])  # in a box's header
