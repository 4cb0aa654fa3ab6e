"""The methods, each a frozen dataclass of its settings."""

import dataclasses
from typing import Any

from dtmp_torch.methods.base import Method
from dtmp_torch.methods.baselines import CORPCA, CORPCAOF, TMP, SpaRCS
from dtmp_torch.methods.best import Best
from dtmp_torch.methods.fast import Fast
from dtmp_torch.methods.paper import Paper

__all__ = ["CORPCA", "CORPCAOF", "TMP", "Best", "Fast", "Paper", "SpaRCS"]

_BY_NAME: dict[str, type[Method]] = {
    method.name: method for method in (Fast, Best, Paper, TMP, SpaRCS, CORPCA, CORPCAOF)
}


def _resolve(method: str | Method, settings: dict[str, Any], mode: str) -> Method:
    """The method that a name or a dataclass stands for, with those `settings` that are not None put in."""
    if isinstance(method, str) and method in _BY_NAME:
        method = _BY_NAME[method]()
    if not isinstance(method, Method):
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(_BY_NAME)}")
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
