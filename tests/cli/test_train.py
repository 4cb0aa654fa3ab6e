import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch import kernels
from dtmp_torch.background.mask_net import MaskNet
from dtmp_torch.cli import train
from dtmp_torch.priors import BandNet
from dtmp_torch.training import clips, segmenter
from dtmp_torch.training.courses import Course
from dtmp_torch.training.trainer import Trainer
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import STORED, randn, references


def weights(path):
    return dtmp.denoisers.SmallNet(path).state_dict()


def interrupt(dtmp_command, monkeypatch, line, kind, after):
    step = kind.step

    def interrupted(self):
        if self.done == after:
            raise KeyboardInterrupt
        return step(self)

    with monkeypatch.context() as patch:
        patch.setattr(train, "_SAVE_SECONDS", -1)
        patch.setattr(kind, "step", interrupted)
        assert dtmp_command(line)[0] == 130


@pytest.mark.parametrize("mode", ["", "--through-solver --size 24x24 --iterations 2"])
@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_weights(dtmp_command, monkeypatch, mode):
    line = f"train clip.avi --steps 4 --device cpu {mode}"
    assert dtmp_command(f"{line} -o whole.npz")[0] == 0
    interrupt(dtmp_command, monkeypatch, f"{line} -o cut.npz", Trainer, 2)
    assert "written with seed = '0', not '1'" in dtmp_command(f"{line} -o cut.npz --seed 1")[1]
    assert "resuming from step 2 of 4" in dtmp_command(f"{line} -o cut.npz")[1]
    torch.testing.assert_close(weights("cut.npz"), weights("whole.npz"), rtol=0, atol=0)
    assert not torch.equal(weights("cut.npz")["body.head.weight"], dtmp.denoisers.SmallNet().body.head.weight)


@pytest.mark.parametrize("mode", ["--steps 5", "clip.avi --size 16x16 --steps 5"], ids=["stock", "footage"])
@pytest.mark.slow
def test_the_prior_resumes_in_any_stage_to_the_same_weights(dtmp_command, monkeypatch, mode):
    monkeypatch.setattr(clips, "stock_pictures", lambda: [GeneratedVideo((128, 128)).background])
    monkeypatch.setattr(clips, "_BATCHES", 1)
    line = f"train --network prior --device cpu {mode}"
    assert dtmp_command(line)[0] == 0
    interrupt(dtmp_command, monkeypatch, f"{line} -o cut.npz", Course, 3)
    assert "resuming from step 3" in dtmp_command(f"{line} -o cut.npz")[1]
    whole, cut, shipped = (net.state_dict() for net in (BandNet("band_net.npz"), BandNet("cut.npz"), BandNet()))
    torch.testing.assert_close(cut, whole, rtol=0, atol=0)
    assert all(torch.equal(whole[name], shipped[name]) == name.startswith("annealing.") for name in whole)


def test_annealing_resumes_to_the_same_weights_and_leaves_the_other_networks(dtmp_command, monkeypatch):
    monkeypatch.setattr(clips, "stock_pictures", lambda: [GeneratedVideo((128, 128)).background])
    monkeypatch.setattr(clips, "_BATCHES", 1)
    line = "train --network annealing --steps 3"
    assert dtmp_command(line)[0] == 0
    interrupt(dtmp_command, monkeypatch, f"{line} -o cut.npz", Trainer, 2)
    assert "resuming from step 2" in dtmp_command(f"{line} -o cut.npz")[1]
    whole, cut, shipped = (net.state_dict() for net in (BandNet("band_net.npz"), BandNet("cut.npz"), BandNet()))
    torch.testing.assert_close(cut, whole, rtol=0, atol=0)
    assert all(torch.equal(whole[name], shipped[name]) != name.startswith("annealing.") for name in whole)
    assert "leave out the input" in dtmp_command("train clip.avi --network annealing")[1]


def test_a_prior_of_version_1_gets_the_shipped_part_for_annealing(tmp_path):
    shipped, nested = BandNet().state_dict(), torch.nn.Sequential(BandNet(None))
    old = {name: x for name, x in shipped.items() if not name.startswith("annealing.")}
    torch.testing.assert_close(
        BandNet(STORED / "band_net_v1.npz").annealing.state_dict(), BandNet().annealing.state_dict()
    )
    nested.load_state_dict({f"0.{name}": x for name, x in old.items()})
    torch.testing.assert_close(nested[0].state_dict(), shipped, rtol=0, atol=0)

    earlier, resumed = BandNet(), BandNet()
    del earlier.annealing
    earlier.frame.skip.add_(1)
    Trainer(earlier, None, 10, 0.1, 0, "frame").save(tmp_path / "state.npz", {})
    Trainer(resumed, None, 10, 0.1, 0, "frame").resume(tmp_path / "state.npz", {})
    torch.testing.assert_close(resumed.state_dict(), shipped | earlier.state_dict(), rtol=0, atol=0)


