"""`dtmp train`."""

import argparse
import time
from pathlib import Path

import torch

from dtmp_torch._support import archive, threads, weights
from dtmp_torch._support.files import refuse_overwrite
from dtmp_torch._support.tensors import keep_heap
from dtmp_torch.background.mask_net import MaskNet
from dtmp_torch.cli import flags, options, resuming, teach
from dtmp_torch.cli.jobs import progress
from dtmp_torch.denoisers import SmallNet
from dtmp_torch.priors import BandNet
from dtmp_torch.priors.band_net import Annealing
from dtmp_torch.training import annealing, clips, courses, objectives, pictures
from dtmp_torch.training.segmenter import LAST_LEG, Rollouts
from dtmp_torch.training.trainer import KIND, MASK_VERSION, Trainer

_NETWORKS = {"small-net": SmallNet, "prior": BandNet, "annealing": BandNet, "mask": MaskNet}
_SOLVER_ITERATIONS = 6
_SAVE_SECONDS = 20


def _trainer(args: argparse.Namespace, net: SmallNet) -> Trainer:
    if args.input is None:
        if args.through_solver:
            raise ValueError("--through-solver needs a video to train on")
        objective, (steps, rate) = objectives.denoising(net, pictures.stock_pictures(), args.device), flags.STOCK
    else:
        frames = list(options.footage_of(args).whole())
        if args.color:
            raise ValueError("SmallNet is trained on grey frames; leave out --color")
        objective, (steps, rate) = objectives.denoising(net, frames, args.device), flags.OWN_FRAMES
        if args.through_solver:
            args.settings |= {"image_denoiser": net, "iterations": args.iterations or _SOLVER_ITERATIONS}
            video = torch.stack(frames).to(args.device)
            objective = objectives.recovery(options.method_of(args), video, args.rate)
            (steps, rate) = flags.THROUGH_SOLVER
    steps = steps if args.steps is None else args.steps
    rate = rate if args.learning_rate is None else args.learning_rate
    return Trainer(net, objective, steps, rate, args.seed)


def _course(args: argparse.Namespace, net: BandNet) -> courses.Course:
    if args.input is None:
        stages = courses.from_nothing(net, clips.generated(), args.device)
    else:
        video = options.footage_of(args).whole()
        stages = courses.on_footage(net, video, args.rate, args.device)
    return courses.Course(net, stages, args.steps, args.learning_rate, args.seed)


def _annealing(args: argparse.Namespace) -> tuple[BandNet, Trainer]:
    if args.input is not None:
        raise ValueError("annealing is trained on generated clips; leave out the input")
    net, (steps, rate) = BandNet(args.weights) if args.weights else BandNet(), flags.ANNEALING
    if args.weights is None:
        net.annealing = Annealing()
        net.annealing.gains.load_state_dict(net.clip.state_dict())
    steps = steps if args.steps is None else args.steps
    rate = rate if args.learning_rate is None else args.learning_rate
    return net, Trainer(net, annealing.objective(net, clips.generated()), steps, rate, args.seed, "annealing")


def _state(args: argparse.Namespace) -> Path:
    return Path(args.output).with_suffix(".state.npz")


def _mask(args: argparse.Namespace, rng: torch.Generator) -> tuple[MaskNet, Trainer]:
    net, (steps, rate) = MaskNet(args.weights), flags.MASK
    if args.weights is None:
        net.randomise(rng)
    if _state(args).exists():  # a run goes on with the widths and the length that it began with
        with archive.read(_state(args), KIND, MASK_VERSION) as file:
            archive.check_same(file.header["job"], {"network": "mask"})
            net.restore(file.header["version"], {name: torch.from_numpy(file.array(name)) for name in net.state_dict()})
            steps, rate = file.header["job"]["steps"], file.header["job"]["lr"]
    steps = steps if args.steps is None else args.steps
    rate = rate if args.learning_rate is None else args.learning_rate
    return net, Trainer(net, Rollouts(net, args.seed, steps), steps, rate, args.seed, last_leg=LAST_LEG)


def _started(args: argparse.Namespace, fresh: bool) -> tuple[torch.nn.Module, Trainer | courses.Course]:
    rng = torch.Generator().manual_seed(args.seed)
    if args.network == "mask":
        return _mask(args, rng)
    if args.network == "annealing":
        return _annealing(args)
    if args.network == "prior":
        prior = BandNet(args.weights) if args.weights else BandNet()
        if fresh:
            prior.frame.randomise(rng)
        return prior, _course(args, prior.to(args.device))
    net = SmallNet(args.weights) if args.weights or fresh else SmallNet()
    if fresh:
        net.body.randomise(rng)
    return net, _trainer(args, net.to(args.device))


def execute(args: argparse.Namespace) -> None:
    args.output = args.output or Path(flags.FILES[args.network])
    refuse_overwrite(args.output, args.input, args.weights, args.config)
    if args.labels is not None or "teacher" in args.given or (args.network == "mask" and args.input is not None):
        return teach.execute(args)
    if args.output.suffix != ".npz":
        raise ValueError(f"the output must end in .npz, got {args.output}")
    archive.refuse_other_kind(args.output, weights.KIND, network=_NETWORKS[args.network].__name__)
    options.refuse(args, (*flags.OF_READINGS, *flags.OF_SENSORS, *flags.LABELS, "trust_labels"), "without --labels")
    options.refuse(args, () if args.input else flags.READING, "without an input")
    fresh = args.input is None and args.weights is None
    (net, trainer), state = _started(args, fresh), _state(args)
    described = ("input", "start", "stop", "size", "weights", "through_solver", "rate", "seed", "method", "iterations")
    job = {name: str(getattr(args, name)) for name in described} | {"steps": trainer.steps, "lr": trainer.learning_rate}
    job |= {"network": args.network, "color": args.color}
    job |= {name: str(getattr(args, name)) for name in ("rank", *flags.READING) if name not in job}
    job["the footage"] = args.input and resuming.checksum(options.footage_of(args).paths())
    if state.exists():
        trainer.resume(state, job)
        print(f"resuming from step {trainer.done} of {trainer.steps}; delete {state} to start again")
    keep_heap()
    saved = time.monotonic()
    # These tensors are too small to share out, and on one thread the weights do not depend on the core count.
    with threads.torch_alone(args.network != "small-net"), progress(args, "training", "step", trainer.steps) as bar:
        bar.update(trainer.done)
        while trainer.done < trainer.steps:
            bar.set_postfix(loss=trainer.step(), refresh=False)
            bar.update()
            if time.monotonic() - saved > _SAVE_SECONDS * (6 if args.network == "mask" else 1):  # its streams are large
                trainer.save(state, job)
                saved = time.monotonic()
    if isinstance(trainer, Trainer) and isinstance(trainer.objective, Rollouts):
        trainer.objective.finish(full=fresh and trainer.steps >= flags.MASK[0])
    halved = fresh and isinstance(net, SmallNet | MaskNet)  # the wheel has a size limit
    weights.save(args.output, net, type(net).__name__, torch.float16 if halved else torch.float32)
    state.unlink(missing_ok=True)
    print(f"wrote {args.output}")
