"""Run this file to write the fixtures of a new format version. Old ones are never rewritten."""

import os
import shutil

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from saved_kinds import (
    FORMAT_4_KINDS,
    KINDS,
    LATER_KINDS,
    WIDE_LAYERS,
    WIDE_MODULES,
    answers,
    layer_answers,
    module_answers,
    wide_layer,
    write_format_4_kinds,
    write_format_5_kinds,
)
from support import MODELS, PRIORS, ROOT, arguments, close, outcome, same_state, three

import torchbayes as tb
from torchbayes.cli import main
from torchbayes.compat.formats import FORMAT_VERSION
from torchbayes.lightning import FitData, FitModule
from torchbayes.nn import DPMixtureLayer

FIXTURES = ROOT / "tests" / "fixtures"
VERSIONS = range(1, FORMAT_VERSION + 1)


def results(name, model):
    """Including what the model does next, which needs all of its state."""
    if name == "layer":
        return [model.eval()(three()[0])[0], model.train()(three()[0][:5])[0]]
    if name == "clustering-mixed":
        return [model.log_prob(pd.DataFrame({"a": [0.0, 9.0], "kind": ["1", "2"]}))]
    kind = name.partition("-")[0]
    found = [outcome(kind, model), *model.history.values()]
    if kind == "svdp":
        found.append(model.partial_fit(three()[0][:5]).counts.sum())
    return found


def as_saved(rows, clustering):
    """The same rows, bit for bit as the model saw them.

    A labelled row is known by its exact value, and rows that are made anew differ in their last
    bits from one processor to another.
    """
    sample = clustering.references_0_sample_x
    saved = sample[torch.cdist(rows, sample).argmin(1)]
    close(saved, rows, 1e-12)
    return saved


def write_fixtures():
    models = {name: build().fit(*arguments(name)) for name, build in MODELS.items()}
    for family, prior in PRIORS.items():
        models[f"svdp-{family}"] = tb.SVDPMixture(prior=prior, refine=False).fit(three()[0])
    frame = pd.DataFrame({"a": three()[0][:, 0], "kind": three()[1].astype(str)})
    models["clustering-mixed"] = tb.Clustering(seed=0).fit(frame)
    models["clustering-cosine"] = tb.Clustering(metric="cosine", seed=0).fit(three()[0])
    for form in "tied", "spherical":
        models[f"svdp-{form}"] = tb.SVDPMixture(covariance=form, discount=0.2, seed=0).fit(
            three()[0]
        )
    models["svdp-stream"] = tb.SVDPMixture(seed=0).partial_fit(three()[0])
    folder, layer = FIXTURES / f"format_{FORMAT_VERSION}", DPMixtureLayer(2, window=64, seed=0)
    folder.mkdir(parents=True)
    for name, model in models.items():
        tb.save(model, folder / f"{name}.pt")
    layer(three()[0])
    torch.save(layer.state_dict(), folder / "layer.pt")
    expected = {name: results(name, model) for name, model in {**models, "layer": layer}.items()}
    torch.save(expected, folder / "expected.pt")
    write_format_4_kinds(folder / "kinds")
    write_format_5_kinds(folder / "later-kinds")


@pytest.mark.parametrize("version", VERSIONS)
def test_every_format_still_opens(version):
    folder = FIXTURES / f"format_{version}"
    expected = torch.load(folder / "expected.pt")
    assert version < FORMAT_VERSION or set(MODELS) < set(expected)
    for name, values in expected.items():
        if name == "layer":
            model = DPMixtureLayer(2, window=64)
            model.load_state_dict(torch.load(folder / "layer.pt"))
        else:
            model = tb.load(folder / f"{name}.pt")
            assert model.summary()
        found = results(name, model)
        if name == "layer":  # it goes on from its cells, or from its clusters if it kept rows
            close(found.pop(), values.pop(), 0.05)
        for one, value in zip(found, values, strict=True):
            close(one, value, 1e-7)


