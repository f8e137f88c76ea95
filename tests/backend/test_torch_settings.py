"""What torch's own settings and wrappers do to our models, and what we do to those settings."""

import pytest
import torch
from support import close, three

import torchbayes as tb
from torchbayes.core import products, ranks, repeatable


@pytest.fixture
def default_precision():
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("is_by_library", [False, True])
def test_a_fit_keeps_float32_under_tf32_and_restores_the_setting(is_by_library, default_precision):
    if is_by_library:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    else:
        torch.set_float32_matmul_precision("high")
    model, x = tb.Gaussian(), three(40_000)[0].float()
    assert model.prepare(x, None, None).rows.dtype == torch.float32
    with products.exact():
        model.fit(x)
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    assert torch.backends.cuda.matmul.fp32_precision == "tf32" and not products.are_exact()


def test_an_ordered_sum_leaves_inductors_setting_alone():
    import torch._inductor.config as inductor

    with inductor.patch(deterministic=True), tb.use_backend("tensor"):
        repeatable.index_add(torch.zeros(2), 0, torch.tensor([0]), torch.ones(1))
        assert inductor.deterministic and not torch.are_deterministic_algorithms_enabled()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_fsdps_cast_of_buffers_loses_nothing(dtype):
    from torch.distributed.fsdp._runtime_utils import _cast_buffers_to_dtype_and_device

    x, labels = three(300, 4)
    results = []
    for is_cast in False, True:
        layer, head = tb.nn.DPMixtureLayer(4, window=128, seed=0), tb.nn.GaussianClassifier(4, 3)
        mixture = tb.SVDPMixture(seed=0).fit(x)

        def cast(modules=(layer, head, mixture) * is_cast):
            buffers = list(torch.nn.ModuleList(modules).buffers())
            _cast_buffers_to_dtype_and_device(buffers, [dtype] * len(buffers), x.device)

        for rows, classes in zip(x.split(100), torch.tensor(labels).split(100), strict=True):
            cast()
            layer(rows), head.update(rows, classes)
        cast()
        results.append([layer.eval()(x)[0], head(x), mixture.log_prob(x)])
    for pair in zip(*results, strict=True):
        close(*pair, 0)


@pytest.mark.parametrize(("library", "device"), [("nccl", "cuda"), ("gloo", "cpu")])
def test_nccl_is_sent_nothing_from_the_host(library, device, monkeypatch):
    monkeypatch.setattr(ranks.dist, "get_backend", lambda: library)
    assert ranks._sending_device(torch.zeros(1)).type == device
