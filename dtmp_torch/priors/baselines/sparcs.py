"""SpaRCS (Waters, Sankaranarayanan and Baraniuk): greedy pursuit of a low-rank and a sparse part."""

import torch
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean, wide
from dtmp_torch.background.low_rank import compose
from dtmp_torch.denoisers.low_rank import gram
from dtmp_torch.denoisers.spectral import spectrum
from dtmp_torch.operators.krylov import conjugate_gradients
from dtmp_torch.operators.sensing import Sensing
from dtmp_torch.priors.baselines.recorder import Recorder, below
from dtmp_torch.priors.baselines.static import static_background
from dtmp_torch.turbo.loop import Solution, Task

_FREEDOM = 6  # a spike that was picked from noise lowers the residual as much as this many free numbers would
_LEAST_SQUARES = 100, 1e-6  # the most steps of conjugate gradients on the support, and their tolerance


def _atoms(clip: Tensor, rank: int) -> Tensor:
    """The strongest rank-one terms (rank, T, H, W) of a clip."""
    gains = spectrum(gram(clip))[1][:, :rank].to(clip)
    return gains.T[:, :, None, None] * compose(gains.T, clip)[:, None]


def _best_mix(sensing: Sensing, atoms: Tensor, target: Tensor) -> Tensor:
    """The combination of atoms whose measurements are nearest to `target`."""
    measured = wide(torch.stack([sensing.forward(atom).flatten() for atom in atoms.unbind()]))
    norms = measured.norm(dim=1, keepdim=True) + 1e-150
    measured = measured / norms
    normal = measured @ measured.T + 1e-10 * torch.eye(len(atoms), dtype=torch.float64, device=norms.device)
    weights = torch.linalg.solve_ex(normal, measured @ wide(target.reshape(-1, 1))).result / norms
    return (weights.T.to(atoms) @ atoms.flatten(1)).view(atoms.shape[1:])


def _largest(x: Tensor, count: int) -> Tensor:
    """1 at the `count` entries of largest magnitude, and 0 elsewhere."""
    chosen = x.detach().abs().flatten().topk(count, sorted=False).indices
    return x.new_zeros(x.numel()).index_fill(0, chosen, 1).view(x.shape)


def _fit_on(sensing: Sensing, support: Tensor, back_projection: Tensor) -> Tensor:
    """The least-squares change, on a support, for the residual whose back-projection is given."""

    def normal(x: Tensor) -> Tensor:
        return (sensing.adjoint(sensing.forward(x.view(support.shape))) * support).flatten()

    return conjugate_gradients(normal, (back_projection * support).flatten(), *_LEAST_SQUARES).view(support.shape)


def sparcs(task: Task, rank: int, count: int, significance: float) -> Solution[None]:
    """Recover a clip as a matrix of the given rank plus up to `count` spikes, and return its best iterate.

    A spike must stand this many standard deviations above what the residual's back-projection has by chance.
    With such a test, iterates are compared by generalised cross-validation, and otherwise by their residual.
    """
    linear, sensing, recorder = task.linear, task.linear.sensing, Recorder(task, task.iterations)
    background, foreground, support = static_background(linear), linear.blank(), linear.blank()
    atoms, residual = background[None], linear.residual(background)
    best = (residual.norm(), background, foreground)
    for _ in range(task.iterations):
        candidates = torch.cat([atoms, _atoms(sensing.adjoint(residual), rank)])
        atoms = _atoms(_best_mix(sensing, candidates, linear.residual(foreground)), rank)
        background = atoms.sum(0)

        proxy = sensing.adjoint(linear.residual(background + foreground))
        least = significance * frame_mean(proxy.square()).sqrt()
        widened = foreground + _fit_on(sensing, support.maximum(_largest(proxy, count) * (proxy.abs() > least)), proxy)
        support = _largest(widened, count) * (widened.abs() * sensing.rate > least)
        foreground = widened * support

        residual = linear.residual(background + foreground)
        recorder.add(background + foreground, residual)
        score = residual.norm() / (1 - bool(significance) * _FREEDOM * support.sum() / residual.numel())
        improved = score < best[0]
        best = score.minimum(best[0]), background.where(improved, best[1]), foreground.where(improved, best[2])
        if below(residual.norm(), task.tolerance * linear.y.norm()):
            break
    return recorder.solution(*best[1:], None)
