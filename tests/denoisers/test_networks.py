import copy
import pickle

import pytest
import torch
from torch import nn

import dtmp_torch as dtmp
from dtmp_torch import denoisers as D
from dtmp_torch.denoisers import unet
from dtmp_torch.denoisers.small_net import SHIPPED
from dtmp_torch.io.footage import images
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import randn, seeded, stream_through

PICTURE = GeneratedVideo((45, 61), seed=7).background[None, None]
NOISY = PICTURE + 0.1 * randn(*PICTURE.shape)


def stack(channels=1, eps=1e-5):
    """A small DnCNN with batch norm, as its authors would write it."""
    with seeded():
        layers = [nn.Conv2d(channels, 6, 3, padding=1), nn.ReLU(), nn.Conv2d(6, 6, 3, padding=1, bias=False)]
        layers += [nn.BatchNorm2d(6, eps), nn.ReLU(), nn.Conv2d(6, channels, 3, padding=1)]
        layers[3].running_var.uniform_(0.001, 0.01)
    return nn.Sequential(*layers).eval()


def saved(tmp_path, content):
    torch.save(content, tmp_path / "net.pth")
    return tmp_path / "net.pth"


def named(prefix, network):
    return {f"{prefix}.{key}": value for key, value in network.state_dict().items()}


@pytest.mark.parametrize(
    ("prefix", "eps"), [("dncnn", 1e-5), ("module.dncnn", 1e-5), ("model", 1e-4), ("module.model", 1e-4)]
)
@pytest.mark.parametrize("wrapped", [False, True])
def test_sequential_layouts_predict_the_noise(tmp_path, prefix, eps, wrapped):
    weights = named(prefix, stack(eps=eps))
    state = torch.get_rng_state()
    net = D.DnCNN.from_checkpoint(saved(tmp_path, {"state_dict": weights, "epoch": 3} if wrapped else weights))
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(net.plain(NOISY), NOISY - stack(eps=eps)(NOISY))


def test_the_user_can_say_what_it_predicts_and_that_is_saved(tmp_path):
    net = D.DnCNN.from_checkpoint(saved(tmp_path, named("model", stack())), predicts="image", sigma=0.1)
    again = D.DnCNN.from_checkpoint(saved(tmp_path, net.state_dict()))
    torch.testing.assert_close(again.plain(NOISY), stack(eps=1e-4)(NOISY))
    assert again.trained == (0.1, 0.1)


def test_deepinv_models_load_and_plug_in(tmp_path, measured):
    deepinv = pytest.importorskip("deepinv")
    with seeded():
        model = deepinv.models.DnCNN(1, 1, depth=13, nf=4, pretrained=None)
        strided = deepinv.models.DRUNet(1, 1, nc=(4, 4, 4, 4), nb=1, pretrained=None)
    torch.testing.assert_close(
        D.DnCNN.from_checkpoint(saved(tmp_path, model.state_dict())).plain(NOISY), model(NOISY, 0.1)
    )
    video, op, y = measured
    with torch.no_grad():
        # Untrained networks are poor denoisers: they must run, and the adapter must make them harmless.
        assert dtmp.separate(y, op, image_denoiser=model).frames.isfinite().all()
        for denoiser in (deepinv.models.MedianFilter(3), D.Rescaled(strided, (0.01, 0.2))):
            assert dtmp.psnr(dtmp.separate(y, op, image_denoiser=denoiser).frames, video) > 29


@pytest.mark.parametrize(
    ("name", "sigma", "expected"),
    [("dncnn_blind_20.pth", 25, 30.0), ("dncnn_sigma25_17.pth", 25, 30.1), ("simplecnn_sigma15_4.pth", 15, 31.6)],
)
def test_published_checkpoints_give_their_figures(data, name, sigma, expected):
    clean = images.read_image(data("set12") / "01.png", color=False)[None] / 255
    denoised = D.DnCNN.from_checkpoint(data(name))(clean + sigma / 255 * randn(*clean.shape), sigma / 255)
    assert dtmp.psnr(denoised, clean) == pytest.approx(expected, abs=0.2)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


def test_a_bad_checkpoint_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"unknown layout.*encoder\.0\.weight"):
        D.DnCNN.from_checkpoint(saved(tmp_path, named("encoder", stack())))
    with pytest.raises(ValueError, match="pickled object"):
        D.DnCNN.from_checkpoint(saved(tmp_path, {"state_dict": Trap()}))
    (tmp_path / "bare.pth").write_bytes(pickle.dumps(Trap(), protocol=2))
    with pytest.raises(ValueError, match="pickled object"):
        D.DnCNN.from_checkpoint(tmp_path / "bare.pth")
    path = saved(tmp_path, named("dncnn", stack(3)))
    with pytest.raises(ValueError, match="takes 3 channels and the frames have 1"):
        D.DnCNN.from_checkpoint(path)(NOISY, 0.1)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match=r"net\.pth is truncated"):
        D.DnCNN.from_checkpoint(path)


