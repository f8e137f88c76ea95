"""The Triton kernels under the interpreter. ``test_triton.py`` runs this in its own process."""

import math
import random
import warnings

import numpy as np
import pytest
import torch
import triton
import triton.language as tl
from enumeration import ALPHA, PROCESSES, X, chains_at, partitions, posterior, scattered_chains
from scipy import stats
from support import PRIORS, close, three, unwarned
from test_operation_counts import Counter, listed
from torch.utils._python_dispatch import _disable_current_modes

import torchbayes as tb
from torchbayes.backend import dispatch
from torchbayes.backend.ops import conjugate, nearest
from torchbayes.backend.ops.allocation import sequential_allocation
from torchbayes.backend.ops.assign import assign
from torchbayes.backend.triton import first_use, launch, packing, tiles, variants
from torchbayes.backend.triton.forms import Form
from torchbayes.backend.triton.variants import SMALL, VARIANTS, Shape, Variant
from torchbayes.data.rows import Rows
from torchbayes.families import NormalWishart, Statistics
from torchbayes.inference import neal
from torchbayes.inference.mcmc import infinite
from torchbayes.inference.variational import elbo
from torchbayes.partitions import DirichletProcess, process

CPU = torch.device("cpu")
PASS = Variant("local_assign", Form.FULL, torch.float32)


@pytest.fixture(autouse=True)
def trusted(monkeypatch):
    """No trial stands between a test and a wrong kernel."""
    monkeypatch.setattr(first_use, "_faults", {(variant, CPU): None for variant in VARIANTS})


def error(variant, shape, seed=0):
    return variants.largest_error(variant, getattr(launch, variant.operation), shape, CPU, seed)


def counting_launches(monkeypatch):
    """A counter of operations and waits, for which a kernel's launch is one operation."""
    start, counter = packing.start, Counter()

    def counted_start(*arguments, **fixed):
        counter.operations += 1
        with _disable_current_modes():
            start(*arguments, **fixed)

    monkeypatch.setattr(packing, "start", counted_start)
    monkeypatch.setattr(torch.Tensor, "tolist", listed)
    return counter


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_each_variant_on_a_random_shape_far_from_the_origin(variant):
    seed = VARIANTS.index(variant)
    pick = random.Random(seed).randint
    origin = {2: 30.0, 4: 1e4, 8: 1e5}[variant.dtype.itemsize]
    most_rows = 20 if variant.operation in variants.ROW_BY_ROW else 150
    shape = Shape(pick(1, 2), pick(1, most_rows), pick(1, 4), pick(1, 21), origin)
    assert error(variant, shape, seed) <= variants.tolerance(variant)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("variant", "shape"),
    [
        (PASS, Shape(1, 40, 2, 67)),
        (PASS, Shape(25, 9, 2, 3)),
        (PASS._replace(form=Form.DIAGONAL), Shape(1, 30, 130, 2)),
        (Variant("best_scores", Form.DIAGONAL, torch.float32), Shape(1, 5, 2, 4096)),
        (Variant("listed_distances", Form.LOW_RANK, torch.float32), Shape(1, 5, 2, 4096)),
        (Variant("sketch_by_label", Form.LOW_RANK, torch.float32), Shape(1, 300, 3, 70)),
        (Variant("score_gradients", Form.LOW_RANK, torch.float64), Shape(1, 5, 2, 300)),
    ],
)
def test_many_features_members_or_components(variant, shape):
    assert error(variant, shape) <= variants.tolerance(variant)


def test_blocks_parts_and_repeats_change_nothing():
    variant = PASS._replace(dtype=torch.float64)
    *_, (rows, normals, log_weights, family, _, drawing) = variants.calls(
        variant, Shape(1, 300, 3, 2), CPU, 0
    )
    x, weights = rows.whole()
    pieces = list(zip(x.split(110, 1), weights.split(110, 1), strict=True))
    streamed = rows.replace(read=lambda: iter(pieces))
    with tb.use_backend("triton"):
        first, again, parted = (
            assign(one, normals, log_weights, family, keys=drawing.keys, preset=drawing.preset)
            for one in (rows, rows, streamed)
        )
    assert torch.equal(first.statistics.scatter, again.statistics.scatter)
    assert torch.equal(first.labels, parted.labels)
    close(first.statistics.scatter, parted.statistics.scatter)


