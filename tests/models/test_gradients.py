import pytest
import torch
from scipy import stats
from support import DENSITIES, MIXTURES, PRIORS, close
from torch.autograd import gradcheck

import torchbayes as tb
from benchmarks.samples import blobs
from torchbayes.nn import StudentTLoss, fit_student_t

X = blobs(120, 2, 3, spread=4.0)[0]


def leaf(value):
    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()


def heavy(*shape):
    return torch.tensor(stats.t.rvs(2, size=shape, random_state=0))


@pytest.mark.parametrize("name", DENSITIES)
def test_densities_and_responsibilities(name):
    model, rows = DENSITIES[name]().fit(X), leaf((X[:3] + X[3:6]) / 2)
    gaps = torch.tensor([[0, torch.nan], [0, 0], [torch.nan, 0]])
    assert gradcheck(model, rows)
    assert gradcheck(lambda x: model.log_prob(x + gaps), rows)
    assert name not in MIXTURES or gradcheck(model.predict_proba, rows)


@pytest.mark.parametrize("family", PRIORS)
def test_conjugate_updates_in_data_weights_and_hyperparameters(family):
    given = {name: value for name, value in vars(PRIORS[family]).items() if name != "rounding"}

    def results(x, weights, *values):
        prior = type(PRIORS[family])(*((v + v.mT) / 2 if v.ndim == 2 else v for v in values))
        statistics = prior.statistics(x, weights)
        posterior = prior.posterior(statistics)
        return prior.log_marginal(statistics), posterior.log_predictive(x), *posterior.moments()

    assert gradcheck(results, tuple(map(leaf, [X[:4], [0.5, 1, 2, 0.1], *given.values()])))


def test_an_optimizer_trains_a_prior():
    mean = torch.nn.Parameter(torch.zeros(2))
    optimizer = torch.optim.Adam([mean], 0.3)
    for _ in range(200):
        prior = tb.NormalKnownCovariance(mean, 1, 1)
        optimizer.zero_grad()
        (-prior.log_marginal(prior.statistics(X))).backward()
        optimizer.step()
    close(mean, X.mean(0), 1e-3)


@pytest.mark.parametrize(("shape", "df"), [((30, 1), None), ((2, 20, 2), None), ((15, 2), 3.0)])
def test_the_functional_fit(shape, df):
    x, weights = leaf(heavy(*shape)), leaf(torch.linspace(0.5, 2, shape[-2]))
    model = tb.StudentT(df=df).fit(x, sample_weight=weights)
    close(fit_student_t(x, sample_weight=weights, df=df).loc, model.loc, 1e-4)
    assert gradcheck(
        lambda x, w: fit_student_t(x, sample_weight=w, df=df)[: 2 if df else 3],
        (x, weights),
        fast_mode=True,
    )


def test_the_functional_fit_keeps_no_iteration(monkeypatch):
    def nodes(node, seen):
        if node is not None and node not in seen:
            seen.add(node)
            for parent, _ in node.next_functions:
                nodes(parent, seen)
        return len(seen)

    samples = heavy(200, 1), heavy(200, 1) ** 3
    assert len({len(tb.StudentT().fit(x).history["df"]) for x in samples}) == 2
    assert len({nodes(fit_student_t(leaf(x)).loc.grad_fn, set()) for x in samples}) == 1


def test_the_loss_is_the_density_and_learns_its_shape():
    target, loss = 3 * heavy(500), StudentTLoss().double()
    close(loss(0 * target, target), -stats.t.logpdf(target, 4).mean(), 1e-6)
    assert gradcheck(loss, (leaf(heavy(5)), leaf(target[5:10])))
    optimizer = torch.optim.Adam(loss.parameters(), 0.1)
    for _ in range(300):
        optimizer.zero_grad()
        loss(0 * target, target).backward()
        optimizer.step()
    close(torch.stack([loss.df, loss.scale]), stats.t.fit(target, floc=0)[::2], 1e-3)
    assert [name for name, _ in StudentTLoss(learn_df=False).named_parameters()] == ["log_scale"]