@pytest.mark.parametrize("sigma", [1e-4, 0.01, 0.1, 1.0, 5.0])
def test_the_shipped_network_is_never_far_behind_and_at_usual_levels_ahead(sigma, device):
    clean, noisy = PICTURE.to(device), (PICTURE + sigma * randn(*PICTURE.shape)).to(device)
    lead = dtmp.psnr(D.SmallNet()(noisy, sigma), clean) - dtmp.psnr(D.SlidingDCT()(noisy, sigma), clean)
    assert lead > (0.5 if 0.1 <= sigma <= 1 else -0.7)


def test_the_shipped_weights_are_small_and_save_whole(tmp_path):
    D.SmallNet().save(tmp_path / "net.npz")
    assert SHIPPED.stat().st_size < 1e6
    assert torch.equal(D.SmallNet(tmp_path / "net.npz")(NOISY, 0.1), D.SmallNet()(NOISY, 0.1))


@pytest.mark.parametrize("broken", [lambda x, sigma: 50 * x, lambda x, sigma: x], ids=["explodes", "idles"])
def test_a_network_that_fails_hands_over_to_the_sliding_dct(broken):
    torch.testing.assert_close(D.Rescaled(broken, 0.05)(NOISY, 0.1), D.SlidingDCT()(NOISY, 0.1))


def test_rescaled_shows_a_network_only_what_it_knows():
    seen = []

    def network(x, sigma):
        seen.append((x.shape[-2:], sigma.tolist()))
        return D.Wavelet()(x, sigma)

    denoised = D.Rescaled(network, (0.0625, 0.125), multiple=8)(NOISY.repeat(2, 1, 1, 1) * 5, torch.tensor([0.5, 0.1]))
    assert seen == [((48, 64), pytest.approx([0.125, 0.1]))]
    assert dtmp.psnr(denoised[:1] / 5, D.Wavelet()(NOISY, 0.1)) > 45


class Strided(nn.Module):
    def __init__(self, channels=1):
        super().__init__()
        self.norm, self.share = nn.BatchNorm2d(channels), nn.Parameter(torch.tensor(0.5))

    def forward(self, x, sigma):
        coarse = nn.functional.interpolate(nn.functional.avg_pool2d(self.norm(x), 2), scale_factor=2)
        return x + self.share * (coarse - x)


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_a_users_module_comes_back_as_it_was(scene, method, device):
    module, video = Strided(), scene[0][:, :31, :45].to(device, torch.float64)
    before = copy.deepcopy(module.state_dict())
    results = stream_through(video, 22, rate=0.4, method=method, image_denoiser=module)
    assert dtmp.psnr(results[-1].frames, video[-1]) > 24
    assert (module.training, module.norm.training) == (True, True)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_a_users_colour_network_is_named(measured):
    _, op, y = measured
    with pytest.raises(ValueError, match="Strided failed on grey pictures"):
        dtmp.separate(y, op, image_denoiser=Strided(3))


def test_the_quick_shuffles_are_torchs():
    x = randn(2, 8, 4, 6)
    assert torch.equal(unet.shuffled(x), torch.nn.functional.pixel_shuffle(x, 2))
    assert torch.equal(unet.unshuffled(x), torch.nn.functional.pixel_unshuffle(x, 2))


def smoothing_stack(gaps):
    """Seven layers of IRCNN's shapes. One channel passes the input on, and the other a local mean of it."""
    one, layers = torch.nn.functional.pad(torch.ones(1, 1), [1] * 4), {}
    for k in range(7):
        weight = torch.eye(2)[:, :, None, None] * one
        weight = one.expand(2, 1, 3, 3) if k == 0 else torch.stack([one, -one])[None] if k == 6 else weight
        layers[f"model.{2 * k}.weight"] = weight.clone()
    layers["model.0.weight"][1, 0] = 1 / 9
    for k, way in ((1, 1), (5, 1), (3, -1)) if gaps[1] > 1 else ((1, 1), (3, -1)):  # these cancel with the right gaps
        layers[f"model.{2 * k}.weight"][1, 1] = one.roll(way, 1)
    return layers


@pytest.mark.parametrize("gaps", [(1, 2, 3, 4, 3, 2, 1), (1,) * 7], ids=["ircnn", "dncnn"])
def test_ircnn_is_told_from_a_dncnn_of_its_shapes(tmp_path, gaps):
    layers, x = smoothing_stack(gaps), 1 + randn(1, 1, 20, 20) / 10
    torch.save({str(k): layers if k == 7 else {} for k in range(25)}, tmp_path / "a.pth")
    net, noise = dtmp.denoisers.DnCNN.from_checkpoint(tmp_path / "a.pth", sigma=15 / 255), x
    for k, (weight, gap) in enumerate(zip(layers.values(), gaps, strict=True)):
        noise = torch.nn.functional.conv2d(noise.relu() if k else noise, weight, padding=gap, dilation=gap)
    torch.save(net.state_dict(), tmp_path / "b.pth")
    for same in (net, dtmp.denoisers.DnCNN.from_checkpoint(tmp_path / "b.pth")):
        torch.testing.assert_close(same.plain(x), x - noise)
    assert not torch.allclose(
        dtmp.denoisers.DnCNN.from_checkpoint(tmp_path / "b.pth", dilations=[2]).plain(x), x - noise
    )
