"""Partitions that a local search can miss, and repeats that can collapse a learned prior."""

import numpy as np
import pytest
import torch
from support import MIXTURES, ari, close, groups_in_a_row, unwarned

import torchbayes as tb
from benchmarks.samples import blobs


def principal_components(rng):
    x = rng.normal(size=(150, 512)) + np.repeat(rng.normal(size=(3, 512)), 50, 0)
    return (x - x.mean(0)) @ np.linalg.svd(x - x.mean(0), full_matrices=False)[2][:16].T


def one_telling_column(rng):
    return np.c_[rng.normal(size=(120, 7)), rng.normal(size=120) + np.repeat([0, 10, 20], 40)]


def tilted_stripes(rng):
    across = rng.normal(size=600) * 0.1 + np.repeat([0, 1.5, 3], 200)
    return np.c_[rng.normal(size=600) * 10, across] @ [[1, 1], [-1, 1]]


def repeated_values(rng):
    return np.repeat([1.0, 7.0, 7 + 10 * rng.uniform(0.5, 2)], 50)


def groups(rng):
    return rng.normal(size=(180, 16)) + np.repeat(rng.normal(size=(3, 16)) * 4, 60, 0)


@pytest.mark.filterwarnings("ignore:The likelihood has no maximum")
@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.parametrize(
    "make", [principal_components, one_telling_column, tilted_stripes, repeated_values]
)
def test_three_groups_are_found(name, make):
    for seed in range(8 if name == "svdp" else 3):
        x = make(np.random.default_rng(seed))
        model = MIXTURES[name](seed=seed).fit(x)
        assert ari(np.repeat([0, 1, 2], len(x) // 3), model.predict(x)) > 0.97, seed
        assert name != "svdp" or model.n_clusters == 3


@pytest.mark.parametrize("model", [tb.GibbsDPMixture, tb.MixtureOfFiniteMixtures])
def test_no_chain_stays_in_a_start_that_joins_far_groups(model):
    x = np.stack([one_telling_column(np.random.default_rng(seed)) for seed in range(4)])
    with unwarned():
        fitted = model(warmup=10, draws=10, seed=0).fit(x)
    assert fitted.trace["n_clusters"].min() >= 3


def test_no_chain_on_many_rows_starts_with_a_cluster_in_slices():
    x = blobs(30_000, 4, 5, spread=4.0)[0]
    with unwarned():
        model = tb.GibbsDPMixture(warmup=10, draws=10, seed=0).fit(x)
    log_joints = model.trace["log_joint"].mean(1)
    assert log_joints.max() - log_joints.min() < 300  # a cluster in halves costs thousands


@pytest.mark.parametrize("name", ["svdp", "gibbs_dp"])
@pytest.mark.parametrize("copies", [2, 5, 40])
def test_copies_and_weights_add_no_cluster(name, copies):
    for seed in range(3):
        x = groups(np.random.default_rng(seed))
        for rows, weights in (np.tile(x, (copies, 1)), None), (x, np.full(180, copies)):
            model = MIXTURES[name](seed=seed).fit(rows, sample_weight=weights)
            assert model.n_clusters == 3
            if name == "svdp":
                close(model.counts, 60 * copies, 1e-6)
            else:
                assert ari(np.arange(len(rows)) % 180 // 60, model.labels) == 1


def test_copies_add_no_cluster_to_a_stream():
    x = np.random.default_rng(0).permutation(groups(np.random.default_rng(0))).repeat(15, 0)
    model = tb.SVDPMixture(seed=0)
    for part in np.array_split(x, 4):
        model.partial_fit(part)
    close(model.counts, [900] * 3, 1e-3)


def test_ties_by_chance_are_not_copies():
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(6000, 1)) * 2 + np.repeat([[0], [7]], 3000, 0)).round()
    values, counts = np.unique(x, return_counts=True)
    model = tb.SVDPMixture(seed=0).fit(values, sample_weight=counts)
    close(model.means.flatten().sort().values, [0, 7], 0.15)


def test_student_means_start_at_repeated_values():
    for seed in range(5):
        with pytest.warns(tb.FitWarning, match="no maximum"):
            model = tb.StudentTMixture(2, seed=seed).fit(torch.tensor([1.0, 7.0]).repeat(50))
        close(model.means.flatten().sort().values, [1, 7], 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_slices_of_one_cluster_do_not_hold_one_another_up(seed):
    x = np.random.default_rng(seed).normal(size=(5000, 1))
    assert tb.SVDPMixture(seed=0).fit(x).n_clusters == 1


@pytest.mark.parametrize("seed", range(6))
def test_no_component_is_left_across_two_clusters_in_a_row(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(1000, 2))
    x[:, 0] += rng.integers(6, size=1000) * rng.uniform(6, 12)
    assert tb.SVDPMixture(seed=0).fit(x).n_clusters == 6


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("count", "size", "dim"), [(5, 20, 4), (6, 40, 8), (20, 50, 3)])
def test_many_groups_in_a_row_are_not_one_flat_cluster(count, size, dim, seed):
    x, _ = groups_in_a_row(count, size, dim, seed)
    assert tb.SVDPMixture(seed=0).fit(x).n_clusters == count


def test_each_member_of_a_batch_is_cut_at_its_own_gaps():
    in_a_row, _ = groups_in_a_row(10, 30, 3, seed=0)
    flat = np.random.default_rng(0).normal(size=(300, 3))
    x = torch.as_tensor(np.stack([flat, in_a_row, in_a_row[:, ::-1]]))
    assert tb.SVDPMixture(seed=0).fit(x).n_clusters.tolist() == [1, 10, 10]


def test_tiny_clusters_that_the_sample_misses_are_found():
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.r_[rng.integers(4, size=80_000), np.repeat([4, 5, 6], 6)])
    x = 20 * np.eye(7)[truth] + rng.normal(size=(len(truth), 7))
    assert tb.SVDPMixture(seed=0).fit(x).n_clusters == 7
