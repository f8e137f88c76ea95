"""The fused kernels against the tensor path, and in awkward surroundings."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from enumeration import PROCESSES, scattered_chains
from support import MIXTURES, PRIORS, ROOT, close, on_both_paths, three
from torch.utils.data import DataLoader

import torchbayes as tb
from benchmarks.samples import blobs
from torchbayes.backend.cpu import launch_wishart, runtime, team
from torchbayes.backend.ops.allocation import sequential_allocation
from torchbayes.backend.ops.assign import assign, best_scores
from torchbayes.backend.ops.assignment import Summed
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics
from torchbayes.inference import neal
from torchbayes.inference.mcmc import infinite
from torchbayes.inference.student import expectation
from torchbayes.partitions import process


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.mark.parametrize("dim", [1, 4, 7, 19])
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_assign(dim, diagonal, dtype, two_threads):
    x, truth = blobs(20_003, dim, 5, spread=3.0)
    x, weights = (x + 100).to(dtype)[None], (torch.arange(20_003) % 3).double()[None]
    shares = torch.nn.functional.one_hot(torch.tensor(truth)).mT.double()[None]
    prior = (tb.NormalGamma if diagonal else tb.NormalWishart)([100] * dim, 0.1, dim + 1, 1)
    components = prior.posterior(Statistics.of(x.double(), shares, diagonal)).expected()
    log_weights = torch.tensor([[0.1, 0.2, 0.0, 0.3, 0.4]]).double().log()
    tolerance = 2e-3 if dtype == torch.float32 else 1e-9
    for keys in None, torch.tensor([5]):
        fused, plain = on_both_paths(
            lambda keys=keys: assign(
                Rows.of(x, weights), components, log_weights, prior, keys=keys, scored=True
            )
        )
        close(fused.entropy, plain.entropy, tolerance)
        close(fused.statistics.count, plain.statistics.count, tolerance)
        first, second = (prior.posterior(one.statistics).moments() for one in (fused, plain))
        close(first[0] - 100, second[0] - 100, tolerance)
        close(first[1], second[1], tolerance)
        if keys is not None:
            assert (fused.labels != plain.labels).sum() <= 2 * (dtype == torch.float32)


@pytest.mark.parametrize(("dim", "diagonal"), [(1, False), (5, False), (5, True), (11, False)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_assign_with_missing_cells(dim, diagonal, dtype, two_threads):
    x, truth = blobs(9001, dim, 11, spread=2.0)
    shares = torch.nn.functional.one_hot(torch.tensor(truth)).mT.double()[None]
    prior = (tb.NormalGamma if diagonal else tb.NormalWishart)([0] * dim, 0.1, dim + 1, 1)
    components = prior.posterior(Statistics.of(x[None], shares, diagonal)).expected()
    log_weights = (torch.arange(11.0) % 4).double().log().log_softmax(-1)[None]
    gaps = torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < 0.4
    x = x.masked_fill(gaps, torch.nan).to(dtype)[None]
    rows = Rows.of(x, (torch.arange(9001) % 3).double()[None], True)
    tolerance = 1e-4 if dtype == torch.float32 else 1e-9
    fused, plain = on_both_paths(lambda: assign(rows, components, log_weights, prior))
    close(fused.entropy, plain.entropy, tolerance)
    close(fused.statistics.count, plain.statistics.count, tolerance)
    for first, second in zip(
        *(prior.posterior(one.statistics).moments() for one in (fused, plain)), strict=True
    ):
        close(first, second, tolerance)
    close(*on_both_paths(lambda: best_scores(x, components, log_weights, True)), tolerance)

    fused, plain = on_both_paths(
        lambda: assign(
            rows,
            components,
            log_weights,
            prior,
            keys=torch.tensor([5]),
            generator=torch.Generator(),
            scored=True,
        )
    )
    assert (fused.labels != plain.labels).sum() <= 2 * (dtype == torch.float32)
    close(fused.entropy, plain.entropy, 10 * tolerance)
    assert torch.equal(fused.completed[0][~gaps], x[0][~gaps].double())
    # The drawn cells follow their conditional, so their whitened shifts are standard normal.
    kept, every = fused.labels[0] >= 0, torch.arange(9001)
    means = components.condition(x).deviations[0, fused.labels[0].long(), :, every]
    own = components[0, fused.labels[0].long()]
    shifts = (fused.completed[0] - own.loc - means)[..., None]
    white = own.whiten[..., None] * shifts if diagonal else own.whiten @ shifts
    cells = gaps[kept].sum()
    assert abs(white[kept].square().sum() / cells - 1) < 4 * (2 / cells) ** 0.5


@pytest.mark.parametrize("family", PRIORS)
@pytest.mark.parametrize("method", ["collapsed", "polya"])
@pytest.mark.parametrize("discount", [0.0, 0.5])
def test_row_by_row_sweeps_draw_the_same_labels(family, method, discount):
    x, truth = blobs(60, 2, 3, spread=2.0)
    prior, labels = PRIORS[family][None, None], torch.tensor(truth, dtype=torch.int32)[None]
    shares = (labels == torch.arange(3)[:, None]).double()[None]
    statistics, alpha = Statistics.of(x[None], shares, prior.diagonal), torch.tensor([60.0])
    chain = infinite.init(prior, None, process(alpha.double(), discount), statistics, labels)
    sweep = infinite.Sweep(method, moves=False, learns_alpha=False)
    fused, plain = on_both_paths(
        lambda: infinite.step(chain, Rows.of(x[None]), sweep, torch.Generator())[0]
    )
    assert torch.equal(fused.labels, plain.labels)
    assert fused.labels.max() > 8
    close(fused.log_joint, plain.log_joint)
    for name, value in vars(fused.statistics).items():
        close(value, vars(plain.statistics)[name])


@pytest.mark.parametrize("family", PRIORS)
@pytest.mark.parametrize("process_name", PROCESSES)
def test_sequential_allocation_draws_the_same_labels(family, process_name):
    rows, prior, partition, summed, keys = scattered_chains(family, process_name, 20, 25, 9)
    fused, plain = on_both_paths(
        lambda: sequential_allocation(rows, prior, partition, summed, keys, 12)
    )
    assert torch.equal(fused[0], plain[0]) and torch.equal(fused[1], plain[1])
    assert (fused[1].sum(0) > 0).all()  # splits and merges were both made


@pytest.mark.parametrize("atoms", [60, 9])
def test_algorithm_8_draws_the_same_labels_or_runs_out_alike(atoms):
    generator = torch.Generator().manual_seed(atoms)
    table = 2 * torch.randn(3, atoms, 25, generator=generator).double()
    labels = torch.randint(-1, 4, (3, 25), generator=generator).int()
    count = (labels[..., None] == torch.arange(4)).sum(1).double()
    alpha, keys = torch.tensor([0.5, 3.0, 20.0]).double(), torch.tensor([11, 222, 3333])
    fused, plain = on_both_paths(lambda: neal.algorithm_8(table, count, alpha, labels, keys, 3))
    assert fused is plain is None if atoms == 9 else torch.equal(fused, plain) and fused.max() > 8


@pytest.mark.parametrize("dim", [2, 7])
@pytest.mark.parametrize("covariance", ["full", "diag"])
@pytest.mark.parametrize("df", [0.7, 1e9])
def test_the_student_pass(dim, covariance, df):
    x = three(1001, dim)[0]
    start = MIXTURES["student_mixture"](covariance=covariance, df=4).fit(x[:150]).fitted["estimate"]
    rows, estimate = Rows.of(x[None], x[None, :, 0].abs()), start.replace(df=start.df * df)
    fused, plain = on_both_paths(
        lambda: expectation.expect(estimate, rows, expectation.Problem("learned", tolerance=0))
    )
    fused.map(lambda first, second: close(first, second) or first, plain)


def fitted_means(x):
    return MIXTURES["svdp"]().fit(x).means


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_share_the_tasks_and_report_errors(openmp, monkeypatch):
    if not openmp:
        monkeypatch.setattr(team, "_openmp", lambda: None)
    done, both = [], threading.Barrier(2, timeout=60)

    def task(first, stride, space):
        both.wait()
        done.extend((number, id(space)) for number in range(first, 50, stride))

    runtime.run(task, 50, 2, scratch=lambda: [[]])
    numbers, spaces = zip(*done, strict=True)
    assert sorted(numbers) == list(range(50)) and len(set(spaces)) == 2
    with pytest.raises(ZeroDivisionError):
        runtime.run(lambda first, stride: 1 / (first - 5), 50, 2, scratch=list)


def test_several_threads_and_forked_workers(two_threads):
    x = three(60_000)[0]
    expected = fitted_means(x)
    options = dict(num_workers=1, multiprocessing_context="fork", timeout=120)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(fitted_means, [x] * 3))
        # The fork comes while the pool is idle. A thread that is ending takes a lock of MKL's,
        # even after ``join`` has returned, and a child that inherits it waits for ever.
        results += list(DataLoader([x], None, collate_fn=fitted_means, **options))
    assert len(results) == 4
    for means in results:
        close(means, expected)


@pytest.mark.costly
def test_an_install_where_no_cache_can_be_written(tmp_path):
    shutil.copytree(ROOT / "torchbayes", tmp_path / "torchbayes", ignore=lambda *_: ["__pycache__"])
    # Permissions do not bind root, but a file in a folder's place does.
    for blocked in "torchbayes/backend/cpu/__pycache__", "home":
        (tmp_path / blocked).touch()
    env = {**os.environ, "HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    env.pop("NUMBA_CACHE_DIR", None)
    code = (
        "import torchbayes as tb; from torchbayes.backend.cpu.sequential import sequential as k;"
        "print(k.stats.cache_path, tb.SVDPMixture(refine=False).fit([1, 2, 3]).counts.sum())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.stdout.startswith("None tensor(3."), done.stderr
    assert "compiling" in done.stderr


@pytest.mark.parametrize("dim", [1, 2, 5, 8, 17, 40])
def test_the_fused_posteriors_are_the_familys(dim):
    generator = torch.Generator().manual_seed(dim)
    x, root = (torch.randn(3, n, dim, generator=generator).double() for n in (30, 2 * dim))
    prior = tb.NormalWishart(x[:, :1], 0.3, dim - 0.5, (root.mT @ root)[:, None])
    prior = prior.replace(rounding=0.01 * x[:, 1:2].abs())
    shares = torch.rand(3, 4, 30, generator=generator).double() * torch.tensor([[0], [1], [9], [1]])
    statistics = prior.summarise(5 + x, shares)
    assert launch_wishart.posteriors(
        *launch_wishart.arrays(prior, statistics), evidence=True
    ).finite
    close(launch_wishart.log_marginal(prior, statistics), prior.log_marginal(statistics), 1e-9)
    for found, wanted in (
        (launch_wishart.expected(prior, statistics), prior.posterior(statistics).expected()),
        (launch_wishart.adapted(prior, statistics), prior.adapted(statistics)),
    ):
        for name, value in vars(wanted).items():
            close(vars(found)[name], value, 1e-9)
    singular = prior.replace(scale=-prior.scale)
    assert launch_wishart.log_marginal(singular, statistics) is launch_wishart.NEEDS_JITTER


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(
        command, env={**os.environ, **environment}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


TOY = """
from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.runtime import kernel
WIDTH = simd.NARROW_BYTES
@kernel
def release(x): return x + RELEASE
@kernel
def width(x): return x + WIDTH
"""


def test_a_portable_cache_tells_hosts_with_other_vectors_apart(tmp_path):
    code = """
