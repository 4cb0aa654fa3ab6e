"""A pretrained network's labels for a sample of a stream, and what teaching them has changed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support import files, pixels
from dtmp_torch.background import background_model, mask_net, masks, scales
from dtmp_torch.io.footage import images
from dtmp_torch.io.footage.labels import MOTION, OUTSIDE, UNKNOWN
from dtmp_torch.training import corrections, extractors
from dtmp_torch.training.extractors import Extractor
from dtmp_torch.training.samples import Example

FRAMES = 24  # that the teacher labels
_UNSURE = 1e-3  # no probability of ours is nearer to 0 or 1 than this
_ROWS, _ROOM = 4, (270, 480)  # of the picture, and of each panel in it


class Changes(NamedTuple):
    """What teaching did to the masks of the frames that the teacher labelled."""

    frames: list[int]
    removed: float  # pixels that have left the masks, as a share of those frames
    added: float
    masked: float  # before
    picture: Path

    def __str__(self) -> str:
        return (
            f"on {len(self.frames)} model-labelled frames, the mask covered {self.masked:.2%} of the picture. Teaching "
            f"removed {self.removed:.2%} and added {self.added:.2%}; see {self.picture}"
        )


def picture_beside(weights: Path) -> Path:
    return weights.with_suffix(".changes.png")


def labelled(
    extractor: Extractor, examples: Sequence[Example], given: Mapping[int, Tensor] | None = None
) -> list[Tensor]:
    """The teacher's mask of each. Where a user has `given` a frame's label, it learns from that."""
    logits = [example.probability.float().logit(_UNSURE) for example in examples]
    for k, example in enumerate(examples):
        if given and example.number in given:
            label = given[example.number].to(logits[k].device)
            logits[k] = logits[k].where(
                (label == OUTSIDE) | (label == UNKNOWN), ((label == MOTION).float() - 0.5) * torch.inf
            )
    features = torch.stack([extractors.patches_of(extractor, example.frame) for example in examples])
    return corrections.corrected(features, logits)


def _masks(nets: Sequence[mask_net.MaskNet], example: Example) -> list[Tensor]:
    assert example.model is not None
    features, shape = background_model.features_of(*masks.shown(example.model, example.frame)), example.frame.shape
    answers = (mask_net.network(tuple(part.to(features) for part in net.parts), features)[0][0, 0] for net in nets)
    return [scales.enlarged(differs.sigmoid(), shape, scales.side_of(differs, shape)) > 0.5 for differs in answers]


def compare(
    old: mask_net.MaskNet, new: mask_net.MaskNet, examples: Sequence[Example], labels: Sequence[Tensor], path: Path
) -> Changes:
    """Measure the change, and draw the frames on which it is largest."""
    pairs = [_masks((old, new), example) for example in examples]
    shares = torch.tensor([[float(x.float().mean()) for x in (a & ~b, b & ~a, a)] for a, b in pairs], device="cpu")
    rows = []
    for k in shares[:, :2].sum(1).topk(min(_ROWS, len(pairs))).indices.sort().values.tolist():
        shown = {"before": pairs[k][0], "the teacher (model-labelled)": labels[k], "after": pairs[k][1]}
        frame = pixels.as_bytes(examples[k].frame).expand(3, -1, -1)
        panels = {f"frame {examples[k].number}": frame} | {name: pixels.tinted(frame, x) for name, x in shown.items()}
        rows.append(torch.cat([pixels.titled(pixels.fitted(x, _ROOM), name) for name, x in panels.items()], 2))
    with files.atomic(path) as scratch:
        images.write_image(scratch, torch.cat(rows, 1))
    removed, added, masked = shares.mean(0).tolist()
    return Changes([example.number for example in examples], removed, added, masked, path)
