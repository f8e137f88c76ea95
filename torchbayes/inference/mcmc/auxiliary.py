"""A sweep for any likelihood: labels by ``neal.algorithm_8``, and parameters by Hamiltonian steps.

The likelihood is evaluated for all rows and atoms at once. Only the pass over that table goes row
by row, in a kernel on the host.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.backend import use_backend
from torchbayes.core import draws
from torchbayes.core.records import Record
from torchbayes.families.user_likelihood import Program
from torchbayes.inference import neal
from torchbayes.partitions import PartitionPrior

#: Auxiliary parameters that a row is offered.
OFFERS = 8
#: Spare draws, which replace those that are taken.
SPARES = 8
#: Leapfrog steps in one Hamiltonian move.
LEAPFROG_STEPS = 5
#: The warm-up tunes their length until this share of the moves is accepted.
TARGET_ACCEPTANCE = 0.8
#: A chain starts with this many clusters,
FIRST_CLUSTERS = 12
#: each the best of so many draws for one row.
FIRST_DRAWS = 256
#: How fast the warm-up forgets earlier steps and gradients.
ADAPTATION = 0.1


@dataclass(eq=False)
class AuxiliaryChain(Record):
    """``labels`` (S, N) among clusters of ``count`` (S, K) and unconstrained ``theta`` (S, K, P).

    A cluster of n rows moves as if its precision were ``prior_precision`` + n ``information``, both
    (S, 1, P), with a ``step`` (S, 1, 1) in those units. The warm-up tunes the last two.
    """

    partition: PartitionPrior
    labels: Tensor
    count: Tensor
    theta: Tensor
    prior_precision: Tensor
    information: Tensor
    step: Tensor
    log_joint: Tensor


def init(
    program: Program, partition: PartitionPrior, x: Tensor, counted: Tensor, generator: Generator
) -> AuxiliaryChain:
    """Too many clusters, as they die more readily than they are born. ``counted`` is (S, N)."""
    offers = program.draw((len(counted), FIRST_DRAWS), generator)
    low, high = offers.quantile(offers.new_tensor([0.16, 0.84]), dim=1, keepdim=True)
    precision = 4 / (high - low).square()
    rows = draws.pick(counted.double(), draws.uniform(offers[:, :FIRST_CLUSTERS, 0], generator))
    seeds = x.expand(len(offers), -1, -1).take_along_dim(rows[..., None], 1)
    theta = offers.take_along_dim(_table(program, offers, seeds).argmax(1)[..., None], 1)
    labels = _table(program, theta, x).argmax(1).masked_fill(~counted, -1).int()
    labels, count, theta = _compact(labels, theta)
    step = torch.full_like(precision[..., :1], 0.3)
    return AuxiliaryChain(
        partition, labels, count, theta, precision, precision, step, 0 * step[:, 0, 0]
    )


def step(
    chain: AuxiliaryChain,
    program: Program,
    x: Tensor,
    learn_alpha: bool,
    warming: bool,
    generator: Generator,
) -> tuple[AuxiliaryChain, Tensor]:
    """One sweep over rows (S or 1, N, D), and the mean acceptance probability (S,) of its moves."""
    if learn_alpha:
        chain = chain.replace(partition=chain.partition.resample(chain.count, generator))
    return move_parameters(_relabel(chain, program, x, generator), program, x, warming, generator)


def move_parameters(
    chain: AuxiliaryChain, program: Program, x: Tensor, warming: bool, generator: Generator
) -> tuple[AuxiliaryChain, Tensor]:
    """A Hamiltonian step (Neal, 2011) for every cluster, each accepted or rejected on its own."""
    count = chain.count[..., None]
    used = chain.count > 0
    members = chain.labels[:, None] == torch.arange(count.shape[1], device=x.device)[:, None]

    def target(theta: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            value = torch.where(members, program.log_likelihood(theta, x), 0.0).sum(-1)
            value = value + program.log_prior(theta)
            (gradient,) = torch.autograd.grad(value.sum(), theta)
        return value.detach(), gradient.nan_to_num(0.0, 0.0, 0.0)

    size = chain.step * (0.5 + draws.uniform(count, generator))
    size = size * (chain.prior_precision + count * chain.information).rsqrt()
    theta = chain.theta
    momentum = draws.normal(chain.theta, generator)
    before, first_gradient = after, gradient = target(theta)
    energy = momentum.square().sum(-1) / 2 - before
    for _ in range(LEAPFROG_STEPS):
        momentum = momentum + size * gradient / 2
        theta = (theta + size * momentum).nan_to_num(0.0, 0.0, 0.0)
        after, gradient = target(theta)
        momentum = momentum + size * gradient / 2
    chance = (energy + after - momentum.square().sum(-1) / 2).clamp(max=0).exp().nan_to_num(0.0)
    taken = draws.uniform(chance, generator) <= chance
    value = torch.where(taken, after, before).masked_fill(~used, 0).sum(-1)
    acceptance = (chance * chain.count).sum(-1) / chain.count.sum(-1)
    chain = chain.replace(
        theta=torch.where(taken[..., None], theta, chain.theta),
        log_joint=value + chain.partition.log_prob(chain.count),
    )
    if not warming:
        return chain, acceptance
    # In the posterior, a gradient's mean square is the precision. Far off, it errs too large.
    seen = (first_gradient.square() * used[..., None]).sum(1, True) / count.sum(1, True)
    information = torch.lerp(chain.information, seen.minimum(10 * chain.information), ADAPTATION)
    step = chain.step * (3 * ADAPTATION * (acceptance - TARGET_ACCEPTANCE)).exp()[:, None, None]
    return chain.replace(information=information, step=step), acceptance


def _table(program: Program, theta: Tensor, x: Tensor) -> Tensor:
    return program.log_likelihood(theta, x).nan_to_num(-1e300, 1e300, -1e300)


def _relabel(
    chain: AuxiliaryChain, program: Program, x: Tensor, generator: Generator
) -> AuxiliaryChain:
    members = len(chain.count)
    theta = chain.theta
    keys = draws.new_keys(members, generator, x.device)
    alpha = chain.partition.concentration(chain.count)
    count, alpha, old, keys = (v.cpu() for v in (chain.count, alpha, chain.labels, keys))
    labels, more = None, OFFERS + SPARES
    while labels is None:  # with more draws the scan repeats its choices, and gets further
        theta = torch.cat([theta, program.draw((members, more), generator)], 1)
        table = _table(program, theta, x).cpu()
        with use_backend("cpu"):
            labels = neal.algorithm_8(table, count, alpha, old, keys, OFFERS)
        more *= 2
    new_labels, count, theta = _compact(labels.to(x.device), theta)
    return chain.replace(labels=new_labels, count=count, theta=theta)


def _compact(labels: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Labels, counts and parameters from the largest cluster on, without slots that none uses."""
    places = labels.clamp(min=0).long()
    count = torch.zeros_like(theta[..., 0]).scatter_add(1, places, (labels >= 0).double())
    count, order = count.sort(dim=-1, descending=True, stable=True)
    width = int((count > 0).sum(-1).max())
    labels = order.argsort(-1).gather(1, places).masked_fill(labels < 0, -1).int()
    return labels, count[:, :width], theta.take_along_dim(order[:, :width, None], 1)
