"""Teaching the mask a scene, and using the weights."""

import copy
import pickle

import pytest
import torch
from PIL import Image

import dtmp_torch as dtmp
from dtmp_torch.background import mask_net
from dtmp_torch.cli import main
from dtmp_torch.training.tuning import Taught
from tests.background.helpers import ROOM, WARM_UP, H, W, filmed, score, walker
from tests.helpers import STORED, references, stacked, stream_through

# Each walker has a bright reflection below it, which only a label can tell from an object.
TRUTH, REFLECTION = walker(130, top=20), walker(130, 14, top=40)
VIDEO = filmed(TRUTH, ROOM.where(~REFLECTION, 0.9))
OP = dtmp.FrameDCT((H, W), 0.2)


def write(folder, pictures, numbers, name="gt"):
    folder.mkdir(parents=True, exist_ok=True)
    for number, picture in zip(numbers, pictures, strict=True):
        Image.fromarray((255 * picture.float()).clamp(0, 255).byte().numpy()).save(folder / f"{name}{number:06d}.png")
    return folder


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("taught"), [10, *range(24, 70, 9)]
    report = dtmp.teach_mask(
        (OP.A(VIDEO), OP), write(folder, TRUTH[numbers], numbers), folder / "mine.npz", warm_up=WARM_UP, steps=160
    )
    return folder / "mine.npz", report


@pytest.mark.slow
def test_the_later_frames_gain_what_the_report_says(taught):
    path, report = taught
    was, now = (
        score(stacked(stream_through(VIDEO, WARM_UP, mask_weights=x)[-50:], "mask"), TRUTH[-50:]) for x in (None, path)
    )
    assert now > 0.93 > 0.85 > was
    assert (report.before, report.after) == pytest.approx((was, now), abs=0.06)
    assert (report.held_out, report.trained, report.worse) == ([24, 51], [10, 33, 42, 60, 69], False)


def test_taught_weights_heal_a_ghost_and_survive_a_lamp(taught):
    time, lamp = torch.arange(130)[:, None, None], 1 + 0.6 * torch.linspace(0, 1, W) ** 2
    parked = walker(1, 14, 24, top=56)[0].roll(30, 1) & (time < 30)
    video = VIDEO.where(~parked, 0.1) * lamp.where(time > 60, 1)
    results = stream_through(video, WARM_UP, mask_weights=taught[0])
    assert score(stacked(results[-25:], "mask"), TRUTH[-25:]) > 0.9
    assert (results[-1].background - ROOM * lamp)[parked[0]].abs().mean() < 0.03


def test_every_way_to_give_the_weights_gives_the_same_mask(taught, tmp_path):
    path, y = taught[0], OP.A(VIDEO[:12])
    method, expected = dtmp.methods.Fast(mask_weights=str(path)), dtmp.separate(y, OP, mask_weights=path).mask
    assert not expected.equal(dtmp.separate(y, OP).mask)
    assert method == copy.deepcopy(method) == pickle.loads(pickle.dumps(method))
    assert dtmp.separate(y, OP, method).mask.equal(expected)
    dtmp.save_measurements(tmp_path / "y.npz", y, OP)
    config = path.with_name("config.toml")
    config.write_text('mask_weights = "mine.npz"')
    for k, flags in enumerate([["--mask-weights", path], ["--config", config]]):
        assert main(list(map(str, ["separate", tmp_path / "y.npz", "-o", tmp_path / str(k), *flags]))) == 0
        assert (dtmp.read_video(tmp_path / str(k) / "masks") > 0.5).equal(expected)


def test_the_kernels_and_the_reference_agree_on_taught_weights(taught):
    found = stream_through(VIDEO[:26], WARM_UP, mask_weights=taught[0])[-1]
    with references():
        expected = stream_through(VIDEO[:26], WARM_UP, mask_weights=taught[0])[-1]
    assert (found.probability - expected.probability).abs().mean() < 1e-3