def test_an_absurd_row_counts_once():
    rows, normals, log_weights, family, *_ = next(variants.calls(PASS, SMALL, CPU, 0))
    x = rows.whole()[0].index_fill(1, torch.tensor(3), 1e9)
    with tb.use_backend("triton"):
        close(assign(Rows.of(x), normals, log_weights, family).statistics.count.sum(1), 70, 1e-5)


def test_a_sketch_of_few_directions_is_the_exact_scatter():
    """The components have copies of one row, no rows, a plane of rows, no weight, and two rows."""
    generator = torch.Generator().manual_seed(0)
    z, plane = torch.randn(2, 150, 19, generator=generator, dtype=torch.float64)
    labels = torch.tensor([0] * 20 + [2] * 118 + [3] * 10 + [4] * 2)
    z[:20] = z[0]
    z[20:138] = 5 + z[20:138, :2] @ plane[:2]
    weights = torch.rand(150, generator=generator, dtype=torch.float64) * (labels != 3)
    order = torch.randperm(150, generator=generator)
    z, labels, weights = z[order], labels[order], weights[order]
    with tb.use_backend("triton"), dispatch.recording() as calls:
        found, again = (nearest.sketch_by_label(z, labels, weights, 5, 4) for _ in range(2))
    assert [call.backend for call in calls] == ["triton", "triton"]
    wanted = Statistics.of(z[None], (torch.eye(5).double()[labels].mT * weights)[None], False)[0]
    close(found.count, wanted.count)
    close(found.mean[[0, 2, 4]], wanted.mean[[0, 2, 4]])
    close(found.factor.mT @ found.factor, wanted.scatter, 1e-6)
    close(found.rest, 0, 1e-6)
    assert torch.equal(found.factor, again.factor)


def test_a_sketch_never_waits(monkeypatch):
    variant = Variant("sketch_by_label", Form.LOW_RANK, torch.float32)
    arguments = next(variants.calls(variant, SMALL, CPU, 0))
    with counting_launches(monkeypatch) as counter:
        launch.sketch_by_label(*arguments)
    assert counter.operations > 0 and counter.waits == 0


def scanned(rows, prior, partition, summed, keys):
    return neal.algorithm_3(rows, prior, partition, summed.labels, keys, 1)


def allocated(rows, prior, partition, summed, keys):
    return sequential_allocation(rows, prior, partition, summed, keys, 4)[0]


def on_triton(move, *arguments):
    with tb.use_backend("triton"), dispatch.recording() as calls:
        labels = move(*arguments)
    assert calls[-1].backend == "triton"
    return labels


@pytest.mark.parametrize("move", [scanned, allocated])
@pytest.mark.parametrize(
    ("family", "process_name"), list(zip(["wishart", "gamma", "wishart"], PROCESSES, strict=True))
)
def test_sweeps_draw_the_tensor_forms_labels(move, family, process_name):
    given = scattered_chains(family, process_name, 4, 8)
    with tb.use_backend("tensor"):
        wanted = move(*given)
    assert torch.equal(on_triton(move, *given), wanted)
    assert not torch.equal(wanted, given[3].labels)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("move", "family", "discount"), [(scanned, "wishart", 0.0), (allocated, "gamma", 0.5)]
)
def test_sweeps_keep_the_enumerated_posterior(move, family, discount):
    chances, every = posterior(family, discount, 3), partitions(3)
    starts = every.repeat(np.round(120 * chances).astype(int), 0)
    rows, prior, summed, keys = chains_at(family, torch.tensor(X[:3]), torch.tensor(starts))
    partition = process(torch.full((len(starts),), ALPHA).double(), discount)
    ends = on_triton(move, rows, prior, partition, summed, keys).numpy()

    def together(labels):
        return (labels[:, :, None] == labels[:, None]).reshape(len(labels), -1)

    counts = (together(ends)[:, None] == together(every)).all(-1).sum(0)
    assert stats.chisquare(counts, len(ends) * chances).pvalue > 0.01
    assert (together(ends) != together(starts)).any(-1).mean() > 0.3


