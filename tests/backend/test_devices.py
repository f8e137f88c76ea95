"""What can be checked of GPU support without one: no stray tensor, and no wait inside a step."""

import pytest
import torch
from support import MODELS, PRIORS, arguments, close, outcome, three
from torch.utils._python_dispatch import TorchDispatchMode

import torchbayes as tb
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics
from torchbayes.inference.mcmc import finite
from torchbayes.inference.student import em, expectation
from torchbayes.inference.student.first_estimates import single
from torchbayes.inference.variational import elbo, single_pass
from torchbayes.nn import DPMixtureLayer
from torchbayes.partitions import DirichletProcess, FiniteDirichlet

SETTINGS = elbo.Settings(DirichletProcess(1.0), True, 10)


def on_meta(*shape):
    return torch.empty(shape, dtype=torch.float64, device="meta")


@pytest.mark.skipif(torch.__version__ < "2.13", reason="Gamma draws need a meta kernel")
@pytest.mark.parametrize("family", PRIORS)
def test_mixture_steps_read_nothing_back(family):
    prior = PRIORS[family].to("meta").map(lambda value: value.expand(2, 1, *value.shape))
    x, weights = on_meta(2, 50, 2), on_meta(2, 50)
    rows, statistics = Rows.of(x.float(), weights), Statistics.zeros((2, 3), 2, prior.diagonal, x)
    _, log_joint = finite.step(
        finite.init(prior, prior, statistics, FiniteDirichlet(1.0), None),
        rows,
        FiniteDirichlet(1.0),
        None,
    )
    results = [
        log_joint,
        elbo.passes(elbo.unscored(prior, statistics), rows, SETTINGS, 1).elbo,
        single_pass.minibatch_update(prior, statistics, x, weights, SETTINGS)[1],
        DirichletProcess(on_meta(2)).resample(statistics.count, None).alpha,
    ]
    assert all(result.is_meta and result.shape == (2,) for result in results)


@pytest.mark.parametrize("regression", [False, True])
def test_a_student_step_reads_nothing_back(regression):
    dim, rows = 1 if regression else 3, Rows.of(on_meta(2, 50, 3))
    problem = expectation.Problem("learned", regression)
    start = single(on_meta(2, 3), on_meta(2, dim, dim), 4.0)
    state = em.advance(em.init(start, on_meta(2, 1, dim), rows, problem), rows, problem)
    assert state.done.is_meta and state.estimate.loc.shape == (2, 1, 3)


def test_the_layer_reads_nothing_back_in_evaluation():
    assert DPMixtureLayer(2).eval().to("meta")(on_meta(9, 2))[1].shape == (9, 32)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("gaps", [False, True])
def test_every_tensor_is_made_on_the_inputs_device(name, gaps):
    """With another default device, a tensor made without naming one spoils the result."""
    given, model = arguments(name), MODELS[name]()
    if gaps and name not in ("regression", "linkage", "augmentation"):
        given[0][::9, 0] = torch.nan
    with tb.use_backend("tensor"):
        expected = outcome(name, MODELS[name]().fit(*given))
        with torch.device("meta"):
            model.fit(*given)
            if hasattr(model, "sample"):
                assert model.log_prob(model.sample(3)).isfinite().all()
                assert model.impute(given[0]).isfinite().all()
    close(outcome(name, model), expected)


class Deterministic(TorchDispatchMode):
    """Refuses what PyTorch's manual says that CUDA refuses under deterministic algorithms."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        name, result = operation.__name__, operation(*arguments, **options or {})
        assert not (name.startswith("cumsum") and result.is_floating_point())
        assert not name.startswith(("median.dim", "nanmedian.dim", "histc", "put_"))
        assert not (name.startswith("bincount") and result.is_floating_point())
        return result


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_needs_no_operation_that_deterministic_mode_refuses(name):
    given = arguments(name)
    if name not in ("regression", "linkage", "augmentation"):
        given[0][::9, 0] = torch.nan
    with tb.use_backend("tensor"):
        expected = outcome(name, MODELS[name]().fit(*given))
        torch.use_deterministic_algorithms(True)
        try:
            with Deterministic():
                found = outcome(name, MODELS[name]().fit(*given))
        finally:
            torch.use_deterministic_algorithms(False)
    close(found, expected, 1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", MODELS)
def test_a_fit_on_a_gpu_stays_there(name):
    model = MODELS[name]().fit(*(value.cuda() for value in arguments(name)))
    assert all(buffer.is_cuda for buffer in model.buffers())
    close(outcome(name, model), outcome(name, model.cpu()), 1e-6)


def test_a_device_without_float64_is_named():
    class OnApple(torch.Tensor):
        device = torch.device("mps")

    with pytest.raises(ValueError, match=r"float64.*\.cpu\(\)"):
        tb.SVDPMixture().fit(three()[0].as_subclass(OnApple))
