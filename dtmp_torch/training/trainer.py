"""A training run that can stop at any step, and go on from a file to the very same weights."""

from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from dtmp_torch._support import archive, checks
from dtmp_torch._support.files import PathLike
from dtmp_torch.training.objectives import Objective

KIND, VERSION = "training state", 1
MASK_VERSION = 2  # that of the mask's, which holds streams
_MOMENTUM, _WEIGHT_DECAY, _WARM_UP_STEPS = 0.95, 0.02, 50


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Bring a matrix's singular values near 1, by the Newton-Schulz iteration of Jordan's Muon."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        square = x @ x.T
        x = torch.addmm(x, torch.addmm(square, square, square, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


@runtime_checkable
class Remembering(Protocol):
    """An objective whose examples follow from its earlier ones, and which is saved with the run."""

    def pack(self) -> dict[str, Tensor]: ...

    def unpack(self, file: archive.Archive, done: int) -> None: ...


class Trainer:
    """Lowers an objective over a module's parameters, with a step size that warms up and then falls to zero.

    The optimiser is Muon, and for biases a step of fixed length. `torch.optim.Muon` takes no convolutions.
    Given a `part`, it changes only that child of the module, and stores all of it. `last_leg` is a share of the steps,
    and a factor on the step size from there on.
    """

    def __init__(
        self,
        module: nn.Module,
        objective: Objective,
        steps: int,
        learning_rate: float,
        seed: int,
        part: str = "",
        last_leg: tuple[float, float] = (1, 1),
    ) -> None:
        self.module, self.objective = module, objective
        self.steps = checks.integer("steps", steps, 1)
        self.learning_rate = checks.number("learning_rate", learning_rate, above=True)
        self.seed = checks.integer("seed", seed, 0)
        self.done, self._version = 0, MASK_VERSION if isinstance(objective, Remembering) else VERSION
        self._last_leg = last_leg
        self._parameters = dict(module.get_submodule(part).requires_grad_().named_parameters(part))
        self._momenta = {name: torch.zeros_like(parameter) for name, parameter in self._parameters.items()}

    def step(self) -> float:
        """Take one step, whose example depends on the seed and the step's number alone. Returns the loss."""
        with torch.enable_grad():
            loss = self.objective(torch.Generator().manual_seed((self.seed * 1_000_003 + self.done) % 2**63))
            gradients = torch.autograd.grad(loss, list(self._parameters.values()), materialize_grads=True)
        size = torch.stack([gradient.norm() for gradient in gradients]).norm()
        if not checks.is_finite(size):
            raise FloatingPointError(f"the gradient is not finite at step {self.done}; lower the learning rate")
        rate = self.learning_rate * min(
            (self.done + 1) / min(_WARM_UP_STEPS, self.steps / 10), 1 - self.done / self.steps
        )
        if self.done >= self._last_leg[0] * self.steps:
            rate *= self._last_leg[1]
        with torch.no_grad():
            for (name, parameter), gradient in zip(self._parameters.items(), gradients, strict=True):
                gradient = gradient / (size + 1e-12)  # no one example may rule the momentum
                ahead = gradient.lerp(self._momenta[name].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)
                if parameter.ndim > 1:
                    parameter.mul_(1 - rate * _WEIGHT_DECAY).sub_(
                        _orthogonalised(ahead.flatten(1)).view(ahead.shape), alpha=rate
                    )
                else:
                    parameter.sub_(ahead / (ahead.norm() + 1e-12), alpha=rate)
        self.done += 1
        return float(loss.detach())

    def _tensors(self) -> dict[str, Tensor]:
        momenta = {f"momentum.{name}": momentum for name, momentum in self._momenta.items()}
        return {**dict(self.module.named_parameters()), **momenta}

    def save(self, path: PathLike, job: dict[str, Any]) -> None:
        """Write the state, with a description of the job that `resume` will ask for."""
        tensors = self._tensors() | (self.objective.pack() if isinstance(self.objective, Remembering) else {})
        arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
        archive.write(path, KIND, self._version, {"done": self.done, "job": job}, arrays)

    def resume(self, path: PathLike, job: dict[str, Any]) -> None:
        """Go on from a state that was saved for the same job."""
        with archive.read(path, KIND, self._version) as file, torch.no_grad():
            archive.check_same(file.header["job"], job)
            if file.header["version"] == self._version:  # of an older one, the caller has migrated the weights
                for name, tensor in self._tensors().items():
                    if name in file.names or not name.startswith("annealing."):  # older priors had no such part
                        tensor.copy_(torch.from_numpy(file.array(name)))
            self.done = checks.integer("its step", file.header["done"], 0, self.steps)
            if isinstance(self.objective, Remembering):
                self.objective.unpack(file, self.done)
