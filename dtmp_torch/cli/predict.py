"""Tell from a sample clip what PSNR each rate will give, and which rate a wanted PSNR needs."""

import argparse
from pathlib import Path

import torch

from dtmp_torch._support import checks
from dtmp_torch.cli import options
from dtmp_torch.cli.pipeline import progress
from dtmp_torch.prediction import predict, rate_for

_SAMPLE_FRAMES, _STREAMED_FRAMES = 70, 30
_RATES = [0.02, 0.05, 0.1, 0.2, 0.3, 0.5]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="the sample; without --stop, 70 frames, or 30 past the warm-up")
    parser.add_argument("--rates", "--rate", nargs="+", type=float, help=f"the rates to predict (default: {_RATES})")
    parser.add_argument("--psnr", type=float, help="find the rate that gives this many dB")
    options.add(parser, options.READING, {"snr": options.MEASURING["snr"]}, options.SOLVING)


def execute(args: argparse.Namespace) -> None:
    method = options.method_of(args)
    if args.stop is None:
        args.stop = args.start + (args.warm_up + _STREAMED_FRAMES if args.online else _SAMPLE_FRAMES)
    video = torch.stack([frame for _, frame in options.footage_of(args)]).to(args.device)
    noise_std = method.noise_std or 0.0
    if args.snr is not None:
        noise_std = float(video.square().mean().sqrt()) * 10 ** (-checks.number("snr", args.snr, -100, 300) / 20)
    warm_up = args.warm_up if args.online else None
    rates = args.rates or (_RATES if args.psnr is None else [])
    with progress(args, "predicting", "rate", len(rates), rates) as bar:
        for rate in bar:
            bar.write(
                f"rate {rate:g}: {predict(video, rate, method, noise_std=noise_std, warm_up=warm_up).psnr:.1f} dB"
            )
    if args.psnr is not None:
        needed = rate_for(video, args.psnr, method, noise_std=noise_std, warm_up=warm_up)
        print(f"{args.psnr:g} dB needs rate {needed:.3f}")
