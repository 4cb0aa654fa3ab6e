"""Every name, argument and flag of a release is still there. `python -m tests.test_surface` prints today's."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import operator
from pathlib import Path
from unittest import mock

import pytest

import dtmp_torch as dtmp
import dtmp_torch.cli

RELEASES = sorted((Path(__file__).parent / "data").glob("surface_*.json"))
MEMBERS = {
    "OnlineSeparator": "warm_up step skip save load next_frame",
    "Tracker": "update skip save load counts",
    "Subtractor": "apply background getBackgroundImage status save load",
    "Separator": "op method",
    "turbo.Context": "linear_step measured merge corrected",
    "FrameDCT": "A A_adjoint",
    "FrameHadamard": "A A_adjoint patterns",
    "VideoDCT": "A A_adjoint",
    "DenseOperator": "A A_adjoint",
    "CodedExposure": "A A_adjoint",
    "metrics.Confusion": "of scores __add__",
    "denoisers.DnCNN": "from_checkpoint",
    "denoisers.SmallNet": "save",
}
KINDS = {"POSITIONAL_OR_KEYWORD": "", "KEYWORD_ONLY": "keyword ", "VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}


def arguments(name):
    """Such as ["y", "keyword start=0"]. A method's settings are tuned, so their defaults are not pinned."""
    found = operator.attrgetter(name)(dtmp)
    if not callable(found):
        return []
    tuned = dataclasses.is_dataclass(found) and name.startswith("methods.")

    def default(value):
        plain = not tuned and isinstance(value, (int, float, str, type(None)))
        return "" if value is inspect.Parameter.empty else f"={value!r}" if plain else "=..."

    parameters = inspect.signature(found).parameters.values()
    return [KINDS[p.kind.name] + p.name + default(p.default) for p in parameters if p.kind.name[:3] != "VAR"]


def names():
    found = [*dtmp.__all__, "metrics.Confusion"]
    for module in [name for name in found if inspect.ismodule(operator.attrgetter(name)(dtmp))]:
        found += [f"{module}.{name}" for name in getattr(dtmp, module).__all__]
    found += [f"{name}.forward" for name in found if hasattr(operator.attrgetter(name)(dtmp), "forward")]
    return found + [f"{owner}.{member}" for owner, members in MEMBERS.items() for member in members.split()]


def flags():
    """Each command's flags and arguments, as its parser is given them."""
    found, add = {}, argparse.ArgumentParser.add_argument

    def noted(parser, *spellings, **keywords):
        action = add(parser, *spellings, **keywords)
        spellings = action.option_strings or [action.dest]
        found.setdefault(parser.prog, []).extend(spellings + [f"{spellings[-1]} {c}" for c in action.choices or ()])
        return action

    with mock.patch.object(argparse.ArgumentParser, "add_argument", noted):
        for command in ("demo", "run", "measure", "separate", "predict", "patterns", "train", "label"):
            with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
                dtmp.cli.main([command, "--help"])
    return {command: sorted(set(spellings)) for command, spellings in found.items()}


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_a_released_call_still_binds(path):
    for name, then in json.loads(path.read_text("utf-8"))["names"].items():
        now, positional = arguments(name), [a for a in then if not a.startswith("keyword ")]
        assert now[: len(positional)] == positional, name
        assert set(then) <= set(now), name
        assert all("=" in new for new in set(now) - set(then)), name


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_a_released_flag_is_still_taken(path):
    now = flags()
    for command, then in json.loads(path.read_text("utf-8"))["flags"].items():
        assert set(then) <= set(now[command]), command


def test_the_names_of_the_methods_and_the_attributes_of_objects():
    named = {"fast": "Fast", "best": "Best", "paper": "Paper", "tmp": "TMP", "sparcs": "SpaRCS"}
    for name, settings in (named | {"corpca": "CORPCA", "corpca-of": "CORPCAOF"}).items():
        assert dtmp.methods.BY_NAME[name] is getattr(dtmp.methods, settings)
    op = dtmp.FrameDCT((4, 5), 0.5, 3)
    assert (op.shape, op.m, op.rate, op.seed, op.repeat) == ((4, 5), 10, 0.5, 3, False)
    assert dtmp.OnlineSeparator(op).frozen is False


if __name__ == "__main__":
    parts = {"names": {name: arguments(name) for name in names()}, "flags": flags()}
    rows = {part: ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in t.items()) for part, t in parts.items()}
    print("{" + ",\n".join(f'"{part}": {{\n{text}\n}}' for part, text in rows.items()) + "}")
