"""The chains of a mixture with a user's own likelihood, and their point partition."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.data import conditioning
from torchbayes.data.prepared import Data
from torchbayes.diagnostics.point_partition import point_partition
from torchbayes.families import Statistics
from torchbayes.families.user_likelihood import Parameters, Program
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc import auxiliary
from torchbayes.inference.mcmc.auxiliary import AuxiliaryChain
from torchbayes.inference.mcmc.buffers import Draw
from torchbayes.inference.mcmc.chains import by_data_set, for_input_rows
from torchbayes.inference.mcmc.infinite_chains import InfiniteFit, partition_limits
from torchbayes.inference.mcmc.sampling import Chains, Limits, SampledFit, kept_draws
from torchbayes.partitions import DirichletProcess

#: Steps under the point partition, over the second half of which its parameters are averaged.
POINT_STEPS = 40


class AuxiliaryFit(InfiniteFit, total=False):
    """With the ``parameters`` (B, K) of the point partition's clusters."""

    parameters: Parameters


class AuxiliaryChains(Chains[AuxiliaryChain]):
    """Members are all of chain 0's data sets, then all of chain 1's."""

    def __init__(
        self,
        data: Data,
        program: Program,
        partition: DirichletProcess,
        learns_alpha: bool,
        chains: int,
    ) -> None:
        super().__init__(data)
        if data.rows.missing or data.rows.sharded:
            raise ValueError(
                "NonConjugateDPMixture needs complete rows in one process; drop the rows with NaN, "
                "and pass no Shard."
            )
        rows, self.places = conditioning.repeat_by_weight(data.rows, "NonConjugateDPMixture")
        self.program = program
        self.partition = partition
        self.learns_alpha = learns_alpha
        self.chains = chains
        x, self.weights = rows.load()
        self.x = x.double()
        self.member_x = self.x if len(x) == 1 else self.x.repeat(chains, 1, 1)

    def initial(self, generator: Generator) -> AuxiliaryChain:
        self.program.check(self.x, generator)
        counted = (self.weights > 0).repeat(self.chains, 1)
        partition = self.partition.for_members(counted.double())
        return auxiliary.init(self.program, partition, self.member_x, counted, generator)

    def sweep(
        self, chain: AuxiliaryChain, warming: bool, generator: Generator
    ) -> tuple[AuxiliaryChain, Monitored]:
        chain, acceptance = auxiliary.step(
            chain, self.program, self.member_x, self.learns_alpha, warming, generator
        )
        if not warming and not chain.log_joint.isfinite().all():
            raise ValueError(
                "The likelihood is NaN or zero for some row under every cluster that was tried; "
                "check its formula, and widen the prior."
            )
        return chain, {**self._traced(chain), "acceptance": self._by_chain(acceptance)}

    def limits(self) -> dict[str, Limits]:
        return partition_limits()

    def draw(self, name: str, chain: AuxiliaryChain, generator: Generator) -> Draw:
        if name == "labels":
            return Draw.unchecked(labels=chain.labels)
        if name == "trace":
            return Draw.unchecked(**self._traced(chain))
        # A draw of the prior stands first, for the cluster that the next row might found.
        theta = torch.cat([self.program.draw((len(chain.count), 1), generator), chain.theta], 1)
        count = torch.cat([chain.partition.concentration(chain.count)[:, None], chain.count], 1)
        return Draw.unchecked(parameters=self.program.parameters(theta), count=count)

    def summarised(self, fit: SampledFit, generator: Generator) -> AuxiliaryFit:
        drawn = by_data_set(kept_draws(fit, "labels"), len(self.x)).labels
        partition = point_partition(drawn)
        chain: AuxiliaryChain = fit["sampling"]["chain"][: len(self.x)]
        members, last = (
            (
                labels[:, None]
                == torch.arange(int(labels.max()) + 1, device=labels.device)[:, None]
            ).double()
            for labels in (partition, chain.labels)
        )
        theta = chain.theta.take_along_dim((members @ last.mT).argmax(-1, keepdim=True), 1)
        chain = chain.replace(labels=partition, count=members.sum(-1), theta=theta)
        thetas = []
        for _ in range(POINT_STEPS):
            chain = auxiliary.move_parameters(chain, self.program, self.x, False, generator)[0]
            thetas.append(chain.theta)
        return {
            **fit,
            "parameters": self.program.parameters(torch.stack(thetas[POINT_STEPS // 2 :]).mean(0)),
            "statistics": Statistics.of(self.x, members, False),
            "partition": for_input_rows(partition, self.places),
            "places": self.places,
        }

    def _traced(self, chain: AuxiliaryChain) -> Monitored:
        alpha = chain.partition.concentration(chain.count)
        number = (chain.count > 0).sum(-1)
        values = {"log_joint": chain.log_joint, "n_clusters": number, "alpha": alpha}
        return {name: self._by_chain(value) for name, value in values.items()}

    def _by_chain(self, value: Tensor) -> Tensor:
        return value.reshape((self.chains, *self.data.batch))
