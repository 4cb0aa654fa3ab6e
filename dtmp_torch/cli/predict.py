"""`dtmp predict`."""

import argparse
import sys

from dtmp_torch._support import checks
from dtmp_torch.cli import flags, options
from dtmp_torch.cli.jobs import progress
from dtmp_torch.prediction import predict, rate_for

_SAMPLE_FRAMES, _STREAMED_FRAMES = 70, 30


def execute(args: argparse.Namespace) -> None:
    options.refuse(args, flags.OF_RUNS, "on a prediction")
    method = options.method_of(args)
    if args.stop is None:
        args.stop = args.start + (args.warm_up + _STREAMED_FRAMES if args.online else _SAMPLE_FRAMES)
    video = options.footage_of(args).whole().to(args.device)
    print(
        f"for frames {args.start} to {args.start + len(video) - 1}; --start and --stop choose others", file=sys.stderr
    )
    noise_std = method.noise_std or 0.0
    if args.snr is not None:
        noise_std = float(video.square().mean().sqrt()) * 10 ** (-checks.number("snr", args.snr, -100, 300) / 20)
    warm_up = args.warm_up if args.online else None
    rates = args.rates or (flags.RATES if args.psnr is None else [])
    with progress(args, "predicting", "rate", len(rates), rates) as bar:
        for rate in bar:
            expected = predict(video, rate, method, noise_std=noise_std, warm_up=warm_up)
            bar.write(f"rate {rate:g}: {expected.psnr:.1f} dB")
    if args.psnr is not None:
        needed = rate_for(video, args.psnr, method, noise_std=noise_std, warm_up=warm_up)
        print(f"{args.psnr:g} dB needs rate {needed:.3f}")
