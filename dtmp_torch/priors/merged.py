"""A prior with an image denoiser beside it, as in the paper. That gains most on smooth frames and at high rates."""

from dtmp_torch.kernels import constants
from dtmp_torch.turbo.extrinsic import Denoised
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.messages import Belief, Memory, Message
from dtmp_torch.turbo.steps import line_search


def merge(belief: Belief[Memory], picture: Denoised, observed: Message, linear: LinearStep) -> Belief[Memory]:
    """Each frame takes as much of the denoiser's message as makes the mean of the two fit the readings best."""
    assert belief.alpha is not None
    alphas = [linear.sensing.pooled(x).clamp(0, constants.MAX_ALPHA) for x in (belief.alpha, picture.alpha)]
    own, other = (
        linear.residual(observed.mean.lerp(frames, 1 / (1 - alpha)))
        for frames, alpha in zip((belief.frames, picture.estimate), alphas, strict=True)
    )
    share = line_search(own, own - other, linear.floor)[..., None]
    share = share * (1 - alphas[0]) / (1 - alphas[1].lerp(alphas[0], share))  # the same mean, as one of estimates
    return belief._replace(frames=belief.frames.lerp(picture.estimate, share), alpha=alphas[0].lerp(alphas[1], share))
