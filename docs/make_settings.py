"""Print settings.md from the methods' dataclasses: `python docs/make_settings.py > docs/settings.md`."""

import dataclasses
import inspect
import re

from dtmp_torch import methods
from dtmp_torch.methods.base import Method

INTRODUCTION = """# Settings

Each method is a dataclass of settings. Give it in place of the method's name, as in
`dtmp.separate(y, op, dtmp.methods.Fast(rank=3, choose_rank=True))`. On the command line, one that has no flag goes
into a [config file](commands.md). `python docs/make_settings.py` prints this page from the code."""
UNITS = {
    "pictures": "rank backgrounds foregrounds",
    "iterations": "iterations frame_iterations",
    "frames": "adapt_frames absorb_frames video_frames",
    "pixels": "mask_size",
    "those of `y`": "noise_std",
    "share, 0 to 1": "tolerance frame_tolerance mask_threshold damping sparsity softness least_mu",
    "factor": "stiffness decay",
    "1 / sqrt(pixels)": "penalties",
}


def meanings(method: type) -> dict[str, str]:
    """What the `Attributes` of a class and its bases say of each setting."""
    found: dict[str, str] = {}
    for base in reversed(method.__mro__):
        listed = inspect.cleandoc(vars(base).get("__doc__") or "").partition("Attributes:")[2]
        found |= {name: " ".join(text.split()) for name, text in re.findall(r"\n    (\w+): (.*(?:\n {8}.*)*)", listed)}
    return found


def default(method: type, name: str) -> str:
    if method is methods.Custom and name == "prior":
        return "–"
    value = getattr(method(print) if method is methods.Custom else method(), name)
    return f"`{type(value).__name__}()`" if isinstance(value, Method) else f"`{value}`"


def unit(name: str) -> str:
    return next((unit for unit, names in UNITS.items() if name in names.split()), "–")


def table(head: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *rows])


def page() -> str:
    every, shared = methods.BY_NAME | {"custom": methods.Custom}, meanings(Method)
    defaults = [[f"`{name}`", *(default(method, name) for method in every.values())] for name in shared]
    parts = [
        INTRODUCTION,
        "## All methods",
        table(["Setting", "Unit", "Meaning"], [[f"`{name}`", unit(name), text] for name, text in shared.items()]),
        table(["Default of", *every], defaults),
    ]
    for title, method in every.items():
        own = [field.name for field in dataclasses.fields(method) if field.name not in shared]
        rows = [[f"`{name}`", default(method, name), unit(name), meanings(method)[name]] for name in own]
        summary = inspect.getdoc(method).partition("Attributes:")[0].partition(": ")[2].strip()
        parts += [
            f"## {title}",
            f"`{method.__name__}`: {summary}",
            table(["Setting", "Default", "Unit", "Meaning"], rows),
        ]
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())
