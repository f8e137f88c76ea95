"""CUDA adds into shared cells in any order. A seed must repeat a fit all the same."""

import torch
from support import three
from torch.utils._python_dispatch import TorchDispatchMode

import torchbayes as tb


class ShuffledSums(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        is_sum = operation.overloadpacket.__name__.rstrip("_") in ("index_add", "scatter_add")
        if is_sum and not torch.are_deterministic_algorithms_enabled():
            target, dim, index, terms = arguments[:4]
            along = 0 if index.ndim == 1 else dim
            order = torch.randperm(index.shape[along])
            shuffled = index.index_select(along, order), terms.index_select(dim, order)
            arguments = target, dim, *shuffled, *arguments[4:]
        return operation(*arguments, **options or {})


def test_a_fit_with_missing_cells_repeats_bit_for_bit():
    torch.manual_seed(0)
    x = torch.as_tensor(three(dim=4)[0]).clone()
    x[::6, 1] = x[::4, 2] = torch.nan
    with tb.use_backend("tensor"), ShuffledSums():
        fits = [tb.SVDPMixture(seed=0).fit(x) for _ in range(2)]
    assert torch.equal(fits[0].covariances, fits[1].covariances)
