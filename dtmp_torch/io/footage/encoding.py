"""Writing video files, through PyAV."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from dtmp_torch._support import libraries


class VideoWriter:
    """Writes uint8 frames (C, H, W) as H.264 in yuv420p, which ordinary players open."""

    def __init__(self, path: Path, fps: float) -> None:
        self._container = libraries.need("av").open(str(path.resolve()), "w", format="mp4")
        self._fps = Fraction(fps).limit_denominator(1001)
        self._stream: Any = None

    def write(self, pixels: Tensor) -> None:
        """Append a frame, padded to the even size that the format needs."""
        rgb = pixels.cpu().expand(3, -1, -1).permute(1, 2, 0).numpy()
        rgb = np.pad(rgb, ((0, rgb.shape[0] % 2), (0, rgb.shape[1] % 2), (0, 0)), "edge")
        if self._stream is None:
            options = {"crf": "18", "preset": "veryfast", "tune": "zerolatency"}
            self._stream = self._container.add_stream("h264", rate=self._fps, options=options)
            self._stream.height, self._stream.width = rgb.shape[:2]
            self._stream.pix_fmt = "yuv420p"
        frame = libraries.need("av").VideoFrame.from_ndarray(np.ascontiguousarray(rgb), "rgb24")
        self._container.mux(self._stream.encode(frame))

    def close(self) -> None:
        """Finish the file."""
        try:
            if self._stream is not None:
                self._container.mux(self._stream.encode())
        finally:
            self._container.close()


def join(parts: list[Path], path: Path) -> None:
    """Put files from `VideoWriter` one after the other, without decoding them."""
    av = libraries.need("av")
    with av.open(str(path.resolve()), "w", format="mp4") as target:
        joined, offset = None, 0
        for part in parts:
            with av.open(str(part.resolve())) as source:
                stream = source.streams.video[0]
                joined = joined or target.add_stream_from_template(stream)
                for packet in source.demux(stream):
                    if packet.pts is not None and packet.dts is not None:
                        packet.pts, packet.dts, packet.stream = packet.pts + offset, packet.dts + offset, joined
                        target.mux(packet)
                offset += stream.duration or 0
