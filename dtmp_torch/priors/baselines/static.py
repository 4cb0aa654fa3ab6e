"""One background for a whole clip, by least squares."""

from torch import Tensor

from dtmp_torch.operators.krylov import conjugate_gradients
from dtmp_torch.turbo.linear import LinearStep

_STEPS, _TOLERANCE = 30, 1e-4


def static_background(linear: LinearStep) -> Tensor:
    """The clip (T, H, W) of equal frames that best explains the measurements."""
    sensing, blank = linear.sensing, linear.blank()

    def clip(picture: Tensor) -> Tensor:
        return picture.view(blank.shape[1:]).expand_as(blank)

    def back(y: Tensor) -> Tensor:
        return sensing.adjoint(y).sum(0).flatten()

    return clip(conjugate_gradients(lambda x: back(sensing.forward(clip(x))), back(linear.y), _STEPS, _TOLERANCE))
