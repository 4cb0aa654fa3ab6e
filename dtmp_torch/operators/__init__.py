"""How a scene is measured."""

from dtmp_torch.operators.coded_exposure import CodedExposure
from dtmp_torch.operators.dense import DenseOperator
from dtmp_torch.operators.frame_dct import FrameDCT
from dtmp_torch.operators.hadamard import FrameHadamard
from dtmp_torch.operators.video_dct import VideoDCT

__all__ = ["CodedExposure", "DenseOperator", "FrameDCT", "FrameHadamard", "VideoDCT"]
