"""The F-measure of OpenCV's subtractors on the full, uncompressed frames. Needs opencv-python-headless."""

import cv2
import numpy as np
import torch

from benchmarks import common
from dtmp_torch.metrics import Confusion


def subtract(subtractor: cv2.BackgroundSubtractor, clip: common.Clip) -> float | None:
    """The F-measure on the protocol's online frames: shadows count as foreground, then a 5×5 median and closing."""
    masks = []
    for frame in (clip.frames * 255).round().byte().numpy():
        mask = cv2.medianBlur((subtractor.apply(frame) > 0).astype(np.uint8), 5)
        masks.append(torch.from_numpy(cv2.morphologyEx(mask, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8)) > 0))
    if clip.labels is None:
        return None
    return Confusion.of(torch.stack(masks)[common.WARM_UP :], clip.labels[common.WARM_UP :]).scores()["f_measure"]


def main() -> None:
    args = common.parser(__doc__).parse_args()
    print(common.header("Clip", "F, KNN", "F, MOG2"))
    for path in args.clips:
        clip = common.load_clip(path, None)
        scores = [
            subtract(make(), clip) for make in (cv2.createBackgroundSubtractorKNN, cv2.createBackgroundSubtractorMOG2)
        ]
        print(common.row([clip.name, *(common.rounded(score, 3) for score in scores)]), flush=True)


if __name__ == "__main__":
    main()