def test_a_prior_is_named_by_flag_or_config_and_the_path_is_reported(dtmp_command, monkeypatch):
    Path("lab").mkdir()
    net = BandNet()
    net.clip.tail_bias.sub_(1)
    net.save("lab/net.npz")
    Path("lab/my.toml").write_text("prior = 'net.npz'", "utf-8")
    for name, option in (("config", "--config lab/my.toml"), ("flag", "--prior lab/net.npz"), ("plain", "")):
        assert dtmp_command(f"run clip.avi --stop 6 --device cpu {option} -o {name}")[0] == 0
    with references():
        assert dtmp_command("run clip.avi --stop 6 -o off")[0] == 0
    config, flag, plain, off = (
        json.loads(Path(f"{name}/figures.json").read_text("utf-8")) for name in ("config", "flag", "plain", "off")
    )
    assert config["psnr"] == flag["psnr"] != plain["psnr"]
    assert (plain["kernels"], off["kernels"]) == (kernels.path(torch.ones(1)), "torch")


@pytest.mark.slow
def test_training_from_nothing_learns_to_denoise(dtmp_command, scene):
    pytest.importorskip("skimage")
    assert dtmp_command("train --steps 30 --learning-rate 0.03")[0] == 0
    clean = scene[0][:1, None]
    denoised = dtmp.denoisers.SmallNet("small_net.npz")(clean + 0.1 * randn(*clean.shape), 0.1)
    assert dtmp.psnr(denoised, clean) > 23


def test_the_stored_version_1_files_open():
    from dtmp_torch._support import weights as weight_files

    layer = torch.nn.Linear(2, 1)
    weight_files.load(STORED / "weights_v1.npz", layer, "Linear")
    assert (layer.weight.tolist(), layer.bias.tolist()) == ([[1, 2]], [3])
    trainer = Trainer(torch.nn.Linear(2, 1), None, 10, 0.1, 0)
    trainer.resume(STORED / "training_v1.npz", {"steps": 10})
    assert (trainer.done, trainer.module.weight.tolist()) == (4, [[1, 2]])


@pytest.mark.parametrize("spec", ["small-net", "net.npz", "mine:Net"])
def test_a_denoiser_is_named_by_flag_or_config(dtmp_command, spec):
    Path("lab").mkdir()
    dtmp.denoisers.SmallNet().save("lab/net.npz")
    Path("lab/mine.py").write_text("from dtmp_torch.denoisers import SmallNet as Net", "utf-8")
    Path("lab/my.toml").write_text(f"image_denoiser = '{spec}'", "utf-8")
    assert dtmp_command("run clip.avi --stop 6 --config lab/my.toml -o config")[0] == 0
    assert dtmp_command("run clip.avi --stop 6 --image-denoiser small-net -o flag")[0] == 0
    assert dtmp_command("run clip.avi --stop 6 -o plain")[0] == 0
    config, flag, plain = (
        json.loads(Path(f"{name}/figures.json").read_text("utf-8"))["psnr"] for name in ("config", "flag", "plain")
    )
    assert config == flag != plain


@pytest.mark.slow
def test_the_mask_resumes_with_its_streams_to_the_same_weights(dtmp_command, monkeypatch):
    monkeypatch.setattr(segmenter, "stock_pictures", lambda: [GeneratedVideo((128, 128)).background])
    monkeypatch.setattr(segmenter, "_STREAMS", 2)
    line = "train --network mask --steps 5"
    assert dtmp_command(line)[0] == 0
    interrupt(dtmp_command, monkeypatch, f"{line} -o cut.npz", Trainer, 3)
    assert "resuming from step 3" in dtmp_command(f"{line} -o cut.npz")[1]
    torch.testing.assert_close(MaskNet("cut.npz").state_dict(), MaskNet("mask_net.npz").state_dict(), rtol=0, atol=0)
    assert "give --network mask" in dtmp_command("train clip.avi --teacher")[1]


@pytest.mark.parametrize(("version", "steps"), [(1, 3), (2, 4)])
def test_a_stored_run_of_the_mask_goes_on_from_its_weights(dtmp_command, monkeypatch, version, steps):
    monkeypatch.setattr(segmenter, "stock_pictures", lambda: [GeneratedVideo((128, 128)).background])
    monkeypatch.setattr(segmenter, "_STREAMS", 2)
    shutil.copy(STORED / f"training_v{version}_mask.npz", "mask_net.state.npz")
    assert f"resuming from step 2 of {steps}" in dtmp_command("train --network mask")[1]
    before, stored = MaskNet(None), np.load(STORED / f"training_v{version}_mask.npz")
    before.restore(version, {name: torch.from_numpy(stored[name]) for name in before.state_dict()})
    torch.testing.assert_close(MaskNet("mask_net.npz").state_dict(), before.state_dict(), rtol=0, atol=0.01)
