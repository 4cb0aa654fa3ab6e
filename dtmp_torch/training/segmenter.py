"""Training the mask in the streams that it steers, so that it meets its own mistakes."""

import functools
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support import threads
from dtmp_torch._support.archive import Archive
from dtmp_torch._support.tensors import leaves, select
from dtmp_torch.background import background_model
from dtmp_torch.background.background_model import BackgroundModel, LearningRates, UpdateRates
from dtmp_torch.background.mask_net import MaskNet, network
from dtmp_torch.kernels import constants as K, filters
from dtmp_torch.training import hard_cases
from dtmp_torch.training.actors import FRAMES
from dtmp_torch.training.clips import Dice
from dtmp_torch.training.pictures import stock_pictures
from dtmp_torch.training.scenes import BATCH, EDITION, Scenes, Shot

_STREAMS = 96  # batches of scenes that take turns, so that successive steps see different ones
_LIVES = (12, 12, 24, 24, FRAMES, FRAMES)  # in steps. Short ones bring new scenes, and long ones slow faults
_STRIDES = torch.tensor([1.0, 1, 1, 1, 4, 12, 40])  # the frames that one step of a stream may stand for
_WARM_UP = 5  # frames that a stream's first background is found from
_EMPTY = 0.45  # the share of the warm-ups that have no objects
# A pixel weighs this much more in an object, in one of a few pixels, in a shadow, and where the background is wrong.
_OBJECT, _SMALL, _SHADOW, _WRONG = 0.2, 3.0, 1.7, 0.7
_OVERLAP, _GHOST = 0.7, 0.6  # the weights of the loss on overlap, and of the second answer
_TELLING = 2.0  # the second answer weighs this much more in objects and in ghosts, which look alike
_STANDING = 1.0  # and this much more again in an object that stands, which a false answer would tear
# From this share of the steps on, there are more ghosts, and the learning rate is so many times as high.
LAST_LEG = 0.78, 2.0
# The shipped weights are the mean over these parts of a run.
_AVERAGED = (0.7, 0.775), (0.92, 1.0)
# Log odds that a full run adds to the two answers at its end. The weight on shadows leaves outlines too thin, and a
# ghost that is not healed soon is taken for something that stands.
_LEAN = 1.0, 0.8
_AHEAD = 24  # examples that a second thread makes while the network learns


class _Stream(NamedTuple):
    model: BackgroundModel
    past: Tensor  # what lingers of the last frames
    taint: Tensor  # how much of each pixel of the background is an object, a shadow or another scene
    stride: Tensor  # the frames that a step stands for


class _Example(NamedTuple):
    stream: _Stream  # with the light fitted to the frame
    shot: Shot  # in standard units
    exposed: Tensor
    weight: Tensor  # of each pixel in the first answer's loss
    wrong: Tensor  # the second answer


def _targets(stream: _Stream, shot: Shot, exposed: Tensor) -> tuple[Tensor, Tensor]:
    """Those fields of an `_Example`."""
    background, spread, cover = stream.model.pictures[:, 0], stream.model.spread, shot.cover
    lonely = (1 - 6 * filters.blur(cover, 4)).relu()
    # Between counting pixels, which large objects would rule, and counting scenes.
    weight = (cover.mean((1, 2, 3), keepdim=True) + 0.02).rsqrt() * exposed
    weight = weight * (1 + (_OBJECT + _SMALL * lonely) * cover + _SHADOW * shot.shadow)
    # An object that is part of the background, and flat, shows by nothing. To guess at it is to see things.
    shows = ((shot.frame - background).abs() / (spread + 0.04)).amax(1, keepdim=True)
    unseen = (1.5 - filters.blur(shows, 2) / 1.5).maximum(filters.dilate(stream.taint, 1) * shot.resting)
    weight = weight * (1 - cover * unseen.clamp(0, 0.97))
    # A fault of the background can be told only where the frame shows it.
    fault, change = ((x - background)[:, :1].abs() for x in (shot.calm, shot.frame))
    fault = fault.minimum(1.5 * change) * (1 - cover)
    wrong = (filters.pool(fault, 2) / (0.08 + 0.7 * filters.pool(spread[:, :1], 2)) - 0.5).clamp(0, 1)
    return weight * (1 + _WRONG * F.interpolate(wrong, scale_factor=2) * (1 - cover)), wrong * (
        1 - 3 * filters.pool(cover, 2)
    ).relu()


