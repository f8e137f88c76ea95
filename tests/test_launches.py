"""What a small step costs on a GPU: its operations and its waits for the host, counted on the CPU.

The ceilings are the present counts and a twentieth, so that a step cannot grow unnoticed.
"""

import pytest
import torch
from support import MODELS, PRIORS, close, three, unwarned
from torch.utils._python_dispatch import TorchDispatchMode

import torchbayes as tb
from benchmarks.samples import blobs
from torchbayes.core import linalg
from torchbayes.data.rows import Rows
from torchbayes.fitting.likelihood import single
from torchbayes.inference.mcmc import finite
from torchbayes.inference.student import em
from torchbayes.inference.variational import elbo, sequential
from torchbayes.nn import DPMixtureLayer
from torchbayes.partitions import DirichletProcess, FiniteDirichlet

X = blobs(2000, 4, 5)[0].float()


class Counter(TorchDispatchMode):
    """Views launch nothing. Reading a value waits, and so does a result of unknown size."""

    operations = waits = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        name = operation.__name__.partition(".")[0]
        indices = arguments[1] if name in ("index", "index_put", "index_put_") else ()
        masked = any(index is not None and index.dtype == torch.bool for index in indices)
        self.operations += not operation.is_view
        self.waits += masked or name in ("_local_scalar_dense", "nonzero", "equal", "bincount")
        return operation(*arguments, **options or {})


def student(steps):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(em, "ITERATIONS", steps)
        assert len(tb.StudentTMixture(5, seed=0).fit(X).history["log_likelihood"]) == steps


def layer(steps):
    module = DPMixtureLayer(4, seed=0)
    for step in range(steps):
        module(X.split(100)[step % 20])


def blocked(steps, **options):
    tb.GibbsDPMixture(method="blocked", warmup=steps, draws=4, seed=0, **options).fit(X)


#: The work, the two numbers of steps that are compared, and the ceilings for a step.
STEPS = {
    "finite": (lambda n: tb.GibbsMixture(5, warmup=n, draws=4, seed=0).fit(X), 5, 15, 232, 0),
    "blocked": (blocked, 5, 25, 860, 7),
    "blocked, no split-merge": (lambda n: blocked(n, split_merge=False), 5, 25, 381, 4.3),
    "student": (student, 2, 6, 346, 2),
    "layer": (layer, 22, 38, 457, 7),
    "svdp": (lambda n: n and tb.SVDPMixture(seed=0).fit(X), 0, 1, 26_000, 125),
}


@pytest.mark.parametrize("name", STEPS)
def test_operations_and_waits(name, monkeypatch):
    work, few, many, operations, waits = STEPS[name]
    monkeypatch.setattr(linalg, "may_look", lambda value: False)  # as on a GPU
    counts = []
    for steps in few, many:
        with unwarned(), tb.tensor_path(), Counter() as counter:
            work(steps)
        counts.append(torch.tensor([counter.operations, counter.waits]))
    each = (counts[1] - counts[0]) / (many - few)
    assert 0 < each[0] <= operations and each[1] <= waits, each


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older compilers cannot trace records")
@pytest.mark.parametrize("name", ["sweep", "pass", "mini-batch", "student"])
def test_an_inner_step_compiles_to_one_graph(name):
    (x, truth), prior, weights = three(), PRIORS["wishart"][None, None], torch.ones(1, 150).double()
    rows, partition = Rows.of(x[None], weights), FiniteDirichlet(1.0)
    statistics = prior.summarise(x[None], torch.eye(4).double()[truth].mT[None])
    chain = finite.init(prior, prior, statistics, partition, torch.Generator())
    settings, problem = elbo.Settings(DirichletProcess(1.0), True, 10), em.Problem(1e-9, "learned")
    start = single(x.mean(0)[None], torch.eye(2).double()[None], 4.0)
    ascent = em.init(start, torch.full((1, 1, 2), 1e-9).double(), rows, problem)
    step = {
        "sweep": lambda: finite.step(chain, rows, partition, None).mixture.components.loc,
        "pass": lambda: elbo.passes(elbo.unscored(prior, statistics), rows, settings, 1).elbo,
        "mini-batch": lambda: sequential.step(prior, statistics, *rows.load(), settings)[0].mean,
        "student": lambda: em.advance(ascent, rows, problem).estimate.df,
    }[name]
    results = []
    for function in step, torch.compile(step, fullgraph=True, backend="aot_eager"):
        with torch.random.fork_rng([]), tb.tensor_path():
            torch.manual_seed(0)
            results.append(function())
    close(*results, 1e-9)


class RoundedProducts(TorchDispatchMode):
    """Keeps ten bits of the factors of float32 matrix products, as TF32 does."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation.__name__.partition(".")[0] in ("mm", "bmm", "mv", "addmm", "baddbmm"):
            arguments = [
                (value.view(torch.int32) & -(2**13)).view(value.dtype)
                if value.dtype == torch.float32
                else value
                for value in arguments
            ]
        return operation(*arguments, **options or {})


@pytest.mark.parametrize("name", ["svdp", "gibbs", "student_mixture"])
def test_accuracy_under_autocast_and_tf32(name):
    x = blobs(17_000, 4, 3, spread=100.0)[0].float()
    with unwarned(), tb.tensor_path():
        expected = MODELS[name]().fit(x.double()).log_prob(x[:50])
        torch.set_float32_matmul_precision("high")
        try:
            with torch.autocast("cpu", torch.bfloat16), RoundedProducts():
                found = MODELS[name]().fit(x).log_prob(x[:50])
        finally:
            torch.set_float32_matmul_precision("highest")
    close(found, expected, 1e-5)
