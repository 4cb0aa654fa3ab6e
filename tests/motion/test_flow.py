import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.motion import RAFT, LucasKanade, warp
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import seeded

SHIFTS = [(0, 0), (3, -2), (-20, 0), (14, 20)]


def endpoint_errors(picture):
    height, width = picture.shape
    second = torch.stack([picture[20 - dy : height - 20 - dy, 20 - dx : width - 20 - dx] for dx, dy in SHIFTS])[:, None]
    flow = LucasKanade()(picture[20:-20, 20:-20].expand_as(second), second)
    return (flow - torch.tensor(SHIFTS, device=picture.device)[:, :, None, None]).norm(dim=1).mean((1, 2))


def test_shifts_up_to_20_pixels(device):
    assert endpoint_errors(GeneratedVideo((200, 241)).background.to(device)).max() < 0.1


def test_shifts_of_a_real_frame(data):
    assert endpoint_errors(dtmp.read_video(data("highway"), stop=1)[0]).max() < 0.5


def test_an_object_moves_and_its_background_does_not():
    first = GeneratedVideo((96, 128)).background.repeat(2, 1, 1, 1)
    first[0, 0, 30:70, 40:80] = first[1, 0, 33:73, 36:76] = GeneratedVideo((40, 40), seed=3).background * 1.3
    flow = LucasKanade()(first[:1], first[1:])[0]
    assert flow[:, 40:60, 50:70].mean((1, 2)).tolist() == pytest.approx([-4, 3], abs=0.3)
    assert flow[:, :, 105:].abs().mean() < 0.3


@pytest.mark.parametrize("shape", [(1, 1), (5, 40), (33, 31)])
def test_a_blank_picture_has_no_flow(shape):
    assert LucasKanade()(torch.zeros(1, 1, *shape), torch.zeros(1, 1, *shape)).abs().max() == 0


def test_warp_samples_where_the_flow_points():
    ramp = (torch.arange(6.0)[:, None] * 10 + torch.arange(8))[None, None]
    moved = warp(ramp, torch.tensor([1.5, -1.0]).view(1, 2, 1, 1).expand(1, 2, 6, 8))
    torch.testing.assert_close(moved[..., 1:, :6], ramp[..., 1:, :6] - 8.5)


def test_raft_gets_the_input_that_torchvision_specifies():
    raft_small = pytest.importorskip("torchvision.models.optical_flow").raft_small

    with seeded():
        model = raft_small()
    first, second = GeneratedVideo((128, 136)).clip(2)[0][:, None, None]
    with torch.no_grad():
        flow = RAFT(model, updates=2)(first, second)
        assert RAFT(model, updates=1)(first[..., :37, :50], second[..., :37, :50]).shape == (1, 2, 37, 50)
        assert model.training
        expected = model.eval()(*(x.repeat(1, 3, 1, 1) * 2 - 1 for x in (first, second)), num_flow_updates=2)[-1]
    torch.testing.assert_close(flow, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_lanczos_keeps_fine_detail_that_bicubic_wears_away(dtype):
    def wave(shift):
        return (2 * (torch.arange(64, dtype=dtype) + shift)).sin().expand(1, 1, 8, -1)

    flow = torch.tensor([2.4, 0], dtype=dtype).view(1, 2, 1, 1).expand(1, 2, 8, 64)
    lanczos, bicubic = (
        (dtmp.motion.warp(wave(0), flow, mode) - wave(2.4))[..., 6:-6].abs().max() for mode in ("lanczos", "bicubic")
    )
    assert lanczos < 0.06 < 0.15 < bicubic
