"""The parameters of each kernel, read from the text of its C++ definition, which the library exports."""

import ctypes
import re
from typing import Any, NamedTuple

import torch

INTEGER, REAL, INPUT, OUTPUT, CONSTANTS = "integer", "real", "input", "output", "constants"

_NUMBERS = {"Size": INTEGER, "double": REAL}
_ELEMENTS = {
    "float": torch.float32,
    "int32_t": torch.int32,
    "uint32_t": torch.int32,
    "int64_t": torch.int64,
    "uint8_t": torch.bool,
}
_CTYPES: dict[str, Any] = {INTEGER: ctypes.c_int64, REAL: ctypes.c_double}
_PARAMETER = re.compile(r"(NULLABLE )?(const )?(\w+) ?(\*)? ?(\w+)")


class Parameter(NamedTuple):
    """One parameter of a kernel."""

    name: str
    kind: str
    dtype: Any  # of an array; for a struct of constants, the names of its fields
    nullable: bool


def packed(constants: object, fields: tuple[str, ...]) -> Any:
    """A struct of floats, each from the attribute of its name."""
    return (ctypes.c_float * len(fields))(*(getattr(constants, name) for name in fields))


class Kernels(dict[str, tuple[Any, list[Parameter]]]):
    """A library's functions by name, each with its parameters after the thread count."""

    def __init__(self, functions: ctypes.CDLL) -> None:
        self.functions = functions

    def _declared(self, name: str) -> list[str]:
        text = self.functions[f"dtmp_signature_{name}"]
        text.restype = ctypes.c_char_p
        return [part.strip() for part in text().decode().split(",")]

    def _parameter(self, text: str) -> Parameter:
        match = _PARAMETER.fullmatch(text)
        if match is None:
            raise TypeError(f"a kernel cannot take {text!r}")
        nullable, const, element, pointer, name = match.groups()
        if not pointer:
            return Parameter(name, _NUMBERS[element], None, False)
        if element in _ELEMENTS:
            return Parameter(name, INPUT if const else OUTPUT, _ELEMENTS[element], bool(nullable))
        return Parameter(name, CONSTANTS, tuple(self._declared(element)), bool(nullable))

    def __missing__(self, name: str) -> tuple[Any, list[Parameter]]:
        function, parameters = self.functions[f"dtmp_{name}"], list(map(self._parameter, self._declared(name)))
        function.argtypes = [ctypes.c_int64, *(_CTYPES.get(each.kind, ctypes.c_void_p) for each in parameters)]
        return self.setdefault(name, (function, parameters))
