"""Whatever a camera calls its files, they come in the order in which they were taken."""

import datetime

import pytest
from hypothesis import given, strategies as st

from dtmp_torch.io.footage import images

pytestmark = pytest.mark.filterwarnings("error")


def found(folder, names, match=None):
    for name in names:
        (folder / f"{name}.png").touch()
    return {number: path.stem for number, path in images.numbered(folder, match).items()}


FORMS = [
    *("%Y-%m-%d_%H-%M-%S", "IMG_%Y%m%d_%H%M%S", "%Y%m%d%H%M%S%f", "cam2 %Y-%m-%dT%H.%M.%S.%fZ", "%Y_%m_%d_%H_%M_%S_%f"),
    *("%d-%m-%Y_%H-%M-%S", "%m.%d.%Y %H.%M.%S", "%d%b%Y_%Hh%Mm%Ss", "Shot %Y-%m-%d at %I.%M.%S %p", "t%H-%M-%S"),
]


@given(
    form=st.sampled_from(FORMS),
    eve=st.sampled_from(["2024-05-31 23:59:52", "2023-12-31 23:58:00", "2024-05-01 11:59:55", "2024-02-03 12:59:52"]),
    step=st.sampled_from([1, 7, 60, 3600]),
)
def test_dates_and_times(tmp_path_factory, form, eve, step):
    times = [datetime.datetime.fromisoformat(eve) + datetime.timedelta(seconds=i * step) for i in range(11)]
    names = [time.strftime(form) for time in times]
    assert list(found(tmp_path_factory.mktemp("f"), names).values()) == names


@pytest.mark.parametrize(
    "name",
    [
        lambda i: f"{1305031102.175304 + i * 0.1003:.6f}",
        lambda i: f"{1305031102 + i // 4}_{i % 4 * 250}",
        lambda i: f"t={0.25 * i}s",
        lambda i: f"take1.{i}",
        lambda i: f"step_{i - 5}",
        lambda i: f"frame_-{i}",
        lambda i: f"{2000 - 10 * i}us_{i}",
        lambda i: f"{50 - i}ms_{i}",
        lambda i: f"exp{50 - i}_img{10 * i}",
        lambda i: f"id{i * 7919 % 1009}_{i:03d}",
        lambda i: f"{10 * i}_{'abc'[i % 3] * 2}{i * 7 % 5}x",
        lambda i: f"{'ab'[i // 8]}_{i}",
        lambda i: f"{(57 + i) // 60}m{(57 + i) % 60}s",
        lambda i: f"img_c1_t{i}_z3",
        lambda i: f"f{i}{'_bad' * (i == 7)}",
        lambda i: f"{datetime.datetime(2024, 5, 1) + datetime.timedelta(seconds=i / 4)}".replace(":", "-"),
    ],
    ids=lambda name: name(7),
)
def test_names_with_several_numbers(tmp_path, name):
    names = [name(i) for i in range(16)]
    assert list(found(tmp_path, names).values()) == names


@given(
    form=st.sampled_from(["{}", "in{:06d}", "{:08d}", "s_1_1_{}", "01-02-{:02d}", "cam2.{}"]),
    first=st.sampled_from([0, 50, 1890, 1990, 2088, 112088, 1012088, 20240120]),
)
def test_a_counter_is_not_taken_for_a_date(tmp_path_factory, form, first):
    names = {number: form.format(number) for number in range(first, first + 15)}
    assert list(found(tmp_path_factory.mktemp("f"), names.values()).values()) == list(names.values())


def test_frames_are_numbered_by_their_counter(tmp_path):
    assert list(found(tmp_path, [f"frame{i}_{90 - i}us_cam2" for i in (9, 10, 12)])) == [9, 10, 12]


@pytest.mark.parametrize("stray", ["dark_100ms", "dark_16", "f003 copy", "f003 (1)", "f16ms"])
def test_a_stray_picture_is_named_and_left_out(tmp_path, stray):
    names = [f"f{i:03d}" for i in range(16)]
    with pytest.warns(UserWarning, match=f"passing over {stray[:4]}.*--match"):
        assert list(found(tmp_path, [*names, stray]).values()) == names


@pytest.mark.parametrize("form", ["cam{c}_{t}", "img_t{t}_c{c}", "s_t{t}_z{c}", "{c}_{t}", "{t}_{c}", "f{t}_{side}"])
def test_two_sequences_are_told_apart_by_a_pattern(tmp_path, form):
    names = [form.format(c=c, t=f"{t:02d}", side="lr"[c]) for c in (0, 1) for t in range(6)]
    with pytest.raises(ValueError, match=r"several sequences.*--match"):
        found(tmp_path, names)
    assert list(found(tmp_path, names, form.format(c=1, t="??", side="r") + ".png").values()) == names[6:]
    assert list(found(tmp_path, names, "*").values()) == sorted(names)
