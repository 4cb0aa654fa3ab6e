"""Writing video files, through PyAV."""

from fractions import Fraction
from pathlib import Path

import numpy as np
from torch import Tensor

from dtmp_torch._support import libraries


class VideoWriter:
    """Writes uint8 frames (C, H, W) as H.264 in yuv420p and BT.709, which ordinary players open."""

    def __init__(self, path: Path, fps: float) -> None:
        self._container = libraries.need("av").open(str(path.resolve()), "w", format="mp4")
        options = {"crf": "18", "preset": "veryfast", "tune": "zerolatency", "color_range": "tv"}
        options |= dict.fromkeys(("colorspace", "color_primaries", "color_trc"), "bt709")
        self._stream = self._container.add_stream("h264", Fraction(fps).limit_denominator(1001), options)

    def write(self, pixels: Tensor) -> None:
        """Append a frame, padded to the even size that the format needs."""
        rgb = pixels.cpu().expand(3, -1, -1).permute(1, 2, 0).numpy()
        rgb = np.ascontiguousarray(np.pad(rgb, ((0, rgb.shape[0] % 2), (0, rgb.shape[1] % 2), (0, 0)), "edge"))
        if not self._stream.codec_context.is_open:
            self._stream.height, self._stream.width = rgb.shape[:2]
        frame = libraries.need("av").VideoFrame.from_ndarray(rgb, "rgb24")
        self._container.mux(self._stream.encode(frame.reformat(format="yuv420p", dst_colorspace="ITU709")))

    def close(self) -> None:
        """Finish the file."""
        with self._container:
            self._container.mux(self._stream.encode())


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
