"""The choice of back end, as the operations themselves record it."""

import pytest
from support import PRIORS, close

import torchbayes as tb
from benchmarks.samples import blobs
from torchbayes.backend import dispatch
from torchbayes.backend.ops import chunked, conjugate
from torchbayes.core import linalg
from torchbayes.data.rows import CHUNK_CELLS, chunk_cells
from torchbayes.families.gaussian import tally

LARGE = blobs(9000, 2, 3)[0]


def backend_in_use():
    with dispatch.recording() as calls:
        prior = PRIORS["wishart"][None, None]
        conjugate.log_marginal(prior, prior.empty((1, 2)))
    return calls[0].backend


def test_the_switches(monkeypatch):
    assert backend_in_use() == "cpu"
    with monkeypatch.context() as patch:
        patch.setenv("TORCHBAYES_BACKEND", "tensor")
        assert backend_in_use() == "tensor"
        with tb.use_backend("cpu"):
            assert backend_in_use() == "cpu"
    with tb.use_backend("tensor"):
        assert backend_in_use() == "tensor"
    assert backend_in_use() == "cpu"


def test_an_unknown_back_end_is_named(monkeypatch):
    with pytest.raises(ValueError, match="'cpu', 'triton', 'tensor'"), tb.use_backend("cuda"):
        pass
    monkeypatch.setenv("TORCHBAYES_BACKEND", "gpu")
    with pytest.raises(ValueError, match="TORCHBAYES_BACKEND"):
        tb.SVDPMixture().fit(LARGE)


def test_a_back_end_says_why_it_refuses():
    with dispatch.recording() as calls:
        tb.SVDPMixture(seed=0).fit(LARGE[:50])
    assert {call.backend for call in calls} == {"tensor"}
    assert "too small" in calls[0].reasons[0]
    with dispatch.recording() as calls:
        tb.SVDPMixture(covariance="diag", seed=0).fit(LARGE)
    ran = {call.operation: call for call in calls}
    assert ran["local_assign"].backend == "cpu"
    assert ran["expected"].reasons == [
        "cpu: the family is not the normal-Wishart",
        "triton: the data are not on a GPU",
    ]


def test_the_tensor_back_end_takes_none_of_the_cpus_shortcuts(monkeypatch):
    made = []
    monkeypatch.setattr(
        chunked, "tally_for", lambda *given: made.append(tally.tally_for(*given)) or made[-1]
    )
    with tb.use_backend("tensor"), dispatch.recording() as calls:
        plain = tb.SVDPMixture(seed=0).fit(LARGE)
        assert not linalg.can_sync(LARGE)
        assert chunk_cells(LARGE.device) == CHUNK_CELLS["other"]
    assert {call.backend for call in calls} == {"tensor"}
    assert {type(one) for one in made} == {tally.Tally}
    close(plain.counts, tb.SVDPMixture(seed=0).fit(LARGE).counts, 1e-3)
