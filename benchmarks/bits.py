"""What rounding the readings saves and costs in a stream at rate 0.1, and what H.264 needs for the same PSNR."""

import tempfile
from pathlib import Path

import av
import torch
from torch import Tensor

import dtmp_torch as dtmp
from benchmarks import common


def streamed(video: Tensor, path: Path, bits: int | None) -> tuple[float, int]:
    """The PSNR after the warm-up, and the file's size."""
    op = dtmp.FrameDCT(video.shape[-2:])
    dtmp.save_measurements(path, op.A(video), op, bits=bits)
    y, op, *_ = dtmp.load_measurements(path)
    (stream := dtmp.OnlineSeparator(op)).warm_up(y[: common.WARM_UP])
    frames = torch.stack([stream.step(row).frames for row in y[common.WARM_UP :]])
    return dtmp.psnr(frames, video[common.WARM_UP :]), path.stat().st_size


def coded(video: Tensor, path: Path, psnr: float) -> int:
    """The size of the smallest H.264 that is as sharp."""
    for crf in range(40, 0, -2):
        with av.open(path, "w") as file:
            stream = file.add_stream("h264", 25, {"crf": str(crf)}, height=video.shape[1], width=video.shape[2])
            for frame in (255 * video).round().byte().numpy():
                file.mux(
                    stream.encode(
                        av.VideoFrame.from_ndarray(frame, "gray").reformat(
                            format="yuv420p", src_color_range=2, dst_color_range=1
                        )
                    )
                )
            file.mux(stream.encode())
        if dtmp.psnr(dtmp.read_video(path), video) >= psnr:
            break
    return path.stat().st_size


@torch.no_grad()
def main() -> None:
    clips = common.parser(__doc__).parse_args().clips
    print(common.header("Clip", "dB, float32", "dB, 8 bits", "dB, 6 bits", "Float32 over 8 bits", "8 bits over H.264"))
    for path in clips:
        video = common.load_clip(path).frames
        with tempfile.TemporaryDirectory() as folder:
            scores, sizes = zip(*(streamed(video, Path(folder, "y.npz"), bits) for bits in (None, 8, 6)), strict=True)
            ratios = sizes[0] / sizes[1], sizes[1] / coded(video, Path(folder, "video.mp4"), scores[1])
        print(common.row([path.stem, *(f"{x:.2f}" for x in scores), *(f"{x:.1f}" for x in ratios)]), flush=True)


if __name__ == "__main__":
    main()
