"""Seeded property-based tests."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DENSITIES, MIXTURES, MODELS, PRIORS, ari, close, three

import torchbayes as tb

seeds = st.integers(0, 1000)


def pairs(low, high):
    return st.lists(st.floats(low, high), min_size=2, max_size=2).map(
        lambda values: torch.tensor(values, dtype=torch.float64)
    )


@pytest.mark.parametrize("name", DENSITIES)
@settings(max_examples=4)
@given(seeds, pairs(-20, 20), pairs(-1e4, 1e4))
def test_unit_and_origin(name, seed, log_unit, origin):
    x = three(seed=seed)[0]
    moved = (x + origin) * log_unit.exp()
    plain, other = DENSITIES[name]().fit(x), DENSITIES[name]().fit(moved)
    close(other.log_prob(moved) + log_unit.sum(), plain.log_prob(x), 1e-5)
    assert name not in MIXTURES or ari(other.predict(moved), plain.predict(x)) == 1


@pytest.mark.parametrize("name", DENSITIES)
@settings(max_examples=3)
@given(seeds)
def test_weight_against_repetition(name, seed):
    is_sampled = name in ("gibbs", "gibbs_dp", "finite_mixtures")
    x, options = three(seed=seed)[0], {"prior": PRIORS["wishart"]} if is_sampled else {}
    weights = torch.randint(4, (150,), generator=torch.Generator().manual_seed(seed))
    weighted = DENSITIES[name](**options).fit(x, sample_weight=weights)
    repeated = DENSITIES[name](**options).fit(x.repeat_interleave(weights, 0))
    close(weighted.log_prob(x), repeated.log_prob(x), 1e-3)


@given(seeds, st.sampled_from(list(PRIORS)))
def test_weight_against_repetition_in_the_single_pass(seed, family):
    x, weights = three(seed=seed)[0], torch.arange(150) % 4
    model = tb.SVDPMixture(prior=PRIORS[family], refine=False)
    expected = model.fit(x.repeat_interleave(weights, 0)).log_prob(x)
    close(model.fit(x, sample_weight=weights).log_prob(x), expected)


@given(
    seeds, st.lists(st.integers(0, 2500), max_size=4), st.booleans(), st.sampled_from([1, 0.999])
)
def test_chunks_against_the_whole(seed, cuts, refine, decay):
    x = three(2500, seed=seed)[0]
    options = dict(prior=None if refine else PRIORS["wishart"], refine=refine, decay=decay, seed=0)
    model, whole = tb.SVDPMixture(**options), tb.SVDPMixture(**options)
    for part in x.tensor_split(sorted(cuts)):
        if len(part):
            model.partial_fit(part)
    if refine:  # cells depend on the chunks, and the clusters hardly do
        assert ari(model.predict(x), whole.partial_fit(x).predict(x)) > 0.99
    else:
        close(model.log_prob(x), whole.fit(x).log_prob(x), 1e-7)


@pytest.mark.parametrize("name", ["svdp", "student_mixture", "student", "gaussian", "regression"])
@settings(max_examples=3)
@given(st.lists(seeds, min_size=2, max_size=3))
def test_a_batch_against_a_loop(name, chosen):
    def density(x):
        given = (x[..., :1], x[..., 1]) if name == "regression" else (x,)
        return MODELS[name]().fit(*given).log_prob(*given)

    x = torch.stack([three(seed=seed)[0] for seed in chosen])
    close(density(x), torch.stack([density(one) for one in x]), 1e-3)
