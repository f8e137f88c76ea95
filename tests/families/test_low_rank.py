"""The low-rank family against the normal-Wishart, SciPy and quadrature."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import multigammaln
from support import close

import torchbayes as tb
from torchbayes.backend.ops import nearest
from torchbayes.core import special
from torchbayes.families import NormalLowRank, testing
from torchbayes.families.low_rank import shared
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.inference.wide import evidence, pool


def rows_and_prior(size, dim):
    rng = np.random.default_rng(dim)
    root = rng.normal(size=(dim, 2 * dim))
    x = torch.tensor(rng.normal(size=(size, dim)) @ rng.normal(size=(dim, dim)) + 3)
    return x, (rng.normal(size=dim), 0.3, dim + 2.5, root @ root.T)


def components(dim=6, rank=2, width=3):
    x, values = rows_and_prior(60, dim)
    prior = NormalLowRank(*values, rank=rank)[None, None]
    shares = torch.eye(width).double()[torch.arange(60) % width].mT[None]
    return x, prior.posterior(prior.summarise(x[None], shares)).predictive()


@pytest.mark.parametrize(("size", "dim", "rank"), [(40, 5, 5), (7, 30, 8), (25, 1, 1)])
def test_it_is_the_normal_wishart_while_the_rank_holds_the_scatter(size, dim, rank):
    x, values = rows_and_prior(size, dim)
    weights = torch.linspace(0.5, 2, size).double()
    low, full = NormalLowRank(*values, rank=rank), tb.NormalWishart(*values)
    whole = full.statistics(x, weights)
    merged = low.statistics(x[:3], weights[:3]).merge(low.statistics(x[3:], weights[3:]))
    for statistics in low.statistics(x, weights), merged:
        close(low.log_marginal(statistics), full.log_marginal(whole), 1e-7)
        found, wanted = low.posterior(statistics), full.posterior(whole)
        close(found.log_predictive(x + 1), wanted.log_predictive(x + 1), 1e-7)
        close(found.mean, wanted.mean)
        close(found.moments()[1], wanted.moments()[1], 1e-7)


@pytest.mark.parametrize(("size", "dim"), [(40, 5), (7, 30)])
def test_the_searchs_evidence_is_exact_at_any_rank(size, dim):
    x, values = rows_and_prior(size, dim)
    low, full = NormalLowRank(*values, rank=1)[None, None], tb.NormalWishart(*values)
    rows = pool.pool_of(x[None], torch.ones(1, size).double(), low, False, torch.Generator())
    judge, halves = evidence.Evidence(rows, low), (torch.arange(size) % 2)[None]
    partners = torch.tensor([[1, 1]])  # both halves together, and the second alone
    both, second = judge.of_unions(halves, partners, partners > 0)[0]
    close(both + judge.for_whitening, full.log_marginal(full.statistics(x)), 1e-5)
    share = size // 2 / size
    close(second + share * judge.for_whitening, full.log_marginal(full.statistics(x[1::2])), 1e-5)


@pytest.mark.parametrize(("dim", "rank"), [(2, 1), (3, 1), (3, 2)])
def test_the_density_integrates_to_one_and_samples_follow_it(dim, rank):
    x, values = rows_and_prior(30, dim)
    prior = NormalLowRank(values[0], 0.3, dim + 40, 400.0, rank=rank)
    testing.check_quadrature(prior.posterior(prior.statistics(x)), torch.Generator().manual_seed(0))


def test_a_sketch_keeps_the_trace_and_the_leading_directions():
    z = torch.randn(300, 20, generator=torch.Generator().manual_seed(0)).double()
    z = z * torch.tensor([9.0, 7, 5] + [1.0] * 17)
    labels, weights = torch.arange(300) % 7 // 4, torch.linspace(0, 2, 300).double()
    parts = [
        Sketch.of_labelled(z[p], labels[p], weights[p], 3, 3) for p in torch.arange(300).split(70)
    ]
    merged = parts[0]
    for part in parts[1:]:
        merged = merged.plus(part)
    exact = tb.families.Statistics.of(z, torch.eye(3).double()[labels].mT * weights, False)
    close(merged.count, exact.count)
    close(merged.mean, exact.mean)
    close(merged.factor.square().sum((1, 2)) + merged.rest, exact.scatter.diagonal(0, 1, 2).sum(1))
    leading = torch.linalg.svdvals(merged.factor).square() + merged.rest[:, None] / 20
    close(leading, torch.linalg.svdvals(exact.scatter)[:, :3], 0.01)


def test_statistics_follow_a_new_whitening():
    x, values = rows_and_prior(30, 4)
    old, new = NormalLowRank(*values)[None, None], NormalLowRank([9.0] * 4, 1, 9, 2)[None, None]
    ones = torch.ones(1, 1, 30).double()
    carried = shared.carried_over(old.summarise(x[None], ones), old, new)
    close(new.log_marginal(carried), new.log_marginal(new.summarise(x[None], ones)), 1e-8)


def test_densities_with_and_without_gaps_are_scipys():
    x, parts = components()
    gaps = x.masked_fill(
        torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < 0.4, torch.nan
    )
    gaps[0] = x[0]
    locs, scales = (value[0].numpy() for value in parts.moments())
    close(parts.marginal_moments()[1][0], scales.diagonal(0, 1, 2))
    whole, partial = parts.log_prob(x[None])[0], parts.marginal_log_prob(gaps[None])[0]
    for k, (loc, scale) in enumerate(zip(locs, scales, strict=True)):
        df = float(parts.df[0, k])
        close(whole[k], stats.multivariate_t(loc, scale, df).logpdf(x))
        for row, found in zip(gaps.numpy(), partial[k], strict=True):
            seen = ~np.isnan(row)
            law = stats.multivariate_t(loc[seen], scale[seen][:, seen], df) if seen.any() else None
            close(found, law.logpdf(row[seen]) if law else 0, 1e-8)


def test_imputations_follow_the_conditional_student_t():
    x, parts = components()
    row = x[0].clone()
    row[[1, 4]] = torch.nan
    labels = torch.ones(1, 20_000).long()
    drawn = parts.impute(row.expand(1, 20_000, -1), labels, torch.Generator().manual_seed(0))[0]
    loc, scale = (value[0, 1].numpy() for value in parts.moments())
    seen, df = ~row.isnan().numpy(), float(parts.df[0, 1])
    gap, inverse = row.numpy()[seen] - loc[seen], np.linalg.inv(scale[seen][:, seen])
    slopes = scale[~seen][:, seen] @ inverse
    left = (scale[~seen][:, ~seen] - slopes @ scale[seen][:, ~seen]) * (df + gap @ inverse @ gap)
    assert torch.equal(drawn[:, seen], row[seen].expand(20_000, -1))
    for along in np.array([[1, 0], [0, 1], [1, -1]]):
        law = stats.t(
            df + 4, along @ (loc[~seen] + slopes @ gap), (along @ left @ along / (df + 4)) ** 0.5
        )
        assert stats.kstest(drawn[:, ~seen].numpy() @ along, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("first", "shift", "dim"), [(3.5, 50, 384), (0.05, 3, 30), (5e6, 2e3, 4096), (9, 0.5, 5)]
)
def test_the_series_for_multivariate_gamma_functions(first, shift, dim):
    found = special.log_multigamma_ratio(*torch.tensor([first, shift, dim], dtype=torch.float64))
    lowest = first + (dim - 1) / 2
    assert abs(found - (multigammaln(lowest + shift, dim) - multigammaln(lowest, dim))) < 1e-3


def test_the_shortlist_gives_the_scores_of_the_whole_table():
    x, parts = components(dim=12, width=20)
    log_weights = torch.linspace(-1, 0, 20).double().index_fill(0, torch.tensor(3), -torch.inf)
    found = nearest.choose(parts.whitened(x[None]), parts, log_weights[None])
    choice = nearest.Choice(*(part[0] for part in found))
    table = parts.log_prob(x[None])[0] + log_weights[:, None]
    close(choice.scores, table.gather(0, choice.labels[None])[0])
    assert (choice.labels == table.argmax(0)).double().mean() > 0.9 and 3 not in choice.labels


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("distinct", [1, 2, 3])
def test_very_many_copies_of_a_few_rows_have_their_scatter(distinct, dtype):
    rows = torch.randn(distinct, 40, generator=torch.Generator().manual_seed(0))
    z = rows.to(dtype).repeat(30_000 // distinct, 1)
    sketch = Sketch.of(z[None], torch.ones(1, len(z)).double(), 32)[0]
    close(sketch.factor.mT @ sketch.factor / len(z), z.double().mT.cov(correction=0), 1e-4)
    close(sketch.rest / len(z), 0, 1e-3)