def _loss(example: _Example, differs: Tensor, wrong: Tensor) -> Tensor:
    cover, weight = example.shot.cover, example.weight
    lonely = (1 - 6 * filters.blur(cover, 4)).relu()
    cover = (cover * (1 + 2 * lonely.square())).clamp_max(1)  # or enlarging the mask would lose tiny objects
    objects = 0.3 * F.binary_cross_entropy_with_logits(differs, cover, weight)
    found, counted = differs.sigmoid(), weight.clamp_max(filters.median(weight.flatten(1)).view(-1, 1, 1, 1))
    both, apart = ((x * counted).sum((1, 2, 3)) for x in (found * cover, (found - cover).abs()))
    overlap = (apart / (both + apart + 60)).mean()
    weight = example.exposed * (1 + _TELLING * filters.pool(cover.maximum(2 * example.stream.taint).clamp_max(1), 2))
    weight = weight * (1 + _STANDING * filters.pool(example.shot.cover * example.shot.resting, 2))
    return objects + _OVERLAP * overlap + _GHOST * F.binary_cross_entropy_with_logits(wrong, example.wrong, weight)


def _skipped(stream: _Stream, shot: Shot, updates: UpdateRates) -> _Stream:
    """A stream after the rest of the frames that its step stands for, in which it learns as it just did."""
    model, more = stream.model, stream.stride - 1
    background, last, recent, settled = model.pictures.unbind(1)
    steady = torch.addcmul(model.offset, shot.steady, model.scale)
    rate = F.interpolate(updates.rate, scale_factor=2)
    taken = 1 - (1 - rate.clamp_max(0.05)) ** more
    pictures = background.lerp(steady, taken), last, recent, settled.lerp(steady, 1 - (1 - K.SETTLED_RATE) ** more)
    # Each step draws one sample of these sizes, so they move as in a few frames and not as in all.
    haste, size = more.clamp_max(5), (last - background).abs().minimum(3 * (model.spread + K.MIN_SPREAD))
    spread = model.spread.lerp(size, haste * F.interpolate(updates.clear, scale_factor=2) / 40)
    size = (last - recent)[:, :1].abs().div(1 - K.RECENT_RATE).minimum(3 * (model.activity + K.MIN_SPREAD))
    model = model._replace(
        pictures=torch.stack(pictures, 1),
        spread=spread,
        activity=model.activity.lerp(size, haste * K.ACTIVITY_RATE),
        learning_rate=model.learning_rate / (1 + more * updates.clear * model.learning_rate),
        still=model.still + more * (model.still > 3),
    )
    return stream._replace(model=model, taint=stream.taint.lerp(shot.things, 1 - (1 - rate) * (1 - taken)))


def _mirrored(x: Tensor, turn: int) -> Tensor:
    return x.flip(-1) if turn % 2 else x


def _name(slot: int) -> str:
    """That of a stream in a file. One from another edition of the scenes is not found, so a new one begins."""
    return f"stream{EDITION}.{slot}"


