"""Train SmallNet: as it ships, on your own frames, or end to end through the solver. Run it again to resume."""

import argparse
import time
from pathlib import Path

import torch

from dtmp_torch.cli import options
from dtmp_torch.cli.pipeline import progress
from dtmp_torch.denoisers import SmallNet
from dtmp_torch.io import weights
from dtmp_torch.io.files import refuse_overwrite
from dtmp_torch.training import objectives, pictures
from dtmp_torch.training.trainer import Trainer

# The steps and the learning rate of each kind of run.
_STOCK, _OWN_FRAMES, _THROUGH_SOLVER = (24_000, 0.008), (1000, 0.001), (100, 0.001)
_SOLVER_ITERATIONS = 6
_SAVE_SECONDS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, nargs="?", help="frames to fine-tune on; without, train as it ships")
    parser.add_argument("-o", "--output", type=Path, default=Path("small_net.npz"), help="(default: small_net.npz)")
    parser.add_argument("--through-solver", action="store_true", help="lower the error of the recovered frames")
    parser.add_argument("--weights", type=Path, help="start from this file, and not from the shipped weights")
    parser.add_argument(
        "--steps",
        type=int,
        help=f"(default: {_STOCK[0]}, {_OWN_FRAMES[0]} on frames, {_THROUGH_SOLVER[0]} through the solver)",
    )
    parser.add_argument("--learning-rate", type=float)
    shared = options.MEASURING | options.SOLVING
    options.add(
        parser, options.READING, {name: shared[name] for name in ("rate", "seed", "method", "rank", "iterations")}
    )


def _trainer(args: argparse.Namespace, net: SmallNet) -> Trainer:
    if args.input is None:
        if args.through_solver:
            raise ValueError("--through-solver needs a video to train on")
        objective, (steps, rate) = objectives.denoising(net, pictures.stock_pictures(), args.device), _STOCK
    else:
        frames = [frame for _, frame in options.footage_of(args)]
        if args.color:
            raise ValueError("SmallNet is trained on grey frames; leave out --color")
        objective, (steps, rate) = objectives.denoising(net, frames, args.device), _OWN_FRAMES
        if args.through_solver:
            args.settings |= {"image_denoiser": net, "iterations": args.iterations or _SOLVER_ITERATIONS}
            video = torch.stack(frames).to(args.device)
            objective, (steps, rate) = objectives.recovery(options.method_of(args), video, args.rate), _THROUGH_SOLVER
    steps, rate = (
        steps if args.steps is None else args.steps,
        rate if args.learning_rate is None else args.learning_rate,
    )
    return Trainer(net, objective, steps, rate, args.seed)


def execute(args: argparse.Namespace) -> None:
    refuse_overwrite(args.output, args.input, args.weights, args.config)
    if args.output.suffix != ".npz":
        raise ValueError(f"the output must end in .npz, got {args.output}")
    fresh = args.input is None and args.weights is None
    net = SmallNet(args.weights) if args.weights or fresh else SmallNet()
    if fresh:
        net.body.randomise(torch.Generator().manual_seed(args.seed))
    trainer, state = _trainer(args, net.to(args.device)), args.output.with_suffix(".state.npz")
    described = ("input", "start", "stop", "size", "weights", "through_solver", "rate", "seed", "method", "iterations")
    job = {name: str(getattr(args, name)) for name in described} | {"steps": trainer.steps, "lr": trainer.learning_rate}
    if state.exists():
        trainer.resume(state, job)
        print(f"resuming from step {trainer.done} of {trainer.steps}; delete {state} to start again")
    saved = time.monotonic()
    with progress(args, "training", "step", trainer.steps) as bar:
        bar.update(trainer.done)
        while trainer.done < trainer.steps:
            bar.set_postfix(loss=trainer.step(), refresh=False)
            bar.update()
            if time.monotonic() - saved > _SAVE_SECONDS:
                trainer.save(state, job)
                saved = time.monotonic()
    weights.save(args.output, net, "SmallNet", torch.float16 if fresh else torch.float32)  # the wheel has a size limit
    state.unlink(missing_ok=True)
    print(f"wrote {args.output}")
