"""How far a live run has come. Its frames cannot be read again, so that is noted after each one."""

import contextlib
import datetime
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dtmp_torch._support import files
from dtmp_torch._support.links import Link
from dtmp_torch.cli.camera import Shot
from dtmp_torch.tracking.events import Moment
from dtmp_torch.tracking.tracker import stamp_of

_FORMAT = {"format": "dtmp_torch progress", "version": 1}


def write(path: Path, scratch: Path, noted: dict[str, Any]) -> None:
    scratch.write_text(json.dumps(_FORMAT | noted), "utf-8")
    scratch.replace(path)


@contextlib.contextmanager
def read(path: Path) -> Iterator[dict[str, Any]]:
    with files.decoding(path, "a live run's progress", "cannot read {path} as {kind}"):
        noted = json.loads(path.read_bytes())
        if {key: noted[key] for key in _FORMAT} != _FORMAT:
            raise ValueError(f"it has version {noted['version']!r}; upgrade dtmp_torch")
        yield noted


def stamped(shots: Iterator[Shot], link: Link, last: Moment | None) -> Iterator[Shot]:
    """With the clock and the gaps, and with numbers and times that go on from the `last` frame and across each gap."""
    skipped, offset, time = None, 0.0, last and last.time
    for shot in shots:
        now, gap, link.gap = datetime.datetime.now().astimezone(), link.gap, None
        if skipped is None:
            skipped = 0 if last is None else last.frame + 1 - shot.number
            if last is not None and last.clock is not None:
                gap = max((now - datetime.datetime.fromisoformat(last.clock)).total_seconds(), 0)
        if shot.time is not None:
            if gap is not None and time is not None and (last is not None or not link.is_file):
                offset = time + gap - shot.time
            time = shot.time + offset
        last = None
        yield shot._replace(
            number=shot.number + skipped, time=None if shot.time is None else time, clock=stamp_of(now), gap=gap
        )
