"""The plainest step of a stream, recorded once as kernel calls and then replayed.

At 320×240, checking and allocating a step's ninety arrays takes as long as half of its arithmetic. So one grey camera
with method "fast" keeps its buffers, and two sets of them take turns as the state. `stream.advance` is the reference:
the results are the same bit for bit, and any step that is out of the ordinary is left to it.
"""

import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.tensors import leaves, map_tensors
from dtmp_torch.kernels import filters
from dtmp_torch.kernels.cpu.calling import maker
from dtmp_torch.kernels.cpu.tape import Tape
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.methods.fast import Fast, FastStream
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.pipeline import problem, trust
from dtmp_torch.pipeline.stream import Stream
from dtmp_torch.priors import frame
from dtmp_torch.priors.shrinkage import Weights
from dtmp_torch.results import Result
from dtmp_torch.scene import background, background_model, following, mask_net, masks, steadying
from dtmp_torch.scene.segmenter import at_rest, panning_cameras
from dtmp_torch.turbo import steps
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Task
from dtmp_torch.turbo.messages import Message
from dtmp_torch.turbo.noise import updated


def replay_of(method: AnyMethod, op: object, state: Stream[FastStream]) -> "Replay | None":
    """A replay, if the stream is of the kind that has one."""
    if not (type(method) is Fast and isinstance(op, Framewise) and method.frame_iterations <= frame.MOST_ITERATIONS):
        return None
    if panning_cameras(state.segmenter) is not None:
        return None
    one_grey_picture = state.method.background.basis.shape[:-2] == (1,)
    return Replay(method, op, state) if one_grey_picture and min(op.shape) >= 8 else None


def _dense_copy(state: Stream[FastStream]) -> Stream[FastStream]:
    """Laid out as the kernels write it."""
    state = map_tensors(lambda x: x.clone(memory_format=torch.contiguous_format), state)
    return state._replace(method=state.method._replace(excess=state.method.excess.mT.contiguous().mT))


class Replay:
    """A stream's buffers, and the calls that take it from one frame to the next. Drop it if a step fails."""

    def __init__(self, method: Fast, op: Framewise, state: Stream[FastStream]) -> None:
        self._method, self._op, self._tape = method, op, Tape()
        self._number = torch.zeros(1, dtype=torch.int64, device="cpu")
        self._counter, self.steps = self._number.numpy(), 0
        state = state._replace(segmenter=at_rest(state.segmenter))
        self.state = self._spare = _dense_copy(state)  # a graph of autograd may hold the tensors that it is given
        self._upset = following.upset(state.segmenter.model).item()
        self._follows = following.can_follow(state.segmenter.model)

    def _record(self, y: Tensor, weights: Weights, state: Stream[FastStream]) -> list[Tensor]:
        """Take the first step, and give the arrays that belong to its result."""
        method, tape, (known, segmenter, noise) = self._method, self._tape, state
        with tape.recording():
            self._linear = linear = LinearStep(y[None], self._op.draw_compiled(self._number, 0))
            tolerance = problem.scale_tolerance(method.frame_tolerance, linear)
            task = Task(linear, noise.variance, False, method.frame_iterations, tolerance)
            solved = frame.run_kernel(task, method.frame_prior(task, weights, known), known.frame)

            pooled = filters.pool(solved.denoised, masks.FINE)[None]
            small = masks.pad_to_even(pooled)
            if small is not pooled:
                tape.also(lambda: small.copy_(masks.pad_to_even(pooled)))
            shift = steadying.shake(small, segmenter.model.scale, segmenter.model.pictures)
            settings = method.segmenter_settings()
            layers, learning = mask_net.layers(settings.weights, y), settings.learning
            model, logit, updates = background_model.segment(segmenter.model, small, layers, learning)
            if problem.fits_noise(method, linear):
                noise = updated(noise, Message(solved.noisy, solved.variance), solved.noise, linear.floor)
            factors = known.background.basis, solved.gains, known.background.grain, known.background.hidden
            pictures = solved.frame, solved.noisy, solved.variance, solved.background
            *learnt, change = background.update(*factors, *pictures, *(x[0] for x in updates[:3]))

            empty = background.uncover(solved.background, solved.gains, known.background.hidden)
            split = masks.split(logit[0], solved.frame, empty, method.mask_threshold)
            frames, finite = steps.checked_copy(solved.frame)
            upset = following.upset(model)

        after = FastStream(background.Background(*learnt), solved.frame, change, solved.excess, known.pose)
        self._spare = Stream(after, segmenter._replace(model=model), noise)
        self._status = shift, finite, solved.ran, upset
        self._buffers = leaves(self.state), leaves(self._spare)
        outputs = [*(x[0] for x in (frames, empty, *split)), solved.history, solved.noise_std]
        self._makers = [maker(x.shape, x.dtype) for x in outputs]
        tape.vary([y, weights.packed, *leaves(state), *self._buffers[1], *outputs])
        return outputs

    def step(self, y: Tensor, number: int, upkeep: bool) -> Result | None:
        """Separate the frame with this number and move `state` on, unless the step turns out not to be plain."""
        weights = self._method.weights(y, "frame")
        state = self.state
        if upkeep:
            known = self._method.upkeep(state.method)
            state = state._replace(method=known._replace(background=map_tensors(Tensor.contiguous, known.background)))
        if y.shape != (self._op.m,) or not kernels.serve(y, weights.packed, state.method.background.basis):
            return None
        y, self._counter[0] = y.resolve_neg().contiguous(), 0 if self._op.repeat else number
        if self.steps:
            outputs, before = [make() for make in self._makers], leaves(state) if upkeep else self._buffers[0]
            self._tape.replay([y, weights.packed, *before, *self._buffers[1], *outputs])
        else:
            outputs = self._record(y.clone(), weights, state)

        (frames, behind, probability, mask, foreground, figures, noise_std) = outputs
        (shift, finite, ran, share), model = self._status, self._spare.segmenter.model
        history = frame.history_of(figures, ran, noise_std)
        fit = trust.fit(self._linear, history[-1].residual, self._spare.method.frame)
        upset = share.item()
        if (
            background_model.may_have_dimmed(state.segmenter.model, model)
            or not (steadying.is_at_rest(shift) and finite.item() and fit.item() >= trust.FAILED)
            or (self._follows and following.is_sudden(self._upset, upset))
            or (self._follows and following.is_much(upset) and following.is_out_of_place(model))
        ):
            return None
        self.state, self._spare, self._buffers = self._spare, self.state, self._buffers[::-1]
        self.steps, self._upset = self.steps + 1, upset
        return Result(frames, behind, foreground, mask, history, probability, fit[0])
