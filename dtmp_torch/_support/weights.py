"""Weight files: our own `.npz`, and the tensors of a PyTorch checkpoint."""

import contextlib
import pickle
import warnings
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from dtmp_torch._support import archive, checks
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.files import PathLike, decoding, existing

KIND = "weights"
_VERSIONS = {"MaskNet": 2, "BandNet": 2}  # each network has its own, which is 1 unless it is given here
_WRAPPERS = ("state_dict", "model_state_dict", "params", "model", "net")


@public
def save(path: PathLike, module: nn.Module, network: str, dtype: torch.dtype = torch.float32) -> None:
    """Write the weights of a module, which is the named network."""
    arrays = {name: tensor.detach().to("cpu", dtype).numpy() for name, tensor in module.state_dict().items()}
    archive.write(path, KIND, _VERSIONS.get(network, 1), {"network": network}, arrays)


@contextlib.contextmanager
def opened(path: PathLike, network: str) -> Iterator[tuple[int, dict[str, Tensor]]]:
    """The version and the tensors of a file that `save` wrote for the named network."""
    with archive.read(path, KIND, max(_VERSIONS.values())) as file:
        if file.header["network"] != network:
            raise ValueError(f"it holds a {file.header['network']}, not a {network}")
        if (version := file.header["version"]) > _VERSIONS.get(network, 1):
            raise ValueError(f"it has version {version}, which this release cannot read; upgrade dtmp_torch")
        names = (name for name in file.names if name != "header")
        yield version, {name: checks.finite(name, torch.from_numpy(file.array(name)).float()) for name in names}


@public
def load(path: PathLike, module: nn.Module, network: str) -> None:
    """Fill a module, which is the named network, from such a file."""
    with opened(path, network) as (_, tensors):
        module.load_state_dict({name: tensors[name] for name in module.state_dict()})


def read_checkpoint(path: PathLike, member: int | None = None) -> dict[str, Tensor]:
    """The tensors in a file from `torch.save`, out of any wrapper and without `module.` before their names.

    Of a file with several networks under the keys "0", "1" and so on, it gives the one that is nearest to `member`.
    """
    with decoding(source := existing(path), "a PyTorch checkpoint"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            content = torch.load(source, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise ValueError(
                "it is damaged or holds a pickled object, which is never opened because it could run code; "
                "save the weights alone, with torch.save(model.state_dict(), path)"
            ) from None
    if not isinstance(content, Mapping):
        raise ValueError(f"{source} holds a {type(content).__name__}, not a state dict")
    if member is not None and {str(key).isdigit() and isinstance(x, Mapping) for key, x in content.items()} == {True}:
        content = content[min(content, key=lambda key: abs(int(key) - member))]
    content = next((content[key] for key in _WRAPPERS if isinstance(content.get(key), Mapping)), content)
    tensors = {str(key).removeprefix("module."): value for key, value in content.items() if isinstance(value, Tensor)}
    if not tensors:
        raise ValueError(f"{source} holds no weights; its keys are {list(content)[:8]}")
    return tensors