@pytest.mark.parametrize(
    ("version", "name"),
    [*((2, name) for name in KINDS), *((3, name) for name in {**KINDS, **LATER_KINDS})],
)
def test_every_kind_gives_the_answers_that_it_gave(version, name):
    folder = FIXTURES / f"format_{version}" / "kinds"
    code = {"likelihood": torch.distributions.Normal} if name == "nonconjugate" else {}
    model, expected = tb.load(folder / f"{name}.pt", **code), torch.load(folder / "expected.pt")
    assert model.summary()
    rows = {**KINDS, **LATER_KINDS}[name][1]()
    if name == "clustering-steered":
        rows = as_saved(rows, model)
    for found, value in zip(answers(model, rows), expected[name], strict=True):
        close(found, value, 1e-4 if name == "clustering-vectors" else 1e-7)  # float32 rows


@pytest.mark.parametrize("name", WIDE_LAYERS)
def test_a_wide_layer_of_format_3_answers_as_it_did_and_goes_on(name):
    folder, layer = FIXTURES / "format_3" / "kinds", wide_layer(name)
    layer.load_state_dict(torch.load(folder / f"{name}.pt"))
    expected = torch.load(folder / "expected.pt")[name]
    found = layer_answers(layer)
    for one, value in zip(found[:2], expected[:2], strict=True):
        close(one, value, 1e-7)
    assert found[2].isfinite().all()
    close(found[3].sum(), expected[3].sum(), 1e-7)


@pytest.mark.parametrize("name", [*FORMAT_4_KINDS, *WIDE_MODULES])
def test_the_kinds_of_format_4_give_the_answers_that_they_gave(name):
    folder = FIXTURES / "format_4" / "kinds"
    if name in WIDE_MODULES:
        module = WIDE_MODULES[name]()
        module.load_state_dict(torch.load(folder / f"{name}.pt"))
        found = module_answers(module)
    else:
        found = answers(tb.load(folder / f"{name}.pt"), FORMAT_4_KINDS[name][1]())
    expected = torch.load(folder / "expected.pt")[name]
    if name == "head":  # its statistics are whole, and its variances are now moderated
        cells = module.statistics_cells_mean - module.means[:, None]
        cells = (cells * module.statistics_cells_count.sqrt()[..., None]).flatten(0, 1)
        scatter = torch.load(folder / "head.pt")["statistics_scatter"]
        close(module.statistics_scatter + cells.T @ cells, scatter, 1e-7)
        close(found[0].sum(1), 1)
        found, expected = found[1:], expected[1:]
    for one, value in zip(found, expected, strict=True):
        close(one, value, 1e-7)


def test_the_kinds_of_format_5_give_the_answers_that_they_gave():
    folder = FIXTURES / "format_5" / "later-kinds"
    for name, (rows, value) in torch.load(folder / "expected.pt").items():
        close(tb.load(folder / f"{name}.pt")(rows), value, 1e-7)


def test_a_clustering_interrupted_under_format_2_is_finished(tmp_path):
    shutil.copy(FIXTURES / "format_2/kinds/interrupted-cluster.pt", tmp_path / "checkpoint.pt")
    assert main(["cluster", "--out", str(tmp_path), "--resume"]) == 0
    assert tb.load(tmp_path / "model.pt").n_clusters == 3


def test_unexpected_keys_are_reported_and_a_halved_state_loads_as_float64():
    x, model = three()[0], tb.Gaussian()
    state = tb.Gaussian().fit(x).state_dict()
    assert model.load_state_dict({**state, "junk": x}, strict=False).unexpected_keys == ["junk"]
    model.load_state_dict({k: v.half() if v.is_floating_point() else v for k, v in state.items()})
    assert model.loc.dtype == torch.float64
    assert model.log_prob(x).isfinite().all()


RUNS = FIXTURES / "format_1" / "interrupted"


