"""What each process of test_distributed.py runs: ``torchrun sharded.py FOLDER``."""

import sys
import warnings

import pytorch_lightning as pl
import torch
import torch.distributed as dist
from support import MODELS, three
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

import torchbayes as tb
from torchbayes.lightning import FitData, FitModule
from torchbayes.nn import DPMixtureLayer

X, LARGE = three(301)[0], three(20_001)[0]
WIDE, WIDE_CLASSES = (torch.as_tensor(part) for part in three(240, 64))
NAMES = (
    "clustering",
    "svdp",
    "gibbs",
    "gibbs_dp",
    "student_mixture",
    "student",
    "gaussian",
    "regression",
)
CUTS = 100, 0


def fitted(name, x, wrap=lambda x: x):
    if name == "regression":
        return MODELS[name]().fit(wrap(x[:, :1]), x[:, 1])
    if name != "gibbs_dp":
        return MODELS[name]().fit(wrap(x))
    with tb.use_backend("tensor"):  # on few rows the kernels make other split-merge proposals
        return MODELS[name](method="blocked", warmup=0).fit(wrap(x))


def layer_after(batches, wrap=lambda x: x, warm=None):
    layer = DPMixtureLayer(2, window=128, decay=1.0, seed=0)
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), layer).double()
    network[0].load_state_dict({"weight": torch.eye(2), "bias": torch.zeros(2)})
    if warm:
        layer.load_state_dict(warm)
    network = wrap(network)
    for batch in batches:
        network(batch)[0].sum().backward()
    return layer


def head_after(batches, wrap=lambda x: x):
    head = tb.nn.GaussianClassifier(64, 3, rank=4)
    network = wrap(torch.nn.Sequential(torch.nn.Linear(64, 64), head).double())
    for rows in batches:
        head.update(WIDE[rows], WIDE_CLASSES[rows])
        network(WIDE[:5])[:, 0].sum().backward()
    return head


def regressor_after(batches):
    head = tb.nn.GaussianRegressor(62, 2, decay=0.999)
    for rows in batches:
        head.update(WIDE[rows, 2:], WIDE[rows, :2])
    return head


def refusal(model, x):
    try:
        model.fit(tb.Shard(x))
    except ValueError as error:
        return str(error)


def main(folder):
    warnings.simplefilter("ignore")
    quiet = dict(logger=False, enable_progress_bar=False, enable_checkpointing=False)
    trainer = pl.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=-1, **quiet)
    module = FitModule(MODELS["svdp"]())
    trainer.fit(module, FitData(X, validation=X))
    rank, models = dist.get_rank(), {"lightning": module.model}
    for cut in CUTS:
        for name in NAMES:
            models[f"{name}_{cut}"] = fitted(name, X.tensor_split([cut])[rank], tb.Shard)
    models["large"] = fitted("svdp", LARGE.tensor_split([777])[rank], tb.Shard)
    models["loader"] = fitted("svdp", DataLoader(X, 32, sampler=DistributedSampler(X)))
    models["unseeded"] = tb.GibbsDPMixture(warmup=5, draws=5).fit(tb.Shard(X[rank::2]))
    cuts = zip(X.split(61), [20, 0, 61, 5, 30], strict=True)
    batches = [batch.tensor_split([cut])[rank] for batch, cut in cuts]
    models["layer"] = layer_after(batches, DistributedDataParallel)
    saved = models["layer"].state_dict() if rank == 0 else None
    models["loaded on rank 0"] = layer_after(batches, DistributedDataParallel, saved)
    models["wide"] = fitted("svdp", WIDE.tensor_split([70])[rank], tb.Shard)
    halves = [rows.tensor_split([25])[rank] for rows in torch.arange(240).split(80)]
    models["head"] = head_after(halves, DistributedDataParallel)
    models["regressor"] = regressor_after(halves)
    refusals = [
        refusal(tb.GibbsDPMixture(method="collapsed"), X),
        refusal(tb.SVDPMixture(refine=False), X),
        refusal(tb.IncompleteNormal(), X),
        refusal(tb.SVDPMixture(), X / rank),
    ]
    states = {name: model.state_dict() for name, model in models.items()}
    torch.save((states, refusals), f"{folder}/{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1])