def test_a_scan_that_runs_out_of_slots_goes_on_with_more():
    rows, prior, _, summed, keys = scattered_chains("gamma", "dirichlet", 1, 20)
    given = rows, prior, process(torch.tensor([1e6]).double(), 0.0), summed, keys
    with tb.use_backend("tensor"):
        wanted = scanned(*given)
    assert torch.equal(on_triton(scanned, *given), wanted) and wanted.max() > 16


def test_a_collapsed_sweep_takes_no_more_operations_for_more_rows_or_chains(monkeypatch):
    sweep = infinite.Sweep("collapsed", moves=True, learns_alpha=True, allocations=1)
    counts = []
    for chains, size in (2, 4), (2, 4), (3, 12):  # the first makes the constants
        rows, prior, partition, summed, _ = scattered_chains("wishart", "dirichlet", chains, size)
        chain = infinite.init(prior, prior, partition, *summed[:2])
        with tb.use_backend("triton"), monkeypatch.context() as patch:
            infinite.step(chain, rows, sweep, torch.Generator())
            with counting_launches(patch) as counter:
                infinite.step(chain, rows, sweep, torch.Generator())
        counts.append((counter.operations, counter.waits))
    assert counts[2][0] <= 1.05 * counts[1][0] and counts[2][1] == counts[1][1], counts


def test_the_layers_free_places_are_not_scored(monkeypatch):
    layer = tb.nn.DPMixtureLayer(2, seed=0)
    layer(three(60)[0])
    x = three(5)[0]
    wanted = layer.eval().predict_log_proba(x)
    scored, scores = [], tiles.scores
    monkeypatch.setattr(tiles, "scores", lambda *given: scored.append(1) or scores(*given))
    with tb.use_backend("triton"):
        close(layer.predict_log_proba(x), wanted)
    assert len(scored) == layer.n_clusters + 1


def test_rows_that_are_scored_in_parts_get_the_same_scores(monkeypatch):
    x = three(70)[0].float()
    model = tb.SVDPMixture(seed=0).fit(x)
    wanted = model.log_prob(x), model.predict(x), model.predict_proba(x)
    monkeypatch.setattr(launch, "COPIED_CELLS", 0)
    with tb.use_backend("triton"):
        found = model.log_prob(x), model.predict(x), model.predict_proba(x)
    for pair in zip(found, wanted, strict=True):
        close(*pair, 1e-6)


SHORT = dict(chains=1, warmup=2, draws=4, seed=0)
FITS = {
    "svdp": lambda: tb.SVDPMixture(max_clusters=4, seed=0),
    "tied": lambda: tb.SVDPMixture(covariance="tied", max_clusters=4, seed=0),
    "spherical": lambda: tb.SVDPMixture(covariance="spherical", max_clusters=4, seed=0),
    "low_rank": lambda: tb.SVDPMixture(rank=1, max_clusters=4, seed=0),
    "student_dp": lambda: tb.StudentTDPMixture(seed=0),
    "gibbs": lambda: tb.GibbsMixture(3, covariance="diag", **SHORT),
    "blocked": lambda: tb.GibbsDPMixture(method="blocked", split_merge=False, **SHORT),
    "student": tb.StudentT,
    "student_mixture": lambda: tb.StudentTMixture(3, seed=0),
}


@pytest.mark.costly
@pytest.mark.parametrize("name", FITS)
def test_whole_fits_equal_those_on_tensors(name):
    x = three(60)[0]
    answers = []
    for backend in "tensor", "triton":
        with unwarned(), tb.use_backend(backend):
            with dispatch.recording() as calls:
                model = FITS[name]().fit(x)
            answers.append([model.log_prob(x), *([] if name == "student" else [model.predict(x)])])
    assert any(call.backend == "triton" for call in calls)
    for wanted, found in zip(*answers, strict=True):
        close(found, wanted, 1e-6)


def test_gradients_through_a_fit_equal_those_on_tensors():
    x = three(40)[0].requires_grad_()
    found = []
    for backend in "tensor", "triton":
        with tb.use_backend(backend), dispatch.recording() as calls:
            fit = tb.nn.fit_mixture(x, 3, steps=2)
            found += torch.autograd.grad(fit.elbo + fit.log_prob(x).sum(), x)
    assert dispatch.Call("row_gradients", "triton", []) in calls
    close(*found, 1e-8)