import sys
from llvmlite import binding
real = binding.get_host_cpu_features
binding.get_host_cpu_features = lambda: {"avx512f": sys.argv[2] == "wide"}
import torchbayes.backend.cpu.simd
binding.get_host_cpu_features = real
sys.path.insert(0, sys.argv[1])
import toy
print(toy.width(0))
"""
    (tmp_path / "toy.py").write_text(TOY)
    shared = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert [python(code, tmp_path, host, **shared) for host in ("narrow", "wide")] == ["32", "64"]


def test_a_full_disk_neither_stops_a_kernel_nor_revives_an_old_one(tmp_path):
    code = """
import resource, sys
from torchbayes.backend.cpu import runtime
folder, release, disk = sys.argv[1:]
runtime._sources_digest = lambda: release
sys.path.insert(0, folder)
import toy
toy.RELEASE = int(release)
if disk == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048))
print(toy.release(0))
"""
    (tmp_path / "toy.py").write_text(TOY)
    for release, disk in ("1", "free"), ("2", "full"), ("2", "free"):
        assert python(code, tmp_path, release, disk, NUMBA_CACHE_DIR=str(tmp_path)) == release


@pytest.mark.parametrize("family", ["wishart", "gamma"])
@pytest.mark.parametrize("discount", [0.0, 0.5])
def test_merges_that_are_ruled_out_early_would_have_failed(family, discount):
    chains = 300
    x = blobs(40, 2, 3, spread=1.5)[0][None]
    labels = torch.randint(9, (chains, 40), generator=torch.Generator().manual_seed(0)).int()
    prior = PRIORS[family].map(lambda value: value.expand(chains, 1, *value.shape))
    shares = (labels[:, None] == torch.arange(9)[:, None]).double()
    statistics = Statistics.of(x, shares, prior.diagonal)
    unknown = statistics.replace(scatter=statistics.scatter * torch.nan)  # these rule out nothing
    partition = process(torch.full((chains,), 3.0).double(), discount)
    results = []
    for given in statistics, unknown:
        rows, keys = Rows.of(x).repeated(chains), torch.arange(chains) << 32
        summed = Summed(given, labels)
        moved, events = sequential_allocation(rows, prior, partition, summed, keys, 10)
        results.append(moved)
    assert torch.equal(*results)
    assert 0.1 < events[:, 3].sum() / events[:, 2].sum() < 0.9


def test_a_small_cluster_among_many_rows_is_soon_merged():
    """Anchors that were any two rows would offer this merge to under one chain in ten."""
    chains, size = 40, 4000
    x, truth = three(size)
    labels = torch.tensor(truth).int()
    labels[(labels == 0).nonzero()[:4, 0]] = 3
    labels = labels.repeat(chains, 1)
    prior = PRIORS["wishart"].map(lambda value: value.expand(chains, 1, *value.shape))
    shares = (labels[:, None] == torch.arange(4)[:, None]).double()
    statistics = Statistics.of(x[None], shares, False)
    partition = process(torch.full((chains,), 0.01).double(), 0.0)
    chain = infinite.init(prior, None, partition, statistics, labels)
    generator = torch.Generator().manual_seed(0)
    sweep = infinite.Sweep(None, moves=True, learns_alpha=False).on_kernels(chains, size)
    for _ in range(10):
        chain, _ = infinite.step(chain, Rows.of(x[None]).repeated(chains), sweep, generator)
    n_clusters = (chain.statistics.count > 0).sum(1)
    assert (n_clusters == 3).double().mean() > 0.8
