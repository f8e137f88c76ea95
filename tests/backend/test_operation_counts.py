"""What a small step costs on a GPU: its operations and its waits for the host, counted on the CPU.

The ceilings are at or just above the present counts, so that a step cannot grow unnoticed.
"""

import copy

import pytest
import torch
from support import MODELS, PRIORS, close, three, unwarned
from torch.utils._python_dispatch import TorchDispatchMode

import torchbayes as tb
from benchmarks.harness import ari
from benchmarks.samples import blobs
from torchbayes.core import linalg
from torchbayes.data.rows import Rows
from torchbayes.inference.mcmc import finite
from torchbayes.inference.student import em, expectation
from torchbayes.inference.student.first_estimates import single
from torchbayes.inference.variational import elbo, single_pass
from torchbayes.nn import DPMixtureLayer
from torchbayes.partitions import DirichletProcess, FiniteDirichlet

X = blobs(2000, 4, 5)[0].float()
WIDE = blobs(1500, 64, 12)[0].float()
WAITING = "_local_scalar_dense", "nonzero", "equal", "bincount", "_linalg_eigh"


class Counter(TorchDispatchMode):
    """Views launch nothing. Reading a value waits, as do eigenvalues and unknown sizes."""

    operations = waits = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        name = operation.__name__.partition(".")[0]
        indices = arguments[1] if name in ("index", "index_put", "index_put_") else ()
        masked = any(index is not None and index.dtype == torch.bool for index in indices)
        self.operations += not operation.is_view
        self.waits += masked or name in WAITING
        return operation(*arguments, **options or {})


def listed(value, tolist=torch.Tensor.tolist):
    """``tolist`` waits too, but passes the dispatcher by."""
    if value.numel():
        value[(0,) * value.ndim].item()
    return tolist(value)


def student(steps):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(em, "ITERATIONS", steps)  # too many components keep EM going
        assert len(tb.StudentTMixture(9, seed=0).fit(X).history["log_likelihood"]) == steps


def layer(steps):
    module = DPMixtureLayer(4, seed=0)
    for step in range(steps):
        module(X.split(100)[step % 20])


def blocked(steps, **options):
    tb.GibbsDPMixture(method="blocked", warmup=steps, draws=4, seed=0, **options).fit(X)


#: The work, the two numbers of steps that are compared, and the ceilings for a step.
STEPS = {
    "finite": (lambda n: tb.GibbsMixture(5, warmup=n, draws=4, seed=0).fit(X), 5, 15, 210, 0),
    "blocked": (blocked, 5, 25, 810, 1.05),
    "blocked, no split-merge": (lambda n: blocked(n, split_merge=False), 5, 25, 340, 1.05),
    "student": (student, 2, 22, 182, 0.1),
    "layer": (layer, 22, 38, 300, 0),
    "svdp": (lambda n: n and tb.SVDPMixture(seed=0).fit(X), 0, 1, 6300, 41),
    "wide": (lambda n: n and tb.SVDPMixture(seed=0).fit(WIDE), 0, 1, 20_000, 200),
}