@pytest.mark.parametrize("covariance", ["full", "diag", "low_rank"])
def test_log_prob_and_the_layer_have_kernels_both_ways(covariance):
    x = three(40)[0]
    layer = tb.nn.DPMixtureLayer(2, covariance=covariance, max_clusters=4, seed=0)
    layer(x)
    layer.eval()
    for score in layer.to_mixture().log_prob, lambda rows: layer(rows)[1].square():
        found = []
        for backend in "cpu", "triton":
            rows = x[:9].clone().requires_grad_()
            with tb.use_backend(backend), dispatch.recording() as calls:
                found += torch.autograd.grad(score(rows).sum(), rows)
        assert [call.backend for call in calls] == ["triton", "triton"]
        close(*found, 1e-9)


def test_a_singular_scale_gets_the_jitter_of_the_tensor_form():
    prior = NormalWishart([0.0, 0.0], kappa=1, df=4, scale=1e-30)[None, None]
    statistics = Statistics(*(torch.ones(1, 1, *[2] * n).double() for n in range(3)))
    statistics = statistics.replace(mean=0 * statistics.mean)
    found = []
    for backend in "tensor", "triton":
        with tb.use_backend(backend):
            found.append(conjugate.expected(prior, statistics).whiten)
    close(*found, 1e-6)


#: The most operations and waits.
CEILINGS = {"pass": (65, 0), "sweep": (300, 1), "sweep with split-merge": (570, 1)}


@pytest.mark.parametrize("name", CEILINGS)
def test_operations_and_waits(name, monkeypatch):
    x, truth = three(60)
    prior, rows = PRIORS["wishart"][None, None], Rows.of(x[None])
    statistics = prior.summarise(x[None], torch.eye(3).double()[truth].mT[None])
    process = DirichletProcess(torch.ones(1).double())
    chain = infinite.init(prior, prior, process, statistics, torch.as_tensor(truth)[None].int())

    def step():
        if name == "pass":
            elbo.passes(elbo.unscored(prior, statistics), rows, elbo.Settings(process, False, 9), 1)
        else:
            sweep = infinite.Sweep("blocked", moves=name != "sweep", learns_alpha=True)
            infinite.step(chain, rows, sweep, torch.Generator())

    with tb.use_backend("triton"):
        step()  # this makes the constants
        with counting_launches(monkeypatch) as counter:
            step()
    operations, waits = CEILINGS[name]
    assert 0 < counter.operations <= operations and counter.waits == waits


@triton.jit
def unmasked_weights(weights, start, numbers, is_row, has_weights):
    """Wrong: the rows past the end of the last tile count too."""
    return tl.load(weights + start + numbers, is_row & (has_weights != 0), 1.0)


def fail_to_compile(*arguments, **options):
    raise RuntimeError("no such chip")


@pytest.mark.parametrize(
    ("module", "name", "broken", "reason"),
    [
        (tiles, "row_weights", unmasked_weights, "differs from the tensor form"),
        (packing, "start", fail_to_compile, "no such chip"),
    ],
)
def test_a_broken_kernel_warns_once_and_tensors_take_over(
    module, name, broken, reason, monkeypatch
):
    first_use._faults.clear()
    monkeypatch.setattr(module, name, broken)
    arguments = next(variants.calls(PASS, Shape(1, 20, 2, 2), CPU, 1))[:4]
    with tb.use_backend("tensor"):
        wanted = assign(*arguments)
    with tb.use_backend("triton"), warnings.catch_warnings(record=True, action="always") as caught:
        results = [assign(*arguments) for _ in range(2)]
    assert [reason in str(one.message) for one in caught if "Triton" in str(one.message)] == [True]
    assert all(torch.equal(found.entropy, wanted.entropy) for found in results)


def test_a_sound_kernel_passes_its_trial_and_draws_no_random_number():
    first_use._faults.clear()
    state = torch.get_rng_state()
    assert first_use.fault(PASS, CPU, launch.local_assign) is None
    assert torch.equal(state, torch.get_rng_state())
    assert math.isfinite(error(PASS, Shape(1, 1, 1, 1)))
