"""Correcting a few of our own masks by what their patches look like. The results are model-labelled.

Two things speak for an object. Patches that look like this one are usually masked, which a linear probe finds out.
And it looks like no patch that another frame's mask left clear. Leaves, shadows and reflections fail both.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.kernels import filters

_RIDGE = 15.0  # of the probe, in variances of the features: a look must recur in about so many patches to be learnt
_NOVELTY = 0.3  # its weight beside the probe's
_OUTLINE = 0.66  # the score at an outline, where objects fill their patches
_NEAREST = 4  # which of the clear patches, in the order of their likeness, the novelty is measured from
_SLOPE = 8.0  # log odds, for each factor e by which a patch's score differs from that at an object's outline
_MOST_ADDED = 1.2, 3.0  # log odds: as a rule, and where the probe expects far more of an object than our mask has
_THICK, _RIM = 5, 3  # pixels: how far inside its outline a thick part reaches, and how wide its rim is
_ROUNDS = 3  # each fits the probe to the masks of the last
_MOST_KNOWN = 20_000  # clear patches to compare with
_LEAST = 0.01  # of a score


def _shares(mask: Tensor, grid: torch.Size) -> Tensor:
    return F.adaptive_avg_pool2d(mask[None].float(), (grid[0], grid[1]))[0]


def _enlarged(patches: Tensor, shape: torch.Size) -> Tensor:
    return F.interpolate(patches[None, None], shape, mode="bilinear")[0, 0]


def _rim(mask: Tensor) -> Tensor:
    """What lies just outside the mask's thick parts. Patches are too coarse to move those outlines outward."""
    thick = -filters.dilate(-(mask := mask.float()), _THICK)
    return filters.dilate(thick, _THICK + _RIM) > filters.close(mask, _THICK)


def _novelty(features: Tensor, clear: Tensor) -> Tensor:
    """Half the squared distance from each patch to a near one that another frame has clear.

    It is not the very nearest, which may be a hole in the mask of the same object.
    """
    stride = 1 + int(clear.sum()) // _MOST_KNOWN
    known, owners = features[clear][::stride], clear.nonzero()[::stride, 0]
    likeness = (
        F.pad(own @ known[owners != t].T, (0, _NEAREST)).topk(_NEAREST).values[..., -1]
        for t, own in enumerate(features)
    )
    return 1 - torch.stack(list(likeness))


def corrected(features: Tensor, logits: Sequence[Tensor]) -> list[Tensor]:
    """Better masks (H, W) for T frames, from their unit features (T, h, w, C) and our log odds (H, W) of an object."""
    masks, grid, shape = [logit > 0 for logit in logits], features.shape[1:3], logits[0].shape
    shares = torch.stack([_shares(mask, grid) for mask in masks])
    centred = (features - features.mean((0, 1, 2))).flatten(0, 2)
    variance = centred.square().sum(1).mean()
    if not shares.any() or variance < 1e-6:
        return masks
    # A score is set against that at an outline. Small objects fill little of their patches,
    # and are blurred twice: as their masks are pooled, and as the probe is fitted to that.
    inside = sum(_enlarged(share, shape)[mask].sum() for share, mask in zip(shares, masks, strict=True))
    outline = _OUTLINE * (inside / sum(mask.sum() for mask in masks)) ** 2
    novelty = 2 * _novelty(features, shares == 0) / variance
    gram = centred.T @ centred + _RIDGE * variance * torch.eye(centred.shape[1]).to(centred)

    def mask_of(logit: Tensor, rim: Tensor, *patches: Tensor) -> Tensor:
        own, usual, new = (_enlarged(x, shape).clamp_min(_LEAST) / outline for x in patches)
        most = _MOST_ADDED[0] + (_MOST_ADDED[1] - _MOST_ADDED[0]) * (2 * (usual - own)).clamp(0, 1)
        return logit + (_SLOPE * usual.log().lerp(new.log(), _NOVELTY)).minimum(most * ~rim) > 0

    ours, rims = shares, list(map(_rim, masks))
    for _ in range(_ROUNDS):
        probe = shares.mean() + (centred @ torch.linalg.solve(gram, centred.T @ shares.flatten())).view_as(shares)
        masks = list(map(mask_of, logits, rims, ours, probe, novelty))
        shares = torch.stack([_shares(mask, grid) for mask in masks])
    return masks
