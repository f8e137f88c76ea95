import importlib
import subprocess
import sys

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from support import MODELS, ROOT, arguments, close, fitted, outcome, three
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbayes as tb
from benchmarks.samples import blobs
from torchbayes.lightning import FitData, FitModule

MONITORS = {
    "gibbs": "log_joint",
    "incomplete": "val_log_prob",
    "linkage": "theta/q50",
    "augmentation": "theta/q50",
    "student": "log_likelihood",
}


def trainer(**options):
    quiet = dict(logger=False, enable_progress_bar=False, enable_model_summary=False)
    settings = {"max_epochs": -1, "enable_checkpointing": "callbacks" in options, **options}
    return pl.Trainer(accelerator="cpu", **{**quiet, **settings})


def data(name):
    held = None if name in ("linkage", "augmentation") else arguments(name)
    return FitData(*arguments(name), validation=held if name == "regression" else held and held[0])


@pytest.mark.parametrize("package", ["pytorch_lightning", "lightning.pytorch"])
def test_the_trainers_of_both_packages(package, tmp_path):
    own, model = importlib.import_module(package), MODELS["gibbs"]()
    saver = own.callbacks.ModelCheckpoint(tmp_path, monitor="val_log_prob", mode="max")
    logger = own.loggers.TensorBoardLogger(tmp_path)
    fitting = own.Trainer(accelerator="cpu", max_epochs=-1, callbacks=[saver], logger=logger)
    fitting.fit(module := FitModule(model), data("gibbs"))
    close(outcome("gibbs", model), outcome("gibbs", fitted("gibbs")))
    (tested,) = fitting.test(module, datamodule=data("gibbs"), verbose=False)
    close(tested["test_log_prob"], model.log_prob(*arguments("gibbs")).mean(), 1e-5)
    assert FitModule.load_from_checkpoint(saver.best_model_path).model.summary()


@pytest.mark.parametrize("name", MODELS)
def test_early_stopping_checkpoints_and_resuming(name, tmp_path):
    monitor = MONITORS.get(name, "val_log_prob")
    rows, whole = data(name), fitted(name)
    if name == "svdp":  # a few clusters that are well apart take a single round
        x = blobs(1000, 2, 90)[0]
        rows, whole = FitData(x, validation=x), MODELS[name]().fit(x)
    saver = ModelCheckpoint(tmp_path, monitor=monitor, mode="max", save_last=True)
    stopper, model = EarlyStopping(monitor, min_delta=1e9, patience=1), MODELS[name]()
    trainer(callbacks=[saver, stopper]).fit(FitModule(model), rows)
    assert stopper.stopped_epoch == (name not in ("clustering", "gaussian"))  # a single step
    assert outcome(name, tb.load(saver.best_model_path)).isfinite().all()
    module = FitModule(MODELS[name](), steps_per_epoch=7)
    trainer().fit(module, rows, ckpt_path=saver.last_model_path)
    close(outcome(name, module.model), outcome(name, whole))


def test_checkpoints_predict_in_a_new_process(tmp_path):
    expected = {}
    for name, build in MODELS.items():
        module, runner = FitModule(build(), steps_per_epoch=100), trainer()
        runner.fit(module, data(name))
        runner.save_checkpoint(tmp_path / name)
        expected[name] = outcome(name, module.model)
        loaded = FitModule.load_from_checkpoint(tmp_path / name).model
        close(outcome(name, loaded), expected[name])
    code = (
        f"import sys; sys.path[:0] = {[str(ROOT), str(ROOT / 'tests')]}; from support import *\n"
        "torch.save({name: outcome(name, tb.load(name)) for name in MODELS}, 'out')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    for name, found in torch.load(tmp_path / "out").items():
        close(found, expected[name])


def test_the_other_stages():
    x, module, runner = three()[0], FitModule(MODELS["svdp"]()), trainer()
    held = FitData(x, validation=x[:50])
    runner.fit(module, held)
    expected = module.model.log_prob(x[:50]).mean()
    close(runner.validate(module, held, verbose=False)[0]["val_log_prob"], expected, 1e-6)
    close(runner.test(module, held, verbose=False)[0]["test_log_prob"], expected, 1e-6)
    assert torch.equal(runner.predict(module, held)[0], module.model.predict(x))
    close(module.model.partial_fit(x).counts.sum(), 300)


TAGS = {
    "svdp": "bound n_clusters births merges val_log_prob weights",
    "gibbs_dp": "log_joint/chain_1 n_clusters/chain_1 alpha/chain_1 acceptance/splits rhat/alpha",
    "gibbs": "log_joint/chain_0 rhat/means",
    "student": "log_likelihood df",
    "linkage": "theta/q05 theta/q95 acceptance rhat/theta",
}


@pytest.mark.parametrize("name", TAGS)
def test_tensorboard(name, tmp_path):
    logger = TensorBoardLogger(tmp_path)
    trainer(logger=logger).fit(FitModule(MODELS[name](), steps_per_epoch=10), data(name))
    found = EventAccumulator(logger.log_dir).Reload().Tags()
    assert set(TAGS[name].split()) <= {*found["scalars"], *found["histograms"]}
    assert found["images"] == ["fit"]


def test_fit_takes_any_logger(tmp_path):
    logger = CSVLogger(tmp_path)
    model = MODELS["svdp"]().fit(three()[0], logger=logger)
    lines = (tmp_path / "lightning_logs/version_0/metrics.csv").read_text().splitlines()
    assert "bound" in lines[0] and len(lines) == 1 + len(model.history["bound"])
    with pytest.raises(TypeError, match="Lightning logger"):
        model.fit(three()[0], logger="runs")


@pytest.mark.parametrize(("name", "total"), [("svdp", "bound"), ("gibbs", "log_joint")])
def test_a_batch_logs_curves_for_each_row_and_its_worst(name, total, tmp_path):
    x, logger = three()[0], TensorBoardLogger(tmp_path)
    model = MODELS[name]().fit([x, 100 * x[:90]], logger=logger)
    logs = EventAccumulator(logger.log_dir).Reload()
    each = (model.history[total][-1] / torch.tensor([150, 90])).reshape(-1, 2).mean(0)
    close(logs.Scalars(f"per_row/{total}")[-1].value, each.mean(), 1e-5)
    close(logs.Scalars(f"batch/worst_{total}_per_row")[-1].value, each[1], 1e-5)
    close(logs.Scalars("batch/converged")[-1].value, model.converged.double().mean())
