"""`dtmp train INPUT --network mask`."""

import argparse

from dtmp_torch.cli import flags, options, separate
from dtmp_torch.cli.jobs import progress
from dtmp_torch.training import feeds, teaching, tuning


def feed_of(args: argparse.Namespace) -> feeds.Feed:
    """The recording that the options name."""
    if args.patterns is not None:
        options.refuse(args, flags.READING.keys() - {"variable"}, "on a detector's readings")
        args.online = False  # so the readings are read whole, once
        job = separate.readings(args)
        rows = [shot[:2] for shot in job.shots]
        return feeds.Feed(feeds.checked(job.op), job.start, lambda: rows)
    options.refuse(args, (*flags.OF_READINGS, *flags.OF_SENSORS), "without --patterns")
    if stored := feeds.holds_measurements(args.input):
        options.refuse(args, flags.READING, "on measurements")
    return feeds.feed_of(args.input if stored else options.footage_of(args), args.rate, args.seed)


def execute(args: argparse.Namespace) -> None:
    if args.network != "mask" or args.input is None:
        raise ValueError(
            "--labels and --teacher teach the mask a scene; give --network mask, and the footage or its measurements"
        )
    options.refuse(args, ["through_solver"], "on the mask")
    options.refuse(args, () if args.labels else (*flags.LABELS, "trust_labels"), "without --labels")
    teacher = None if args.labels and args.teacher in (None, "none") else options.teacher_of(args)
    args.online = True
    if args.weights is not None:
        args.settings["mask_weights"] = str(args.weights)
        args.folders.pop("mask_weights", None)
    method = options.method_of(args)
    steps = tuning.STEPS if args.steps is None else args.steps
    rate = tuning.LEARNING_RATE if args.learning_rate is None else args.learning_rate
    with progress(args, "teaching", "step", steps) as bar:
        course = tuning.Course(method, args.warm_up, steps, rate, args.seed, args.device, bar.update)
        labels = args.labels and teaching.Labels(
            args.labels, args.label_background, args.label_ignore, args.trust_labels
        )
        taught = teaching.teach(feed_of(args), labels, teacher, args.output, course)
    print(taught, *[f"wrote {args.output}; use it with --mask-weights {args.output}"] * taught.written, sep="\n")