@pytest.mark.parametrize("name", ["svdp", "student", "incomplete"])
def test_a_run_interrupted_under_format_1_ends_as_it_would_have(name, tmp_path):
    expected = torch.load(RUNS / "expected.pt")
    assert (
        "stopped" in tb.load(shutil.copy(RUNS / f"{name}.pt", tmp_path / "checkpoint.pt")).summary()
    )
    assert main(["fit", "--out", str(tmp_path), "--resume"]) == 0
    # The search's last round now adapts a fuller prior; the other algorithms are as they were.
    found = tb.load(tmp_path / "model.pt").log_prob(expected["rows"])
    close(found, expected[name], 0.01 if name == "svdp" else 1e-7)


@pytest.mark.parametrize("name", ["gibbs", "gibbs_dp"])
def test_a_chain_interrupted_under_format_1_opens_and_is_not_continued(name, tmp_path, capsys):
    checkpoint = shutil.copy(RUNS / f"{name}.pt", tmp_path / "checkpoint.pt")
    assert main(["fit", "--out", str(tmp_path), "--resume"]) == 2
    assert "fit the model again" in capsys.readouterr().err
    assert "stopped" in tb.load(checkpoint).summary()


def test_a_state_dict_and_a_lightning_checkpoint_of_format_1():
    expected, x, model = torch.load(RUNS / "expected.pt"), three()[0], tb.SVDPMixture()
    model.load_state_dict(torch.load(RUNS / "state_dict.pt"))
    close(model.log_prob(x[:5]), expected["state_dict"])
    module = FitModule(MODELS["gibbs_dp"]())
    trainer = pl.Trainer(max_epochs=-1, accelerator="cpu", logger=False, enable_checkpointing=False)
    with pytest.raises(ValueError, match="fit the model again"):
        trainer.fit(module, FitData(x), ckpt_path=RUNS / "lightning.ckpt")
    assert module.model.log_prob(x[:5]).isfinite().all()


@pytest.mark.parametrize("name", MODELS)
def test_a_round_trip(name, tmp_path):
    model = MODELS[name](**{"prior": PRIORS["gamma"]} if "gibbs" in name else {})
    tb.save(model, tmp_path / "unfitted.pt")
    tb.save(model.fit(*arguments(name)), tmp_path / "model.pt")
    loaded = tb.load(tmp_path / "model.pt")
    assert type(loaded) is type(model) and loaded.summary() == model.summary()
    assert same_state(loaded.state_dict(), model.state_dict())
    if name != "augmentation":
        again = tb.load(tmp_path / "unfitted.pt").fit(*arguments(name))
        assert same_state(again.state_dict(), model.state_dict())


def test_bad_files_are_refused_and_run_nothing(tmp_path):
    path, marker = tmp_path / "model.pt", tmp_path / "ran"

    class Code:
        def __reduce__(self):
            return os.mkdir, (str(marker),)

    tb.save(tb.Gaussian().fit(three()[0]), path)
    whole, newer = path.read_bytes(), torch.load(path)
    newer["torchbayes"]["format"] += 1
    for contents, message in [
        (whole[: len(whole) // 2], "truncated"),
        (whole.replace(b"Gaussian", b"Gaussiam"), "damaged"),
        (b"a,b\n1,2\n", "not a PyTorch file"),
        ({"weight": torch.ones(2)}, "no torchbayes model"),
        (newer, "Upgrade"),
        ({"torchbayes": Code()}, "could run code"),
    ]:
        path.write_bytes(contents) if isinstance(contents, bytes) else torch.save(contents, path)
        with pytest.raises(ValueError, match=message):
            tb.load(path)
    assert not marker.exists()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(contents, file):
        file.write(b"half")
        raise OSError("No space left on device")

    (tmp_path / "model.pt").write_text("old")
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError):
        tb.save(tb.Gaussian(), tmp_path / "model.pt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


if __name__ == "__main__":
    write_fixtures()
