"""Training the mask in the streams that it steers, so that it meets its own mistakes."""

import functools
from concurrent.futures import Future, ThreadPoolExecutor

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support import threads
from dtmp_torch._support.archive import Archive
from dtmp_torch.kernels import filters
from dtmp_torch.scene import background_model
from dtmp_torch.scene.background_model import BackgroundModel, LearningRates
from dtmp_torch.scene.mask_net import MaskNet, network
from dtmp_torch.training.clips import Dice
from dtmp_torch.training.pictures import stock_pictures
from dtmp_torch.training.scenes import BATCH, FRAMES, SIDE, Scenes, Shot

_STREAMS = 96  # batches of scenes that take turns, so that successive steps see different ones
_LIVES = (12, 12, 24, 24, FRAMES, 2 * FRAMES)  # in frames. Short ones bring new scenes, and long ones slow faults
_MISLED = 0.03  # the chance that a stream is told of objects that it has not seen, and that it forgets its own
_WARM_UP = 5  # frames that a stream's first background is the median of
_SHADOW = 3.2  # more for a shadow
_SMALL = 5.0  # more for an object of a few pixels
_OBJECT = 1.6  # the weight of an object's pixel against the background's
_GHOST = 0.35  # the weight of the second answer
_HIDDEN = 0.5  # how far a fault of the background is overlooked behind an object, which would else be absorbed
_AHEAD = 24  # examples that a second thread makes while the network learns

_Example = tuple[BackgroundModel, Shot, Tensor]


def _loss(model: BackgroundModel, shot: Shot, logit: Tensor, ghost: Tensor, exposed: Tensor) -> Tensor:
    area = shot.cover.mean((1, 2, 3), keepdim=True)
    lonely = (1 - 6 * filters.blur(shot.cover, 4)).relu()
    cover = (shot.cover * (1 + 4 * lonely.square())).clamp_max(1)  # or enlarging the mask would lose tiny objects
    # Between counting pixels, which large objects would rule, and counting scenes.
    weight = (area + 0.02).rsqrt() * (1 + (_OBJECT - 1 + _SMALL * lonely) * cover + _SHADOW * shot.shadow) * exposed
    frame, calm = (torch.addcmul(model.offset, x, model.scale) for x in (shot.frame, shot.calm))
    # An object that is part of the background, and flat, shows by nothing. To guess at it is to see things.
    shows = (frame - model.pictures[:, 0]).abs() / (model.spread + 0.04)
    weight = weight * (1 - cover * (1.5 - filters.blur(shows.amax(1, keepdim=True), 3) / 2).clamp(0, 0.97))
    objects = F.binary_cross_entropy_with_logits(logit, cover, weight) * 0.3
    # A fault of the background can be told only where the frame shows it.
    fault, change = (filters.pool((x - model.pictures[:, 0])[:, :1], 2).abs() for x in (calm, frame))
    target = (fault.minimum(1.5 * change) / (0.08 + filters.pool(model.spread[:, :1], 2)) - 0.5).clamp(0, 1)
    target = target * (1 - _HIDDEN * filters.pool(shot.cover, 2))
    return objects + _GHOST * F.binary_cross_entropy_with_logits(ghost, target, exposed)


def _mirrored(x: Tensor, turn: int) -> Tensor:
    return x.flip(-1) if turn % 2 else x


