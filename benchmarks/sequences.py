"""One round of the hidden Markov model against one iteration of hmmlearn."""

import torch
from hmmlearn.hmm import GaussianHMM

import torchbayes as tb
from benchmarks.harness import Stopwatch, ari, table, timed

LENGTH, FEATURES, STATES, DURATION = 1000, 16, 20, 25


def run(device: torch.device) -> None:
    torch.manual_seed(0)
    rows = []
    for count in 20, 200:
        truth = torch.randint(STATES, (count * LENGTH // DURATION,)).repeat_interleave(DURATION)
        means, lengths = 1.5 * torch.randn(STATES, FEATURES), [LENGTH] * count
        x = means[truth] + torch.randn(len(truth), FEATURES)
        peer = GaussianHMM(STATES, "full", n_iter=2, init_params="stc", implementation="scaling")
        peer.means_ = means.double().numpy()
        iteration = timed(peer.fit, x.double().numpy(), lengths)[0] / 2
        for _ in range(2):  # the first fit loads the kernels
            clock, model = Stopwatch(), tb.StickyHMM(n_states=STATES, seed=0)
            model.fit(x.to(device), lengths, logger=clock)
        whole, model = timed(tb.StickyHMM(seed=0).fit, x.to(device), lengths)
        index = ari(truth, model.predict(x.to(device), lengths))
        rows.append([count, iteration, clock.seconds, iteration / clock.seconds, whole, index])
    header = ["sequences", "hmmlearn, s", "our round, s", "speed", "whole fit, K unknown, s", "ARI"]
    table("Sequences of 1,000 x 16, with 20 states", header, rows)
