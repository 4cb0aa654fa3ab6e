"""The pictures that SmallNet learns from, and random crops of them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.pictures import dead_leaves, texture

# scikit-image ships these, each in the public domain or under CC0, with how often it is to be seen.
PHOTOGRAPHS = {"astronaut": 5, "camera": 5, "coffee": 4, "chelsea": 2, "rocket": 2, "brick": 1, "grass": 1, "text": 1}
_VIEWS = 10  # scaled and turned copies for each of those counts
_GENERATED = 120
_SIDE = 192


def _view(picture: Tensor, rng: torch.Generator) -> Tensor:
    """A colour picture (C, H, W) in some mix of its channels, smaller, and for half of the draws turned."""
    size, turn, gamma = torch.rand(3, generator=rng).tolist()
    mix = torch.rand(len(picture), 1, 1, generator=rng) ** 2 + 0.01
    grey = ((picture * mix).sum(0) / mix.sum())[None, None] ** (0.7 + 0.6 * gamma)
    if turn > 0.5:
        cos, sin, side = math.cos(turn * math.pi), math.sin(turn * math.pi), max(grey.shape)
        axis = torch.arange(side) - side / 2
        x, y = cos * axis + sin * axis[:, None], cos * axis[:, None] - sin * axis
        grid = torch.stack([2 * x / grey.shape[-1], 2 * y / grey.shape[-2]], -1)[None]
        grey = F.grid_sample(grey, grid, "bicubic", "reflection", align_corners=False)
    return F.interpolate(grey, scale_factor=0.45 + 0.55 * size, mode="bicubic", antialias=True)[0, 0]


def _generated(rng: torch.Generator) -> Tensor:
    """Dead leaves, softened as by a lens, with wavy stripes on some of them."""
    shape = (_SIDE, _SIDE)
    smallest, blur, period, turn, depth = torch.rand(5, generator=rng).tolist()
    picture = dead_leaves(shape, rng, int(500 - 380 * smallest), 2 + 8 * smallest)
    axis, zones = torch.arange(_SIDE), dead_leaves(shape, rng, 40, 20)
    along = math.cos(turn * math.pi) * axis + math.sin(turn * math.pi) * axis[:, None]
    phase = (along + 3 * texture(shape, rng, 4.0) + 40 * zones) * (2 * math.pi / (2.8 * 4**period))
    picture = picture * (1 + 0.5 * depth * phase.sin() * (zones > 0.62)) + 0.03 * texture(shape, rng, 2.5)
    radius = torch.fft.fftfreq(_SIDE)[:, None] ** 2 + torch.fft.rfftfreq(_SIDE) ** 2
    return torch.fft.irfft2(torch.fft.rfft2(picture) * torch.exp(-20 * (0.9 * blur) ** 2 * radius), shape)


def stock_pictures() -> list[Tensor]:
    """Views of scikit-image's photographs, and generated pictures. They are the same at every call."""
    try:
        from skimage import data
    except ImportError as error:
        raise ImportError("training on the stock pictures needs scikit-image: pip install scikit-image") from error
    rng = torch.Generator().manual_seed(0)
    pictures = [_generated(rng) for _ in range(_GENERATED)]
    for name, count in PHOTOGRAPHS.items():
        photograph = torch.atleast_3d(torch.from_numpy(getattr(data, name)().copy())).permute(2, 0, 1) / 255
        pictures += [_view(photograph, rng) for _ in range(count * _VIEWS)]
    return pictures


def crop(x: Tensor, sizes: tuple[int, ...], rng: torch.Generator) -> Tensor:
    """A random block of `x`, of these sizes or of as much as there is, perhaps flipped along each axis."""
    for dim, size in enumerate(sizes):
        size = min(size, x.shape[dim])
        x = x.narrow(dim, int(torch.randint(x.shape[dim] - size + 1, (), generator=rng)), size)
    return x.flip([dim for dim, coin in enumerate(torch.rand(len(sizes), generator=rng)) if coin < 0.5])


def crops(pictures: list[Tensor], count: int, side: int, rng: torch.Generator) -> Tensor:
    """A batch (count, 1, side, side) of crops, flipped, transposed and made negative at random."""
    chosen = torch.randint(len(pictures), (count,), generator=rng).tolist()
    blocks = [crop(pictures[i], (side, side), rng) for i in chosen]
    batch = torch.stack([block.T if i % 2 else block for i, block in enumerate(blocks)])[:, None]
    return torch.where(torch.rand(count, 1, 1, 1, generator=rng) < 0.25, 1 - batch, batch)
