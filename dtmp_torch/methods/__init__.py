"""The methods, each a frozen dataclass of its settings."""

import dataclasses
from typing import Any

from dtmp_torch.methods.base import AnyMethod, Method
from dtmp_torch.methods.best import Best
from dtmp_torch.methods.corpca import CORPCA, CORPCAOF
from dtmp_torch.methods.custom import Custom
from dtmp_torch.methods.fast import Fast
from dtmp_torch.methods.paper import Paper
from dtmp_torch.methods.sparcs import SpaRCS
from dtmp_torch.methods.tmp import TMP
from dtmp_torch.turbo.context import AnyPrior

__all__ = ["CORPCA", "CORPCAOF", "TMP", "Best", "Custom", "Fast", "Paper", "SpaRCS"]

_ALL = Fast, Best, Paper, TMP, SpaRCS, CORPCA, CORPCAOF
BY_NAME: dict[str, type[AnyMethod]] = {method.name: method for method in _ALL}
Choice = str | AnyMethod | AnyPrior  # what users give as a method


def resolve(method: Choice, settings: dict[str, Any], mode: str) -> AnyMethod:
    """The method that a name, a dataclass or a prior stands for, with those `settings` that are not None put in."""
    if isinstance(method, str) and method in BY_NAME:
        method = BY_NAME[method]()
    elif callable(method) and not isinstance(method, type):
        method = Custom(method)
    if not isinstance(method, Method):
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(BY_NAME)}, or give a prior")
    if mode not in method.modes:
        entry = "OnlineSeparator, or --online" if mode == "offline" else "separate, or leave out --online"
        raise ValueError(f"method {method.name!r} is {method.modes[0]} only and cannot run {mode}; use {entry}")
    known = [field.name for field in dataclasses.fields(method)]
    given = {key: value for key, value in settings.items() if value is not None}
    for key, value in given.items():
        if key not in known:
            raise ValueError(
                f"method {method.name!r} has no setting {key!r} (given {value!r}); it has {', '.join(known)}"
            )
    return dataclasses.replace(method, **given)
