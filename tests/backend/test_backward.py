"""The differentiable pass against autograd on plain tensors."""

import pytest
import torch
from support import close
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

import torchbayes as tb
from benchmarks.samples import blobs
from torchbayes.backend import dispatch
from torchbayes.backend.ops import conjugate, rescoring, scoring
from torchbayes.backend.ops.chunked import one_hot
from torchbayes.backend.ops.differentiable import share_rows
from torchbayes.families import NormalWishart, Statistics
from torchbayes.families.gaussian.densities import Normals, Students


def arguments(size, dim, diagonal, seed=0):
    """Two sets of rows far from the origin, their weights, and three overlapping components."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator).double()

    x = normal(2, size, dim) + 100
    whiten = 1 + normal(2, 3, dim).abs() / dim
    if not diagonal:
        whiten = torch.diag_embed(whiten) + normal(2, 3, dim, dim).tril(-1) / dim
    values = x, normal(2, size).abs(), x[:, :3] / 4 + 75, whiten, normal(2, 3)
    return [value.clone().requires_grad_() for value in values]


def by_autograd(x, weights, loc, whiten, logits, labels, keep):
    is_diagonal = whiten.ndim == 3
    logs = Normals(loc, whiten if is_diagonal else whiten.tril(), logits).log_prob(x).log_softmax(1)
    shares = logs.exp() if labels is None else one_hot(labels, 3, None, x.dtype)
    statistics = Statistics.of(x, shares * weights[:, None], is_diagonal)
    entropy = -(shares * logs * weights[:, None]).sum((1, 2)) * (labels is None)
    return *vars(statistics).values(), entropy, shares if labels is None else shares[..., :0]


def gradients(function, given, labels, dtype=torch.float64):
    results = function(given[0].to(dtype), *given[1:], labels, True)
    generator = torch.Generator().manual_seed(1)
    loss = sum((r * torch.randn(r.shape, generator=generator).to(r.device)).sum() for r in results)
    return *results, *torch.autograd.grad(loss, given, allow_unused=True, materialize_grads=True)


def compare(given, labels, dtype):
    tolerance = 1e-8 if dtype == torch.float64 else 1e-3
    found, wanted = (
        gradients(share_rows, given, labels, dtype),
        gradients(by_autograd, given, labels),
    )
    for ours, plain in zip(found, wanted, strict=True):
        unit = plain.abs().max().clamp(min=1) if plain.numel() else 1
        close(ours / unit, plain / unit, tolerance)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize(("dim", "diagonal"), [(1, False), (5, False), (19, False), (21, True)])
def test_results_and_gradients_are_autograds(dim, diagonal, labelled, dtype, device, monkeypatch):
    monkeypatch.setattr(dispatch, "SMALL_CELLS", 0)
    given = [value.to(device) for value in arguments(151, dim, diagonal)]
    compare(given, (torch.arange(302, device=device) % 3).view(2, -1) if labelled else None, dtype)


@pytest.mark.parametrize("diagonal", [False, True])
def test_opcheck_and_second_derivatives(diagonal):
    given = arguments(9, 2, diagonal)
    torch.library.opcheck(share_rows, (*given, None, True))

    def function(x, weights, loc, whiten, logits):
        return share_rows(
            x, weights, loc, whiten if diagonal else whiten.tril(), logits, None, True
        )

    assert torch.autograd.gradcheck(function, given, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, given, fast_mode=True)


def test_a_fit_has_second_and_forward_derivatives():
    x = blobs(14, 2, 2, spread=2.0)[0].requires_grad_()

    def score(rows):
        return tb.nn.fit_mixture(rows, 2, steps=2).log_prob(rows[:2])

    assert torch.autograd.gradcheck(score, x, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(score, x, fast_mode=True)


def saved_bytes(work):
    saved = {}

    def note(tensor):
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        work()
    return sum(storage.nbytes() for storage in saved.values())


def test_eight_steps_save_at_most_eight_times_the_rows():
    x = blobs(20_000, 16, 32)[0].float().requires_grad_()
    assert saved_bytes(lambda: tb.nn.fit_mixture(x, 32, steps=8)) <= 8 * x.nbytes


def test_scoring_saves_no_deviations():
    """Those of 16 components would be 16 times the rows."""
    x = blobs(8000, 16, 16)[0].requires_grad_()
    layer = tb.nn.DPMixtureLayer(16, max_clusters=16, seed=0)
    layer(x[:300])
    model, fit = layer.eval().to_mixture(), tb.nn.fit_mixture(x[:300], 16, steps=1)
    assert saved_bytes(lambda: model.log_prob(x)) < 1.5 * x.nbytes
    assert saved_bytes(lambda: fit.log_prob(x)) < 2.5 * x.nbytes
    assert saved_bytes(lambda: layer(x)) < 3.5 * x.nbytes


@pytest.mark.parametrize("covariance", ["full", "diag", "spherical", "tied", "low_rank"])
def test_gradients_from_scoring_again_are_autograds(covariance, monkeypatch):
    x = blobs(30, 3, 2, spread=2.0)[0].requires_grad_()
    gaps = torch.where(torch.eye(30, 3) > 0, torch.nan, 0)
    model = tb.SVDPMixture(covariance=covariance, seed=0).fit(x.detach())

    def derivatives():
        loss = tb.nn.fit_mixture(x, 2, covariance=covariance, steps=2).log_prob(x[:20]).sin().sum()
        loss = loss + model.log_prob(x).cos().sum() + model.log_prob(x + gaps).sum()
        (first,) = torch.autograd.grad(loss, x, create_graph=True)
        return first, *torch.autograd.grad(first.square().sum(), x)

    wanted = derivatives()
    monkeypatch.setattr(rescoring, "KEPT_CELLS", 0)
    monkeypatch.setattr(scoring, "chunk_length", lambda *_: 7)
    with dispatch.recording() as calls:
        found = derivatives()
    assert sum(call.operation == "score_gradients" for call in calls) >= 3
    for ours, plain in zip(found, wanted, strict=True):
        close(ours, plain, 1e-7)


def on_both_back_ends(function, given, operation):
    """The gradients of a random mix of the results, by the CPU kernel and then by tensors."""
    found = []
    for backend in "cpu", "tensor":
        generator = torch.Generator().manual_seed(1)
        with tb.use_backend(backend), dispatch.recording() as calls:
            results = function(*given)
            mixes = [torch.randn(one.shape, generator=generator).to(one) for one in results]
            found.append(torch.autograd.grad(results, given, mixes))
        assert {call.backend for call in calls if call.operation == operation} == {backend}
    return zip(*found, strict=True)


@pytest.mark.parametrize("score", [rescoring.all_scores, rescoring.log_densities])
@pytest.mark.parametrize("df", [None, 3.0, 1e6])
@pytest.mark.parametrize(("dim", "diagonal"), [(1, False), (19, False), (21, True)])
def test_the_kernel_for_scores_gives_autograds_gradients(score, df, dim, diagonal, monkeypatch):
    monkeypatch.setattr(rescoring, "KEPT_CELLS", 0)
    x, _, loc, whiten, offset = arguments(151, dim, diagonal)
    log_weights = torch.tensor([[-1, -2, -torch.inf], [0, -1, -50]]).double().requires_grad_()
    tails = [] if df is None else [(df * offset.detach().exp()).requires_grad_()]

    def function(x, log_weights, loc, whiten, *rest):
        kind = Normals if df is None else Students
        components = kind(loc, whiten if diagonal else whiten.tril(), *rest)
        return [score(x, components, log_weights, False)]

    given = x, log_weights, loc, whiten, offset, *tails
    for ours, plain in on_both_back_ends(function, given, "score_gradients"):
        close(ours, plain, 1e-7)


@pytest.mark.parametrize("dim", [1, 2, 5, 19])
def test_the_kernel_for_posteriors_gives_autograds_gradients(dim):
    x, _, loc, whiten, numbers = (value.detach() for value in arguments(40, dim, False))
    shares = one_hot(torch.arange(80).view(2, -1) % 2, 3, None, x.dtype)  # the third is empty
    prior = {
        "mean": loc[:, :1],
        "kappa": numbers[:, :1].exp(),
        "df": dim - 1 + numbers[:, 1:2].exp(),
        "scale": (whiten @ whiten.mT)[:, :1],
        "rounding": x[:, :1] / 1000,
    }
    fields = *prior.values(), *vars(Statistics.of(x, shares, False)).values()

    def function(mean, kappa, df, scale, rounding, count, centre, scatter):
        scale, scatter = (scale + scale.mT) / 2, (scatter + scatter.mT) / 2
        family = NormalWishart.unchecked(
            mean=mean, kappa=kappa, df=df, scale=scale, rounding=rounding
        )
        return list(vars(conjugate.expected(family, Statistics(count, centre, scatter))).values())

    given = [value.clone().requires_grad_() for value in fields]
    for ours, plain in on_both_back_ends(function, given, "expected"):
        close(ours, plain, 1e-8)


def vectorised(function, x):
    return torch.autograd.functional.jacobian(function, x, vectorize=True).sum(0)


def mapped(function, x):
    result = function(x)

    def backward(upstream):
        return torch.autograd.grad(result, x, upstream, retain_graph=True)[0]

    return torch.vmap(backward)(torch.eye(len(result)).to(result)).sum(0)


def as_a_tangent(function, x):
    result = function(x)
    with forward_ad.dual_level():
        upstream = forward_ad.make_dual(torch.zeros_like(result), torch.ones_like(result))
        return forward_ad.unpack_dual(torch.autograd.grad(result, x, upstream)[0]).tangent


def after_the_rows_change(function, x):
    rows = x.clone()
    result = function(rows)
    rows.add_(1)
    return torch.autograd.grad(result.sum(), x)[0]


@pytest.mark.parametrize("way", [vectorised, mapped, as_a_tangent, after_the_rows_change])
@pytest.mark.parametrize("on_kernels", [False, True])
def test_every_way_to_a_gradient_gives_the_same(way, on_kernels, monkeypatch):
    x = blobs(14, 2, 2, spread=2.0)[0].requires_grad_()
    model, queries = tb.SVDPMixture(seed=0).fit(x.detach()), x.detach() + 1

    def function(rows):
        fit = tb.nn.fit_mixture(rows, 2, steps=2)
        return fit.log_prob(queries) + fit.responsibilities[:, 0] + model.log_prob(rows)

    (wanted,) = torch.autograd.grad(function(x).sum(), x)
    if on_kernels:
        monkeypatch.setattr(dispatch, "SMALL_CELLS", 0)
        monkeypatch.setattr(rescoring, "KEPT_CELLS", 0)
    close(way(function, x), wanted, 1e-8)


def test_the_kernels_leave_second_derivatives_to_tensors(monkeypatch):
    monkeypatch.setattr(dispatch, "SMALL_CELLS", 0)
    monkeypatch.setattr(rescoring, "KEPT_CELLS", 0)
    x = blobs(14, 2, 2, spread=2.0)[0].requires_grad_()

    def score(rows):
        return tb.nn.fit_mixture(rows, 2, steps=2).log_prob(rows[:3])

    assert torch.autograd.gradcheck(score, x, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(score, x, fast_mode=True, check_batched_grad=True)


def test_a_traced_gradient_follows_new_rows(monkeypatch):
    monkeypatch.setattr(rescoring, "KEPT_CELLS", 0)
    x = blobs(14, 2, 2, spread=2.0)[0]
    layer = tb.nn.DPMixtureLayer(2, seed=0)
    layer(x)
    layer.eval()

    def gradient(rows):
        rows = rows.clone().requires_grad_()
        return torch.autograd.grad(layer(rows)[0].sum(), rows)[0]

    close(make_fx(gradient)(x)(x + 1), gradient(x + 1))