class Rollouts:
    """An objective with a memory: each call takes one batch of streams one frame on."""

    def __init__(self, net: MaskNet, seed: int) -> None:
        self.net, self.seed, self.calls = net, seed, 0
        self.streams: dict[int, tuple[BackgroundModel, Tensor]] = {}
        self._pictures = [picture for picture in stock_pictures() if min(picture.shape) >= 96]
        self._worker = ThreadPoolExecutor(1)
        self._ahead: list[Future[_Example]] = []
        self._scenes = functools.lru_cache(2 * _STREAMS)(self._draw)

    def pack(self) -> dict[str, Tensor]:
        """The streams as they stand."""
        named = {
            f"{slot}.{i}": x for slot, (model, change) in self.streams.items() for i, x in enumerate((*model, change))
        }
        return {f"stream.{name}": x for name, x in named.items()}

    def unpack(self, file: Archive, done: int) -> None:
        """Go on from a file that holds them, `done` steps into the run."""
        self.calls = done
        for slot in range(min(done, _STREAMS)):
            count = len(BackgroundModel._fields) + 1
            *model, change = (torch.from_numpy(file.array(f"stream.{slot}.{i}")) for i in range(count))
            self.streams[slot] = BackgroundModel(*model), change

    def _draw(self, slot: int, life: int) -> Scenes:
        return Scenes(self._pictures, (self.seed * 100_003 + life) * _STREAMS + slot, 3 if slot % 5 == 0 else 1)

    def _opened(self, scenes: Scenes, t: int, rng: torch.Generator) -> tuple[BackgroundModel, Tensor]:
        dice, change = Dice(rng, BATCH), torch.zeros(BATCH, scenes.channels, SIDE, SIDE)
        stride, frames = int(torch.randint(3, 14, (), generator=rng)), []
        for when in range(t - 1 - stride * (_WARM_UP - 1), t, stride):
            shot = scenes.film(when, rng)
            shot, change = scenes.recovered(shot, when, shot.frame - shot.calm, rng)
            frames.append(shot.frame)
        warm = background_model.initialise(torch.stack(frames, 1))
        cold = background_model.initialise(frames[-1][:, None])
        # A warm-up is recovered offline, and can be calmer or rougher than what follows.
        learning_rate = warm.learning_rate * dice.scale(0.1, 1)
        warm = warm._replace(learning_rate=learning_rate, spread=warm.spread * dice.scale(0.5, 1.4))
        return background_model.select(dice.coin(0.12) > 0, cold, warm), change

    @torch.no_grad()
    def _example(self, call: int) -> _Example:
        """What one call works on. It follows from its stream's last call alone, so it can be made ahead."""
        turn, slot = divmod(call, _STREAMS)
        length = _LIVES[slot % len(_LIVES)]
        life, age = divmod(turn + slot * length // _STREAMS, length)
        t = age + (7 * (life + slot)) % max(FRAMES - length, 1)
        with threads.torch_alone():
            scenes, rng = self._scenes(slot, life), torch.Generator().manual_seed(self.seed * 1_000_003 + call)
            model, change = self.streams[slot] if age and turn else self._opened(scenes, t, rng)
            return model, *scenes.recovered(scenes.film(t, rng), t, change, rng)

    def __call__(self, rng: torch.Generator) -> Tensor:
        for call in range(self.calls + len(self._ahead), self.calls + min(_AHEAD, _STREAMS)):
            self._ahead.append(self._worker.submit(self._example, call))
        (model, shot, change), dice = self._ahead.pop(0).result(), Dice(rng, BATCH)
        (turn, slot), self.calls = divmod(self.calls, _STREAMS), self.calls + 1
        with torch.no_grad():
            model, frame, exposed = background_model.match_light(model, shot.frame)
            # A mask that only ever heard the truth from its last answer would learn to repeat that for ever.
            feedback = model.probability.maximum(model.probability.roll(1, 0) * dice.coin(_MISLED))
            feedback = feedback * (1 - dice.coin(_MISLED / 2))
            features = _mirrored(background_model.features(model._replace(probability=feedback), frame), turn)
        logit, ghost = (_mirrored(x, turn) for x in network(tuple(self.net.parts), features))
        with torch.no_grad():
            after = background_model.update(model, frame, logit, ghost, exposed, LearningRates())[0]
            dense = BackgroundModel(*(x.contiguous() for x in after))  # as it would be from a file
            self.streams[slot] = dense, change.contiguous()
        return _loss(model, shot, logit, ghost, exposed)