@pytest.mark.parametrize("name", STEPS)
def test_operations_and_waits(name, monkeypatch):
    work, few, many, operations, waits = STEPS[name]
    monkeypatch.setattr(linalg, "can_sync", lambda value: False)  # as on a GPU
    monkeypatch.setattr(torch.Tensor, "tolist", listed)
    counts = []
    for steps in few, few, many:  # the first run makes the constants
        with unwarned(), tb.use_backend("tensor"), Counter() as counter:
            work(steps)
        counts.append(torch.tensor([counter.operations, counter.waits]))
    each = (counts[2] - counts[1]) / (many - few)
    assert 0 < each[0] <= operations and each[1] <= waits, each


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older compilers cannot trace records")
@pytest.mark.parametrize("name", ["sweep", "pass", "mini-batch", "student"])
def test_an_inner_step_compiles_to_one_graph(name):
    (x, truth), prior, weights = three(), PRIORS["wishart"][None, None], torch.ones(1, 150).double()
    rows, partition = Rows.of(x[None], weights), FiniteDirichlet(1.0)
    statistics = prior.summarise(x[None], torch.eye(4).double()[truth].mT[None])
    chain = finite.init(prior, prior, statistics, partition, torch.Generator())
    settings, problem = (
        elbo.Settings(DirichletProcess(1.0), True, 10),
        expectation.Problem("learned", tolerance=1e-9),
    )
    start = single(x.mean(0)[None], torch.eye(2).double()[None], 4.0)
    ascent = em.init(start, torch.full((1, 1, 2), 1e-9).double(), rows, problem)
    step = {
        "sweep": lambda: finite.step(chain, rows, partition, None)[0].mixture.components.loc,
        "pass": lambda: elbo.passes(elbo.unscored(prior, statistics), rows, settings, 1).elbo,
        "mini-batch": lambda: (
            single_pass.minibatch_update(prior, statistics, *rows.load(), settings)[0].mean
        ),
        "student": lambda: em.advance(ascent, rows, problem, no_wait=True).estimate.df,
    }[name]
    results = []
    for function in step, torch.compile(step, fullgraph=True, backend="aot_eager"):
        with torch.random.fork_rng([]), tb.use_backend("tensor"):
            torch.manual_seed(0)
            results.append(function())
    close(*results, 1e-9)


@pytest.mark.parametrize("case", ["plain", "batch", "pinned"])
def test_em_that_seldom_looks_ends_where_em_that_always_does(case, monkeypatch):
    x = blobs(600, 3, 3, spread=3.0)[0]
    if case == "batch":
        x = torch.stack([x, x.square(), x.exp()])
    if case == "pinned":
        x[:, 2] = x[:, 0] - x[:, 1]
    with unwarned():
        expected = tb.StudentTMixture(3, seed=0).fit(x)
        monkeypatch.setattr(linalg, "can_sync", lambda value: False)
        found = tb.StudentTMixture(3, seed=0).fit(x)
    assert bool(expected.fitted["estimate"].pinned.any()) == (case == "pinned")
    assert torch.equal(found.fitted["estimate"].pinned, expected.fitted["estimate"].pinned)
    close(found.log_likelihood, expected.log_likelihood, 1e-6 if case == "pinned" else 1e-12)


def test_a_layer_that_never_waits_learns_the_same_and_skips_bad_batches(monkeypatch):
    x, truth = blobs(6000, 4, 5)
    sighted, blind = (DPMixtureLayer(4, window=500, seed=0) for _ in range(2))
    for batch in x.split(50):
        sighted(batch)
    monkeypatch.setattr(linalg, "can_sync", lambda value: False)
    for batch in x.split(50):
        blind(batch)
    assert blind.n_clusters == sighted.n_clusters == 5
    assert ari(truth, blind.eval()(x)[1].argmax(-1)) > 0.99
    close(blind.counts.sum(), sighted.counts.sum(), 1e-9)

    saved, means = copy.deepcopy(blind.train().state_dict()), blind.means
    blind(x[:50] * torch.nan)
    close(blind.means, means, 1e-12)
    with pytest.warns(UserWarning, match="passed over a batch"):
        blind(x[:500])
    blind.load_state_dict(saved)  # the host's copy of the progress must not outlive this
    blind(x[:50])
    assert blind.progress[1] == 6050


class RoundedProducts(TorchDispatchMode):
    """Keeps ten bits of the factors of float32 matrix products, as TF32 does."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        name = operation.__name__.partition(".")[0]
        is_allowed = torch.get_float32_matmul_precision() != "highest"
        if is_allowed and name in ("mm", "bmm", "mv", "addmm", "baddbmm"):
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
    with unwarned(), tb.use_backend("tensor"):
        expected = MODELS[name]().fit(x.double()).log_prob(x[:50])
        torch.set_float32_matmul_precision("high")
        try:
            with torch.autocast("cpu", torch.bfloat16), RoundedProducts():
                found = MODELS[name]().fit(x).log_prob(x[:50])
        finally:
            torch.set_float32_matmul_precision("highest")
    close(found, expected, 1e-5)
