"""A stream as pure functions of its state."""

from typing import Generic, NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.fusion import fusable
from dtmp_torch._support.peers import ALONE
from dtmp_torch._support.tensors import map_tensors
from dtmp_torch.methods.base import Fields, Method, State
from dtmp_torch.operators import FrameDCT
from dtmp_torch.pipeline import clip, output, problem
from dtmp_torch.results import Callback, Result
from dtmp_torch.scene import masks
from dtmp_torch.scene.watch import Watch
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Message
from dtmp_torch.turbo.noise import RunningNoise, last_sampled, updated


class Stream(NamedTuple, Generic[State]):
    """All that a stream remembers."""

    method: State
    lookout: masks.Lookout
    noise: RunningNoise


def begin(method: Method[State], linear: LinearStep, callback: Callback | None) -> tuple[Stream[State], Result]:
    """Solve a clip offline, and make the state in which a stream goes on from it."""
    problem.check_batch(method, linear)
    solution, result, lookout = clip.solve_clip(method.opener(), linear, callback, look=method.look())
    age = torch.full_like(solution.noise, solution.frames.shape[-3] - 1)
    variance = solution.noise if method.noise_std is None else problem.given_noise(method, linear)
    noise = RunningNoise(variance, age.clamp_max(16), last_sampled(solution.observed, solution.noise))
    state = Stream(
        method.open_stream(solution, result.foreground),
        lookout,
        noise,
    )
    # Copies, so that the slices do not keep the whole clip alive.
    return map_tensors(lambda x: x.detach().clone(), state), output.presented(result, linear)


def advance(
    method: Method[State], state: Stream[State], linear: LinearStep, callback: Callback | None, frozen: bool = False
) -> tuple[Stream[State], Result]:
    """Solve the next frame, as a clip of one, or the frames of the next snapshot."""
    noise, told = state.noise.variance.clamp_min(0), problem.watching(callback, linear)
    tolerance = problem.patient(method.frame_tolerance, linear)
    task = Task(linear, noise, False, method.frame_iterations, tolerance, told, ALONE)  # older torch traces no default
    fit_noise = problem.fits_noise(method, linear)
    if not linear.white and method.traits.anneals:
        state, result = _annealed(
            method, state, task._replace(noise=problem.given_noise(method, linear), fit_noise=fit_noise), frozen
        )
    elif linear.sensing.shape[-3] > 1:
        raise ValueError(
            f"these are the readings of {linear.sensing.shape[-3]} frames, and a step takes one; "
            "only 'fast' and 'best' take a snapshot of several"
        )
    else:
        solution = method.solve_frame(task, state.method)
        # The history's length varies from frame to frame, and would have `_digest` compiled for each.
        state, result = _digest(method, state, solution._replace(history=[]), linear.floor, fit_noise, frozen)
        result = output.scored(result, solution, linear, method)
    return state, output.presented(result, linear)


def _annealed(method: Method[State], state: Stream[State], task: Task, frozen: bool) -> tuple[Stream[State], Result]:
    """Solve the frames together, and then find their masks and learn from them one by one."""
    found, results = method.anneal(task, state.method), []
    for t in range(found.frames.shape[-3]):
        frames, denoised, *observed = (x[..., t : t + 1, :, :] for x in (found.frames, found.denoised, *found.observed))
        frame = method.place(
            found._replace(frames=frames, denoised=denoised, observed=Message(*observed)), state.method
        )
        state, result = _digest(method, state, frame, task.linear.floor, False, frozen)
        results.append((result.frames, result.background, result.foreground, result.mask, result.probability))
    frames, background, foreground, mask, probability = (torch.cat(parts, -3) for parts in zip(*results, strict=True))
    return state, output.scored(
        Result(frames, background, foreground, mask, [], probability), found, task.linear, method
    )


@fusable
def _digest(
    method: Method[State],
    state: Stream[State],
    solution: Solution[State],
    floor: Tensor,
    fit_noise: bool,
    frozen: bool,
) -> tuple[Stream[State], Result]:
    """Find a solved frame's mask, and learn from it."""
    look = method.look()
    look = look._replace(pace=look.pace._replace(frozen=True)) if frozen else look
    lookout, logit, seen = masks.of_frame(state.lookout, solution.denoised, floor.shape[:-3], look)
    noise = updated(state.noise, solution.observed, solution.noise, floor) if fit_noise else state.noise
    state = Stream(method.learn(state.method, solution, seen), lookout, noise)
    if solution.frames.requires_grad:
        state = map_tensors(Tensor.detach, state)
    return state, output.result_of(solution, logit, method)


@fusable
def whole_step(
    method: Method[State], state: Stream[State], op: FrameDCT, y: Tensor, frame: Tensor, frozen: bool
) -> tuple[Stream[State], Result]:
    """A step from its pattern to its mask as one graph, with static shapes and nothing that waits for the device."""
    return advance(method, state, LinearStep(*op.bind(y, frame)), None, frozen)


def stored(method: Method[State], state: Stream[State]) -> Fields:
    """A state's tensors under the names that `io.stored.stream_state` fixes."""
    (watch, pose, drift), noise = state.lookout, state.noise
    seen = watch._asdict() | {"pose": pose, "drift": drift}
    return {f"method.{name}": x for name, x in method.store(state.method).items()} | {
        **{f"watch.{name}": x for name, x in seen.items()},
        "noise.variance": noise.variance,
        "noise.certainty": noise.certainty,
        "noise.sampled.mean": noise.sampled.mean,
        "noise.sampled.variance": noise.sampled.variance,
    }


def restored(method: Method[State], fields: Fields) -> Stream[State]:
    """The state that `stored` gave these tensors for, or that an earlier release did."""
    if "past.background" in fields:
        lookout = masks.revived(fields["past.background"], fields["past.square"], fields["past.chance"])
    else:
        watch = Watch(**{name: fields[f"watch.{name}"] for name in Watch._fields})
        lookout = masks.Lookout(watch, fields["watch.pose"], fields["watch.drift"])
    sampled = Message(fields["noise.sampled.mean"], fields["noise.sampled.variance"])
    return Stream(
        method.restore({name.removeprefix("method."): x for name, x in fields.items()}),
        lookout,
        RunningNoise(fields["noise.variance"], fields["noise.certainty"], sampled),
    )
