"""The sticky hidden Markov model."""

import copy

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from scipy.signal import lfilter
from support import ari, close, same_state
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchbayes as tb
from torchbayes.cli import main
from torchbayes.lightning import FitData, FitModule


def sequence(size=900, dim=3, count=3, duration=30, gap=4.0, correlation=0.0, seed=0):
    """States whose means are ``gap`` apart, under noise of variance 1."""
    rng = np.random.default_rng(seed)
    visits = np.concatenate([rng.permutation(count) for _ in range(size // duration + 1)])
    truth = visits.repeat(duration)[:size]
    means = np.eye(count, dim) / 2**0.5 if dim >= count else np.eye(1, dim) * np.c_[:count]
    means = gap * means @ np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    noise = lfilter(
        [(1 - correlation**2) ** 0.5], [1, -correlation], rng.normal(size=(size, dim)), 0
    )
    return torch.tensor(means[truth] + noise), truth


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dim, count", [(1, 2), (3, 3), (8, 6), (30, 4), (200, 4)])
def test_it_finds_overlapping_states_and_how_long_they_last(dim, count, seed):
    x, truth = sequence(1800, dim, count, gap=3.0 + dim / 100, seed=seed)
    model = tb.StickyHMM(seed=0).fit(x)
    assert model.n_states == count and ari(truth, model.predict(x)) > 0.93 and model.converged
    assert 22 < (1 / (1 - model.transitions.diagonal())).mean() < 50
    close(model.covariances.diagonal(0, 1, 2).mean(), 1, 0.15)
    close(model.means[model.predict(x)].mean(0), x.mean(0), 0.05)


def test_more_states_than_it_starts_from():
    x, truth = sequence(6000, 32, 32, gap=9.0)
    model = tb.StickyHMM(seed=0).fit(x)
    assert model.n_states == 32 and ari(truth, model.predict(x)) > 0.99


@pytest.mark.parametrize("dim", [1, 4, 100])
@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_one_stationary_source_gives_one_state(dim, correlation):
    model = tb.StickyHMM(seed=0).fit(sequence(2000, dim, 1, correlation=correlation)[0])
    assert model.n_states == 1
    close(model.row_weight, (1 - correlation) / (1 + correlation), 0.1)


@pytest.mark.parametrize("dim", [2, 10, 100])
def test_rows_in_random_order_give_what_a_mixture_would(dim):
    x = sequence(900, dim, 3, gap=8.0)[0][np.random.default_rng(0).permutation(900)]
    model = tb.StickyHMM(seed=0).fit(x)
    assert ari(tb.SVDPMixture(seed=0).fit(x).predict(x), model.predict(x)) > 0.98
    close(model.transitions, 1 / 3, 0.06)


def test_log_prob_is_a_density_whatever_a_row_weighs():
    x = sequence(2000, 1, 2, 200, 6.0, 0.7)[0]
    model, grid = tb.StickyHMM(seed=0).fit(x), torch.linspace(-30, 30, 3001).double()
    assert model.row_weight < 0.5 and model.n_states == 2
    endings = torch.cat([x[:4].expand(3001, 4, 1), grid[:, None, None]], 1)
    close(torch.trapezoid(model.log_prob(endings)[:, -1].exp(), grid), 1, 1e-6)
    close(torch.trapezoid(model.log_prob(grid[:, None, None])[:, 0].exp(), grid), 1, 1e-6)
    assert torch.autograd.gradcheck(model.log_prob, x[:5].clone().requires_grad_())


def test_filter_in_chunks_equals_one_call_and_lengths_start_afresh():
    x = sequence(gap=2.5)[0]
    model = tb.StickyHMM(seed=0).fit(x, lengths=[300, 600])
    parts, state = [], None
    for chunk in x.split(97):
        probabilities, state = model.filter(chunk, state)
        parts.append(probabilities)
    close(torch.cat(parts), model.filter(x)[0])
    close(state, model.predict_proba(x)[-1])
    for answer in model.log_prob, model.predict, model.predict_proba:
        close(answer(x, [310, 590]), torch.cat([answer(x[:310]), answer(x[310:])]))


@pytest.mark.parametrize("dim", [3, 60])
def test_a_list_a_batch_and_a_saved_model_equal_single_fits(dim, tmp_path):
    sets = [sequence(600, dim, 2, gap=6.0)[0], sequence(900, dim, 3, gap=6.0)[0]]
    model = tb.StickyHMM(seed=0).fit(sets)
    assert model.n_states.tolist() == [2, 3] and "data set 1" in model.summary()
    for rows, found, path in zip(sets, model.log_prob(sets), model.predict(sets), strict=True):
        alone = tb.StickyHMM(seed=0).fit(rows)
        close(found, alone.log_prob(rows), 1e-3)
        assert path.equal(alone.predict(rows))
    batch = torch.stack([rows[:600] for rows in sets])
    tb.save(model, tmp_path / "model.pt")
    other = tb.StickyHMM()
    other.load_state_dict(model.state_dict())
    for loaded in tb.load(tmp_path / "model.pt"), other, copy.deepcopy(model):
        assert loaded.log_prob(batch).equal(model.log_prob(batch))
    close(model.predict_proba(batch).sum(-1), 1)
    assert model.sample(7).shape == (2, 7, dim) and model.plot(batch).axes


@pytest.mark.parametrize("dim", [4, 60])
def test_missing_cells_and_steps(dim):
    x, truth = sequence(dim=dim, gap=6.0)
    x[torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < 0.2] = torch.nan
    x[10::15] = torch.nan
    model = tb.StickyHMM(seed=0).fit(x)
    assert model.n_states == 3 and ari(truth, model.predict(x)) > 0.95
    close(model.log_prob(x)[10::15], 0, 1e-6)


def test_categories_and_counts():
    rng, truth = np.random.default_rng(0), np.arange(1200) // 60 % 2
    frame = pd.DataFrame({"word": np.where(rng.random(1200) < 0.15 + 0.7 * truth, "up", "down")})
    model = tb.StickyHMM(seed=0).fit(frame)
    assert model.n_states == 2 and ari(truth, model.predict(frame)) > 0.85
    counts = rng.poisson(2 + 6 * truth)[:, None]
    model = tb.StickyHMM(prior=tb.GammaPoisson([1.0], [0.2]), seed=0).fit(counts)
    assert model.n_states == 2 and ari(truth, model.predict(counts)) > 0.95


def test_samples_follow_the_chain():
    model = tb.StickyHMM(seed=0).fit(sequence(gap=8.0)[0])
    again = tb.StickyHMM(seed=0).fit(model.sample(20_000, seed=0))
    order = torch.cdist(model.means, again.means).argmin(1)
    close(again.transitions[order][:, order], model.transitions, 0.01)


@pytest.mark.parametrize(
    "options, count", [({"n_states": 2}, 2), ({"n_states": 5}, 5), ({"max_states": 2}, 2)]
)
def test_a_given_number_of_states(options, count):
    assert tb.StickyHMM(**options, seed=0).fit(sequence()[0]).n_states == count


@pytest.mark.parametrize("covariance", ["diag", "tied", "spherical", "low_rank"])
def test_other_covariances_and_units(covariance):
    x, truth = sequence()
    x = 1e6 * x + 1e9
    assert ari(truth, tb.StickyHMM(covariance=covariance, seed=0).fit(x).predict(x)) > 0.97


def test_few_rows_and_constant_columns():
    x = sequence()[0]
    for rows in x[:1], x[:2], x[:20], torch.ones(50, 2), torch.ones(5, 64):
        model = tb.StickyHMM(seed=0).fit(rows)
        assert model.n_states == 1 and model.log_prob(rows).isfinite().all()


def test_bad_lengths_are_named_and_change_nothing():
    x = sequence()[0]
    model = tb.StickyHMM(seed=0).fit(x)
    before = copy.deepcopy(model.state_dict())
    for rows, lengths, message in [
        (x, [400, 400], "add up to 800, but x has 900"),
        (x, [900, 0], "above 0"),
        ([x, x[:5]], [900, 5], "takes no lengths"),
    ]:
        for call in model.fit, model.predict:
            with pytest.raises(ValueError, match=message):
                call(rows, lengths)
    assert same_state(model.state_dict(), before)


def test_tensorboard_lightning_and_the_command(tmp_path):
    x, truth = sequence()
    with SummaryWriter(tmp_path / "logs") as writer:
        model = tb.StickyHMM(seed=0).fit(x, logger=writer)
    events = EventAccumulator(str(tmp_path / "logs")).Reload()
    assert events.Scalars("n_states")[-1].value == 3 and events.Images("fit")

    module = FitModule(tb.StickyHMM(seed=0))
    trainer = pl.Trainer(max_epochs=-1, accelerator="cpu", default_root_dir=tmp_path)
    trainer.fit(module, FitData(x, validation=x))
    close(tb.load(trainer.checkpoint_callback.best_model_path).log_prob(x), model.log_prob(x))

    pd.DataFrame(x.numpy(), columns=list("abc")).to_csv(tmp_path / "rows.csv", index=False)
    words = [
        "fit",
        str(tmp_path / "rows.csv"),
        "--model",
        "StickyHMM",
        "--out",
        str(tmp_path / "run"),
    ]
    assert main(words) == 0
    assert ari(truth, pd.read_csv(tmp_path / "run/labels.csv")["state"].to_numpy()) > 0.97
