"""The Gibbs mixtures' default: chains that run until they agree."""

import pytest
import torch
from sklearn.datasets import load_iris
from support import same_state, three

import torchbayes as tb
from torchbayes.engine.run import Run
from torchbayes.inference.mcmc import converging

SAMPLERS = {
    "finite": lambda **options: tb.GibbsMixture(3, **options),
    "dp": tb.GibbsDPMixture,
    "unknown_number": tb.MixtureOfFiniteMixtures,
}


@pytest.fixture
def short_runs(monkeypatch):
    """Runs of ten draws a chain, in which the last data set never agrees and the others do."""
    monkeypatch.setattr(converging, "POOLED_DRAWS", 0)
    monkeypatch.setattr(converging, "FEWEST_DRAWS", 10)
    monkeypatch.setattr(converging, "MOST_DOUBLINGS", 2)

    def only_the_last(values):
        return torch.arange(values.shape[2])[:, None] == values.shape[2] - 1

    class Judge:
        rhat = staticmethod(lambda values: 1.0 + 0.1 * only_the_last(values))
        ess_bulk = staticmethod(lambda values: torch.tensor(1e9))

    monkeypatch.setattr(converging, "diagnostics", Judge)


def batch():
    return torch.stack([three(40, seed=seed)[0] for seed in range(3)])


@pytest.mark.parametrize("name", SAMPLERS)
def test_plain_rows_agree(name):
    model = SAMPLERS[name](seed=0).fit(load_iris().data)
    assert model.converged and next(iter(model.trace.values())).shape[:2] == (8, 250)
    for found in model.diagnostics().values():
        assert found["rhat"].max() < 1.05 and found["ess_bulk"].min() >= 100


@pytest.mark.parametrize("name", SAMPLERS)
def test_sets_that_agree_keep_their_draws_and_the_others_go_on(name, short_runs):
    x = batch()
    first = SAMPLERS[name](warmup=5, draws=10, seed=0).fit(x)
    with pytest.warns(tb.FitWarning, match="disagree.* after 75 sweeps"):
        model = SAMPLERS[name](warmup=5, seed=0).fit(x)
    assert model.converged.tolist() == [True, True, False]
    for key, values in model.trace.items():
        assert torch.equal(values[:, :, :2], first.trace[key][:, :, :2])
    assert not torch.equal(model.log_prob(x)[2], first.log_prob(x)[2])
    assert model[2].predict(x[2]).shape == (40,)
    assert next(iter(model.extend(x, draws=4).trace.values())).shape[:3] == (8, 14, 3)


def test_a_rerun_sweeps_only_the_sets_that_disagree(short_runs, monkeypatch):
    members, step = [], converging.Sampling.step

    def noted(self, state, generator):
        members.append(len(state["chain"].labels))
        return step(self, state, generator)

    monkeypatch.setattr(converging.Sampling, "step", noted)
    tb.GibbsDPMixture(warmup=5, seed=0).fit(batch())
    assert members == [24] * 15 + [8] * 60


@pytest.mark.parametrize("limit", ["MOST_SCORES", "HOPELESS_RHAT"])
def test_the_budget_ends_a_run(limit, short_runs, monkeypatch):
    monkeypatch.setattr(converging, limit, 1)
    with pytest.warns(tb.FitWarning, match="after 15 sweeps"):
        tb.GibbsDPMixture(warmup=5, seed=0).fit(batch())


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_run_that_is_restored_within_a_rerun_ends_alike(name, short_runs):
    whole, parted = (SAMPLERS[name](warmup=5, seed=0) for _ in range(2))
    whole.fit(batch())
    run = Run(parted, parted.prepare(batch(), None, None))
    for _ in range(19):
        run.step()
    run.publish()
    assert parted.log_prob(batch()).isfinite().all()
    Run(parted, run.data, run.snapshot()).complete()
    assert same_state(whole.state_dict(), parted.state_dict())


def test_a_device_without_row_kernels_sweeps_on_the_host():
    x, options = three(60)[0], dict(warmup=5, draws=10, seed=0)
    with tb.use_backend("tensor"):
        hosted = tb.GibbsDPMixture(**options).fit(x)
    wanted = tb.GibbsDPMixture(**options).fit(x)
    assert torch.equal(hosted.trace["log_joint"], wanted.trace["log_joint"])
