"""What cannot fit is refused before it is allocated, with its size and the way out."""

from types import SimpleNamespace

import pytest
import torch
from support import DENSITIES, MODELS, arguments, three

import torchbayes as tb


@pytest.fixture(autouse=True)
def sixteen_gigabytes(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=16e9))


@pytest.mark.parametrize("name", [name for name in DENSITIES if name != "clustering"])
def test_full_covariances_of_very_many_features(name):
    x = torch.arange(500_000.0).view(5, -1).sin()
    with pytest.raises(MemoryError, match='100,000 features would need .* GB.*covariance="diag"'):
        DENSITIES[name]().fit(x)


@pytest.mark.parametrize("name", ["gibbs", "gibbs_dp", "incomplete", "linkage", "augmentation"])
def test_a_huge_trace(name):
    with pytest.raises(MemoryError, match="trace .* GB.*fewer draws"):
        MODELS[name](draws=10**10).fit(*arguments(name))


def test_a_huge_co_clustering_matrix_and_huge_samples():
    model = tb.GibbsDPMixture(chains=1, warmup=0, draws=1, seed=0).fit(three(50_000)[0])
    with pytest.raises(MemoryError, match="50,000 rows would need 40.0 GB.*Use labels"):
        model.co_clustering()
    with pytest.raises(MemoryError, match="fewer"):
        model.sample(10**12)