def test_a_stored_stream_knows_its_weights(taught, tmp_path):
    stream = dtmp.OnlineSeparator(OP, mask_weights=taught[0])
    stream.warm_up(OP.A(VIDEO[:4]))
    stream.save(tmp_path / "state.npz")
    (tmp_path / "copy.npz").write_bytes(taught[0].read_bytes())
    again = dtmp.OnlineSeparator(OP, mask_weights=tmp_path / "copy.npz")
    again.load(tmp_path / "state.npz")
    assert again.next_frame == 4
    for other in (None, STORED / "mask_net_v1.npz"):
        with pytest.raises(ValueError, match="written with mask_weights"):
            dtmp.OnlineSeparator(OP, mask_weights=other).load(tmp_path / "state.npz")


def test_weights_of_another_network_are_refused():
    with pytest.raises(ValueError, match="not a MaskNet"):
        dtmp.methods.Fast(mask_weights=mask_net.SHIPPED.with_name("band_net.npz"))
    with pytest.raises(TypeError, match="mask_weights must be a file"):
        dtmp.methods.Fast(mask_weights=3)


def test_forty_of_forty_one_labels_are_used(tmp_path):
    folder = write(tmp_path, TRUTH[:41], range(41))
    report = dtmp.teach_mask(filmed(TRUTH[:41]), folder, tmp_path / "mine.npz", warm_up=WARM_UP, steps=1)
    assert len(report.trained + report.held_out) == 40


def test_wrong_labels_are_refused_and_their_harm_replaces_nothing(tmp_path):
    numbers, wrong = [22, 26, 30], TRUTH.roll(30, 1)
    folder = write(tmp_path, [wrong[22], TRUTH[26], wrong[30]], numbers)
    (path := tmp_path / "mine.npz").write_bytes(mask_net.SHIPPED.read_bytes())
    with pytest.raises(ValueError, match=r"2 of 3 labels, such as .*gt000022.* of other frames.*--trust-labels"):
        dtmp.teach_mask(filmed(TRUTH[:32]), folder, path, warm_up=WARM_UP)
    with pytest.warns(UserWarning, match="Teaching made the mask worse.*The file that was there is kept"):
        assert dtmp.teach_mask(filmed(TRUTH[:32]), folder, path, warm_up=WARM_UP, steps=100, trust_labels=True).worse
    assert path.read_bytes() == mask_net.SHIPPED.read_bytes()
    assert "not known" in str(Taught(None, None, [1], []))


@pytest.mark.parametrize("measured", [False, True])
def test_label_correct_and_train_on_the_command_line(measured, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source, first = write(tmp_path / "clip", VIDEO[:40], range(100, 140), "in"), 100
    if measured:
        source, first = tmp_path / "clip.npz", 7
        colour = dtmp.FrameDCT((3, H, W), 0.2)
        dtmp.save_measurements(source, colour.A(VIDEO[:40, None].expand(-1, 3, -1, -1), start=7), colour, start=7)
    flags = [str(source), "--warm-up", "10", "--rate", "0.2"]
    assert main(["label", *flags, "--count", "4", "--teacher", "none"]) == 0
    assert "model-labelled" in capsys.readouterr().out
    numbers = [int(path.stem[5:]) for path in sorted(tmp_path.glob("clip_labels/labels/*"))]
    places = torch.tensor(numbers) - first
    assert len(places) == 4
    assert places.diff().min() >= 4
    assert dtmp.psnr(dtmp.read_video("clip_labels/frames"), VIDEO[places]) > 26
    assert (dtmp.read_video("clip_labels/labels") > 0.5)[TRUTH[places]].float().mean() > 0.7

    write(tmp_path / "clip_labels/labels", TRUTH[places], numbers, "label")
    assert main(["label", *flags]) == 1
    assert "may hold labels that you have corrected" in capsys.readouterr().err
    train = ["train", *flags, "--network", "mask", "--labels", "clip_labels", "--steps", "4"]
    assert main([*train, "-o", "mine.npz"]) == 0
    assert f"F-measure on frame {numbers[1]}, held out" in capsys.readouterr().out
    assert dtmp.methods.Fast(mask_weights="mine.npz") != dtmp.methods.Fast(mask_weights=mask_net.SHIPPED)

    write(tmp_path / "clip_labels/labels", TRUTH[:1], [900])
    assert main([*train, "-o", "other.npz"]) == 1
    assert "gt000900.png has no frame" in capsys.readouterr().err
    assert not (tmp_path / "other.npz").exists()
