"""Live inputs: pipes and network addresses, which are opened again when they drop."""

import dataclasses
import io
import os
import select
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from dtmp_torch._support import files

_PAUSE, _LONGEST_PAUSE = 0.1, 2.0  # seconds between two tries. It doubles
_DAY = 86_400  # seconds. `select` takes no endless wait
Item = TypeVar("Item")


@dataclasses.dataclass
class Link:
    """How a live input is read, and what has happened to it."""

    address: str | None = dataclasses.field(default=None, repr=False)  # whole; it may hold a password
    timeout: float = 10.0  # seconds of silence after which an address has dropped
    patience: float = 0.0  # and for which it is tried again
    gap: float | None = None  # seconds without frames before the latest, until a reader takes it
    is_file: bool = False  # whether the address has turned out to have an end
    _last: float | None = None  # when something last came

    def opened(self, path: Path) -> io.FileIO:
        """A pipe. The first time, this waits for a writer for ever."""
        if self._last is None:
            return files.opened(path)
        file = io.FileIO(path, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))
        if not select.select([file], [], [], min(self.patience, _DAY))[0]:
            file.close()
            raise TimeoutError
        os.set_blocking(file.fileno(), True)
        return file

    def lasting(self, path: Path, read: Callable[[], Iterable[Item]]) -> Iterator[Item]:
        """What one `read` after another gives. An input that has never given anything is not tried again."""
        named = path.is_fifo() and path.resolve().exists() and not path.absolute().is_relative_to("/dev/fd")
        dropped: float | None = None
        failure: Exception | None = None
        pause = _PAUSE
        while True:
            try:
                for item in read():
                    if dropped is not None and self._last is not None:
                        self.gap, dropped, failure, pause = time.monotonic() - self._last, None, None, _PAUSE
                    self._last = time.monotonic()
                    yield item
                if self.is_file:
                    return
            except TimeoutError:
                pass
            except (ValueError, OSError) as error:
                failure = error
            if self.address and self._last is not None and self.patience and not dropped:
                warnings.warn(f"{files.name_of(path)} has dropped, and is tried again", stacklevel=1)
            dropped = dropped or time.monotonic()
            if self._last is None or not (named or self.address) or time.monotonic() - dropped >= self.patience:
                break
            if self.address or failure:
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
        if failure is not None:
            raise failure
