"""Whether a video file is as long as its own structure says. FFmpeg reads a cut one to its end without a word."""

from pathlib import Path
from typing import BinaryIO

_EBML, _SEGMENT = b"\x1aE\xdf\xa3", b"\x18S\x80g"
_ASF = bytes.fromhex("3026b2758e66cf11a6d900aa0062ce6c")
_BOXES = (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"wide", b"skip", b"styp", b"sidx", b"uuid", b"meta", b"mfra")


def _variable(file: BinaryIO) -> bytes:
    """One of Matroska's numbers, whose first set bit tells its length."""
    first = file.read(1)
    return first + file.read(8 - first[0].bit_length()) if first else b""


def _matroska(file: BinaryIO, size: int) -> int:
    """A live recording does not know its own length, but most know that of each cluster."""
    end = 0
    while end < size:
        file.seek(end)
        name, length = _variable(file), _variable(file)
        if not length or not name[0] or not length[0]:
            break
        unknown = (1 << 7 * len(length)) - 1
        stated = int.from_bytes(length, "big") & unknown
        end = file.tell() + (0 if stated == unknown else stated)
        if name == _SEGMENT and stated != unknown:
            break
    return end


def _riff(file: BinaryIO, size: int) -> int:
    end = 0
    while file.seek(end) < size and (head := file.read(8))[:4] == b"RIFF" and head[4:] != b"\xff" * 4:
        end += 8 + int.from_bytes(head[4:], "little")
    return end


def _boxes(file: BinaryIO, size: int) -> int:
    end = 0
    while (
        file.seek(end) < size and (head := file.read(16))[4:8] in _BOXES and (length := int.from_bytes(head[:4], "big"))
    ):
        end += max(8, int.from_bytes(head[8:], "big") if length == 1 else length)
    return end + 8 * (0 < size - end < 8 and end > 0 and not head[0])  # the cut may be within a box's header


def _asf(file: BinaryIO) -> int:
    """Its header, and then its data."""
    end = 0
    for _ in range(2):
        file.seek(end + 16)
        end += int.from_bytes(file.read(8), "little")
    return end


def _flv(file: BinaryIO, size: int) -> int:
    end = 13
    while file.seek(end) < size and (head := file.read(4))[0] in (8, 9, 18):
        end += 15 + int.from_bytes(head[1:].ljust(3, b"\0"), "big")
    return end


def _gif(file: BinaryIO, size: int) -> int:
    """It has no length, but a last byte."""
    file.seek(max(0, size - 256))
    tail = file.read()
    return size + (b"\0;" not in tail[-2:] and not tail.rstrip(b"\0\r\n").endswith(b";"))


def is_cut(path: Path) -> bool:
    """False too for the formats that do not say, such as transport streams."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(16)
        if head.startswith(_EBML):
            return _matroska(file, size) > size
        if head.startswith(b"RIFF"):
            return _riff(file, size) > size + 1  # the padding of an odd length may be absent
        if head.startswith(b"FLV"):
            return _flv(file, size) > size + 4  # and so may the last tag's trailer
        if head.startswith(b"GIF8"):
            return _gif(file, size) > size
        return (_asf(file) if head == _ASF else _boxes(file, size)) > size
