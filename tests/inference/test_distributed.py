"""Two real gloo processes on loopback."""

import os
import socket
import subprocess
import sys

import torch
from sharded import CUTS, LARGE, NAMES, WIDE, X, fitted, head_after, layer_after, regressor_after
from support import MODELS, ROOT, close, outcome, same_state


def launched(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", "tests/sharded.py", folder]
    env = {**os.environ, "PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
    subprocess.run(command, cwd=ROOT, env=env, check=True, timeout=400)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_two_ranks_equal_each_other_and_one_process(tmp_path):
    alone = {name: fitted(name, X) for name in NAMES}
    (states, refusals), (others, other_refusals) = launched(tmp_path)
    for key, state in states.items():
        assert same_state(state, others[key]), key

    def check(key, name, expected, size=301):
        model = MODELS[name]()
        model.load_state_dict(states[key])
        close(outcome(name, model), outcome(name, expected), 1e-8)
        for counts in "statistics_count", "sampling_chain_statistics_count":
            if counts in states[key]:
                close(states[key][counts].sum(-1), size, 1e-13)
        assert f"{size:,} rows" in model.summary()

    for cut in CUTS:
        for name in NAMES:
            check(f"{name}_{cut}", name, alone[name])
    check("lightning", "svdp", alone["svdp"])
    check("loader", "svdp", alone["svdp"])
    check("large", "svdp", fitted("svdp", LARGE), 20_001)
    close(states["layer"]["count"], layer_after(X.split(61)).counts, 1e-8)
    close(states["layer"]["count"].sum(), 301, 1e-13)
    close(states["loaded on rank 0"]["count"], layer_after(2 * X.split(61)).counts, 1e-8)
    wide = MODELS["svdp"]()
    wide.load_state_dict(states["wide"])
    close(wide.log_prob(WIDE), fitted("svdp", WIDE).log_prob(WIDE), 1e-6)
    for kind, after in ("head", head_after), ("regressor", regressor_after):
        for name, value in after(torch.arange(240).split(80)).state_dict().items():
            if name != "_extra_state":
                close(states[kind][name], value, 1e-8)
    for messages in refusals, other_refusals:
        assert all("cannot be sharded" in message for message in messages[:3])
        assert "infinite" in messages[3]
