import json
from pathlib import Path

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.cli import train
from dtmp_torch.training.trainer import Trainer
from tests.helpers import STORED, randn


def weights(path):
    return dtmp.denoisers.SmallNet(path).state_dict()


@pytest.mark.parametrize("mode", ["", "--through-solver --size 24x24 --iterations 2"])
def test_an_interrupted_run_resumes_to_the_same_weights(dtmp_command, monkeypatch, mode):
    line, step = f"train clip.avi --steps 4 --device cpu {mode}", Trainer.step
    assert dtmp_command(f"{line} -o whole.npz")[0] == 0

    def interrupted(self):
        if self.done == 2:
            raise KeyboardInterrupt
        return step(self)

    with monkeypatch.context() as patch:
        patch.setattr(train, "_SAVE_SECONDS", -1)
        patch.setattr(Trainer, "step", interrupted)
        assert dtmp_command(f"{line} -o cut.npz")[0] == 130
    assert "written with seed = '0', not '1'" in dtmp_command(f"{line} -o cut.npz --seed 1")[1]
    assert "resuming from step 2 of 4" in dtmp_command(f"{line} -o cut.npz")[1]
    torch.testing.assert_close(weights("cut.npz"), weights("whole.npz"), rtol=0, atol=0)
    assert not torch.equal(weights("cut.npz")["body.head.weight"], dtmp.denoisers.SmallNet().body.head.weight)


def test_training_from_nothing_learns_to_denoise(dtmp_command, scene):
    pytest.importorskip("skimage")
    assert dtmp_command("train --steps 30 --learning-rate 0.03")[0] == 0
    clean = scene[0][:1, None]
    denoised = dtmp.denoisers.SmallNet("small_net.npz")(clean + 0.1 * randn(*clean.shape), 0.1)
    assert dtmp.psnr(denoised, clean) > 23


def test_the_stored_version_1_files_open():
    from dtmp_torch.io import weights as weight_files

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
    Path("lab/mine.py").write_text("from dtmp_torch.denoisers import SmallNet as Net")
    Path("lab/my.toml").write_text(f"image_denoiser = '{spec}'")
    assert dtmp_command("run clip.avi --stop 6 --config lab/my.toml -o config")[0] == 0
    assert dtmp_command("run clip.avi --stop 6 --image-denoiser small-net -o flag")[0] == 0
    assert dtmp_command("run clip.avi --stop 6 -o plain")[0] == 0
    config, flag, plain = (
        json.loads(Path(f"{name}/figures.json").read_text())["psnr"] for name in ("config", "flag", "plain")
    )
    assert config == flag != plain
