"""The forward-backward recursion, against all paths and against hmmlearn."""

import itertools

import numpy as np
import pytest
import torch
from support import close

import torchbayes as tb
from torchbayes.backend.ops import chains


def chain(size, width, has_zeros=False, batch=()):
    generator = torch.Generator().manual_seed(size)
    scores = 2 * torch.randn(*batch, size, width, generator=generator).double()
    moves = torch.randn(*batch, width, width, generator=generator).double()
    if has_zeros:  # from left to right, with scores that would underflow
        scores[..., 1, 0] -= 2000
        moves = moves.masked_fill(torch.ones(width, width).tril(-1).bool(), -torch.inf)
    return scores, moves


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
@pytest.mark.parametrize("has_zeros", [False, True])
@pytest.mark.parametrize("width", [1, 3, 9])
def test_against_all_paths(backend, has_zeros, width):
    scores, moves = chain(6, width, has_zeros, (2,))
    mask = torch.tensor([[0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0]]).bool()
    with tb.use_backend(backend):
        totals, probabilities = tb.nn.forward_backward(scores, moves, mask)
        sequences = chains.Sequences(torch.tensor([0, 6, 12]), mask.flatten())
        best = chains.best_path(scores.flatten(0, 1), moves, sequences).view(2, 6)
    paths = torch.tensor(list(itertools.product(range(width), repeat=4)))
    for member, is_row in enumerate(mask):
        weights = scores[member, is_row].T.gather(0, paths).sum(1)
        weights += moves[member][paths[:, :-1], paths[:, 1:]].sum(1)
        close(totals[member], weights.logsumexp(0))
        wanted = torch.einsum("p,ptk->tk", weights.softmax(0), torch.eye(width).double()[paths])
        close(probabilities[member, is_row], wanted)
        assert best[member, is_row].equal(paths[weights.argmax()])
    assert not probabilities[~mask].any() and (best[~mask] == -1).all()


def test_against_hmmlearn():
    peer = pytest.importorskip("hmmlearn.hmm").GaussianHMM(4, "spherical")
    rng = np.random.default_rng(0)
    peer.startprob_, peer.transmat_ = rng.dirichlet([1] * 4), rng.dirichlet([1] * 4, 4)
    peer.means_, peer.covars_ = rng.normal(size=(4, 1)), np.ones(4)
    x = rng.normal(size=(500, 1))
    scores = torch.distributions.Normal(torch.tensor(peer.means_.T), 1).log_prob(torch.tensor(x))
    scores[0] += torch.tensor(peer.startprob_).log()
    total, probabilities = tb.nn.forward_backward(scores, torch.tensor(peer.transmat_).log())
    close(total, peer.score(x))
    close(probabilities, peer.predict_proba(x))


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_gradients_of_both_results(backend):
    scores, moves = chain(5, 3, batch=(2,))
    mask = torch.arange(5) < torch.tensor([[5], [3]])
    with tb.use_backend(backend):
        assert torch.autograd.gradcheck(
            lambda *given: tb.nn.forward_backward(*given, mask),
            (scores.requires_grad_(), moves[0].requires_grad_()),
            atol=1e-7,
        )


def test_the_backward_pass_keeps_no_table_of_pairs():
    scores, moves = chain(2000, 30)
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda one: kept.append(one.nbytes), lambda _: _):
        tb.nn.forward_backward(scores.requires_grad_(), moves)
    assert 0 < sum(kept) < 2.5 * scores.nbytes


def test_a_million_steps_neither_underflow_nor_drift():
    """Where no move depends on its origin, the rows are independent."""
    scores, moves = chain(1_000_000, 3)
    scores, weights = scores - 500, moves[0].log_softmax(0)
    scores[0] += weights
    total, probabilities = tb.nn.forward_backward(scores, weights.expand(3, 3))
    scores[1:] += weights
    close(total, scores.logsumexp(1).sum(), 1e-12)
    close(probabilities, scores.softmax(1), 1e-10)


def test_wrong_shapes_are_named():
    scores, moves = chain(5, 3)
    for arguments, message in [
        ((scores[0], moves), "log_scores"),
        ((scores, moves[:2]), "log_transitions"),
        ((scores, moves, torch.ones(4)), "mask"),
    ]:
        with pytest.raises(ValueError, match=message):
            tb.nn.forward_backward(*arguments)