class Rollouts:
    """An objective with a memory: each call takes one batch of streams one step on."""

    def __init__(self, net: MaskNet, seed: int, steps: int) -> None:
        self.net, self.seed, self.calls = net, seed, 0
        self._averaged = [range(int(first * steps), int(stop * steps)) for first, stop in _AVERAGED]
        self._hard_from = LAST_LEG[0] * steps
        self.averaged = [part.detach().clone() for part in net.parts]
        self.streams: dict[int, _Stream] = {}
        self._pictures = [picture for picture in stock_pictures() if min(picture.shape) >= 96]
        self._worker = ThreadPoolExecutor(1)
        self._ahead: list[Future[_Example]] = []
        self._scenes = functools.lru_cache(_STREAMS + 2 * _AHEAD)(self._draw)

    def pack(self) -> dict[str, Tensor]:
        """The streams and the mean of the weights, as they stand."""
        trees = {_name(slot): stream for slot, stream in self.streams.items()} | {"mean": tuple(self.averaged)}
        return {f"{name}.{i}": x for name, tree in trees.items() for i, x in enumerate(leaves(tree))}

    def unpack(self, file: Archive, done: int) -> None:
        """Go on from a file that holds them, `done` steps into the run."""

        def read(name: str, count: int) -> list[Tensor]:
            return [torch.from_numpy(file.array(f"{name}.{i}")) for i in range(count)]

        self.calls = done
        if file.header["version"] == 1:  # it has no mean, and streams of other scenes
            return
        self.averaged = read("mean", len(self.averaged))
        for slot in (slot for slot in range(_STREAMS) if f"{_name(slot)}.0" in file.names):
            *model, past, taint, stride = read(_name(slot), len(BackgroundModel._fields) + 3)
            self.streams[slot] = _Stream(BackgroundModel(*model), past, taint, stride)

    @torch.no_grad()
    def finish(self, full: bool) -> None:
        """Give the network the mean of its weights, and lean its answers if the run was the `full` recipe."""
        for weight, mean in zip(self.net.parts, self.averaged, strict=True):
            weight.copy_(mean)
        self.net.parts[-2][:4] += _LEAN[0] * full
        self.net.parts[-2][4] += _LEAN[1] * full

    def _draw(self, slot: int, life: int) -> Scenes:
        return Scenes(self._pictures, (self.seed * 100_003 + life) * _STREAMS + slot, 3 if slot % 5 == 0 else 1)

    def _opened(self, scenes: Scenes, t: int, rng: torch.Generator) -> _Stream:
        dice, gap = Dice(rng, BATCH), int(torch.randint(3, 14, (), generator=rng))
        crowded, shots = 1 - dice.coin(_EMPTY), []
        for when in range(t - 1 - gap * (_WARM_UP - 1), t, gap):
            shot = scenes.film(when, rng, crowded)
            shot, past = scenes.recovered(shot, when, None, rng)
            shots.append(shot)
        frames, things = (torch.stack(x, 1) for x in zip(*((shot.frame, shot.things) for shot in shots), strict=True))
        warm, cold = background_model.initialise(frames), background_model.initialise(frames[:, -1:])
        # A warm-up is recovered offline, and can be calmer or rougher than what follows.
        spread, calm = warm.spread * dice.scale(0.6, 1.4), torch.addcmul(warm.offset, shot.calm, warm.scale)
        warm.pictures[:, ::3].lerp_(calm[:, None], ((1 - crowded) * dice.uniform(0, 1))[:, None])
        warm = warm._replace(learning_rate=warm.learning_rate * dice.scale(0.1, 1), spread=spread)
        alone, taint = dice.coin(0.1) > 0, things.mean(1).mul(2).clamp_max(1).square()
        stride = _STRIDES[torch.randint(len(_STRIDES), (BATCH, 1, 1, 1), generator=rng)]
        return _Stream(select(alone, cold, warm), past, shot.things.where(alone, taint), stride)

    @torch.no_grad()
    def _example(self, call: int) -> _Example:
        """What one call works on. It follows from its stream's last call alone, so it can be made ahead."""
        turn, slot = divmod(call, _STREAMS)
        length = _LIVES[slot % len(_LIVES)]
        life, age = divmod(turn + slot * length // _STREAMS, length)
        t = age + (7 * (life + slot)) % max(FRAMES - length, 1)
        with threads.torch_alone():
            scenes, rng = self._scenes(slot, life), torch.Generator().manual_seed(self.seed * 1_000_003 + call)
            stream = self.streams[slot] if age and slot in self.streams else self._opened(scenes, t, rng)
            shot, dice, hard = scenes.film(t, rng), Dice(rng, BATCH), call >= self._hard_from
            shot, past = scenes.recovered(shot, t, stream.past, rng)
            model, frame, exposed = background_model.match_light(stream.model, shot.frame)
            shot = shot._replace(frame=frame, calm=torch.addcmul(model.offset, shot.calm, model.scale))
            pictures, taint = hard_cases.torn(model.pictures, stream.taint, shot, dice)
            if hard:
                pictures, taint = hard_cases.haunted(pictures, taint, shot, dice)
            taint = taint.maximum((t - 1 <= scenes.cut) & (t > scenes.cut))
            stream = _Stream(model._replace(pictures=pictures), past, taint, stream.stride)
            return _Example(stream, shot, exposed, *_targets(stream, shot, exposed))

    def __call__(self, rng: torch.Generator) -> Tensor:
        for call in range(self.calls + len(self._ahead), self.calls + min(_AHEAD, _STREAMS)):
            self._ahead.append(self._worker.submit(self._example, call))
        example = self._ahead.pop(0).result()
        (turn, slot), self.calls = divmod(self.calls, _STREAMS), self.calls + 1
        stream, shot, exposed = example[:3]
        features = _mirrored(background_model.features_of(stream.model, shot.frame), turn)
        differs, wrong = (_mirrored(x, turn) for x in network(tuple(self.net.parts), features))
        with torch.no_grad():
            model, _, updates = background_model.update(
                stream.model, shot.frame, differs, wrong, exposed, LearningRates()
            )
            model, *rest = _skipped(stream._replace(model=model), shot, updates)
            dense = BackgroundModel(*(x.contiguous() for x in model))  # as it would be from a file
            self.streams[slot] = _Stream(dense, *(x.contiguous() for x in rest))
            count = sum(len(range(part.start, min(part.stop, self.calls))) for part in self._averaged)
            if not count or any(self.calls - 1 in part for part in self._averaged):
                for mean, weight in zip(self.averaged, self.net.parts, strict=True):
                    mean.lerp_(weight, 1 / max(count, 1))
        return _loss(example, differs, wrong)
