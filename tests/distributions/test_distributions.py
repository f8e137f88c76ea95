"""The distributions against SciPy, quadrature and finite differences."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import MIXTURES, close, fitted, three
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Normal

import torchbayes as tb
from torchbayes.distributions import EllipticalMixture, MultivariateStudentT, kl_bound
from torchbayes.distributions.mixture import Parts

RNG = np.random.default_rng(0)
LOC = torch.tensor(RNG.normal(size=(3, 3)))
ROOT = torch.linalg.cholesky(torch.tensor(stats.wishart(6, np.eye(3) / 6).rvs(3, RNG)))
LOGITS, DF = torch.tensor([0.3, -0.5, 0.0]).double(), torch.tensor([5.0, 7.0, 12.0]).double()
both_kinds = pytest.mark.parametrize("df", [None, DF])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_the_student_t_is_scipys():
    ours = MultivariateStudentT(DF, LOC, ROOT)
    x = ours.expand((2, 3)).sample((4,))
    assert x.shape == (4, 2, 3, 3)
    drawn = ours.sample((20_000,))
    for k in range(3):
        scale = (ROOT[k] @ ROOT[k].T).numpy()
        law = stats.multivariate_t(LOC[k], scale, float(DF[k]))
        close(ours.log_prob(x)[..., k], law.logpdf(x[:, :, k]))
        close(ours.entropy()[k], law.entropy())
        close(ours.covariance_matrix[k], scale * float(DF[k] / (DF[k] - 2)))
        total = stats.t(float(DF[k]), float(LOC[k].sum()), scale.sum() ** 0.5)
        assert stats.kstest(drawn[:, k].sum(1), total.cdf).pvalue > 1e-3


def test_the_student_ts_gradients():
    given = [value.clone().requires_grad_() for value in (DF, LOC, ROOT)]
    assert torch.autograd.gradcheck(
        lambda df, loc, root: MultivariateStudentT(df, loc, root.tril()).log_prob(LOC[0]), given
    )
    student = MultivariateStudentT(given[0][2], LOC[2], ROOT[2])
    found = torch.autograd.grad((student.rsample((400_000,)) - LOC[2]).square().mean(), given[0])
    close(found[0][2] / torch.autograd.grad(student.variance.mean(), given[0])[0][2], 1, 0.02)


@both_kinds
def test_marginals_and_conditionals_multiply_to_the_joint(df):
    joint = Parts(LOGITS, LOC, ROOT, df).mixture()
    x = joint.sample((2, 5))
    marginal, conditional = joint.marginal([2, 0]), joint.condition([2, 0], x[..., [2, 0]])
    assert conditional.batch_shape == (2, 5) and isinstance(conditional, MixtureSameFamily)
    close(marginal.log_prob(x[..., [2, 0]]) + conditional.log_prob(x[..., [1]]), joint.log_prob(x))
    densities = []
    for k, scale in enumerate((ROOT @ ROOT.mT)[:, [2, 0]][:, :, [2, 0]].numpy()):
        law = stats.multivariate_t(LOC[k, [2, 0]], scale, np.inf if df is None else float(df[k]))
        densities.append(law.pdf(x[..., [2, 0]]))
    close(
        marginal.log_prob(x[..., [2, 0]]).exp(), np.stack(densities, -1) @ LOGITS.softmax(0).numpy()
    )
    for dims, values in ([0, 0], x[..., :2]), ([5], x[..., :1]), ([0], x), ([0, 1, 2], x):
        with pytest.raises(ValueError, match="dims"):
            joint.condition(dims, values)


@both_kinds
def test_draws_have_unbiased_gradients_in_the_weights_too(df):
    """E[x_0 x_2 + x_1] has a closed form. Each of 40 batches gives an estimate of its gradient."""
    logits, loc = LOGITS.clone().requires_grad_(), LOC.clone().requires_grad_()
    inflation = 1 if df is None else df / (df - 2)
    each = (ROOT @ ROOT.mT)[:, 0, 2] * inflation + loc[:, 0] * loc[:, 2] + loc[:, 1]
    wanted = torch.autograd.grad(logits.softmax(0) @ each, (logits, loc))
    estimates = []
    for _ in range(40):
        x = Parts(logits, loc, ROOT, df).mixture().rsample((2000,))
        found = torch.autograd.grad((x[:, 0] * x[:, 2] + x[:, 1]).mean(), (logits, loc))
        estimates.append(torch.cat([part.flatten() for part in found]))
    estimates, wanted = torch.stack(estimates), torch.cat([part.flatten() for part in wanted])
    errors = estimates.std(0) / 40**0.5
    assert ((estimates.mean(0) - wanted).abs() < 4 * errors).all()
    assert wanted[:3].abs().max() > 10 * errors[:3].max()


@pytest.mark.parametrize("dtype", [None, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", [*MIXTURES, "fit", "layer"])
def test_every_mixture_gives_one_in_any_precision(name, dtype):
    x = three()[0]
    if name == "layer":
        (model := tb.nn.DPMixtureLayer(2, max_clusters=6, seed=0))(x)
    else:
        model = tb.nn.fit_mixture(x, 3) if name == "fit" else fitted(name)
    q = model.to_distribution(dtype).expand((4,))
    drawn = q.rsample((5,))
    assert isinstance(q, EllipticalMixture) and drawn.shape == (5, 4, 2)
    assert drawn.dtype == q.log_prob(drawn).dtype == (dtype or torch.float64)
    assert q.condition([0], drawn[..., :1]).log_prob(drawn[..., 1:]).isfinite().all()


def test_student_t_models_give_their_own_density():
    for dim in 1, 2:
        x = three()[0][:, :dim]
        for model in tb.StudentT().fit(x), tb.StudentTMixture(3, seed=0).fit(x):
            q = model.to_distribution()
            close(q.log_prob(x.squeeze(1)), model.log_prob(x), 1e-7)
            assert q.rsample((7,)).shape == x[:7].squeeze(1).shape


def test_the_bound_is_exact_for_normals_and_above_the_truth_for_mixtures():
    first, second = (MultivariateNormal(LOC[k], scale_tril=ROOT[k]) for k in (0, 1))
    close(kl_bound(first, second), torch.distributions.kl_divergence(first, second))
    p, q = Parts(LOGITS, LOC, ROOT, None).mixture(), Parts(-LOGITS, LOC + 0.5, ROOT, None).mixture()
    for one in p, first:
        x = one.sample((100_000,))
        truth = (one.log_prob(x) - q.log_prob(x)).mean()
        assert truth < kl_bound(one, q)
    by_convexity = q.mixture_distribution.probs @ kl_bound(first, q.component_distribution)
    assert kl_bound(first, q) < by_convexity
    assert kl_bound(p, p) < 1e-3


def test_the_bound_takes_an_encoders_normal_and_unused_components():
    loc = torch.randn(7, 3).double().requires_grad_()
    weights = torch.tensor([0.5, 0.5, 0.0]).double()
    prior = MixtureSameFamily(
        Categorical(logits=weights.log()), MultivariateNormal(LOC, scale_tril=ROOT)
    )
    assert kl_bound(Normal(loc, 0.3), prior).shape == (7,)
    assert torch.autograd.gradcheck(lambda value: kl_bound(Normal(value, 0.3), prior), loc)
    assert kl_bound(prior, prior).abs() < 1e-3
    with pytest.raises(TypeError, match="draws"):
        kl_bound(MultivariateStudentT(DF, LOC, ROOT), prior)
