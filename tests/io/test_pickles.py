"""Whole objects that earlier releases pickled, each with its rows and its answers."""

import importlib
import pickle
import subprocess
import sys

import pytest
import torch
from support import ROOT, close, three

import torchbayes as tb
from torchbayes.compat import moved
from torchbayes.compat.formats import FORMAT_VERSION

# scikit-learn warns of any estimator that another of its own versions pickled.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def path_of(version, name):
    return ROOT / "tests" / "fixtures" / f"format_{version}" / "pickles" / f"{name}.pt"


def unpickled(version, name):
    return torch.load(path_of(version, name), weights_only=False)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (1, "svdp"),
        (1, "gibbs_dp"),
        (2, "estimator"),
        (3, "svdp"),
        (3, "student_dp"),
        (3, "estimator"),
        (4, "gibbs_dp"),
        (4, "stream"),
        (4, "clustering"),
    ],
)
def test_a_pickled_model_answers_as_it_did_and_fits_again(version, name):
    model, rows, expected = unpickled(version, name)
    close(torch.as_tensor(model.predict_proba(rows.numpy())), expected, 1e-7)
    assert model.fit(rows.numpy()).predict_proba(rows.numpy()).shape == expected.shape


def test_an_old_chain_keeps_its_draws_and_is_not_continued():
    model, rows, _ = unpickled(1, "gibbs_dp")
    with pytest.raises(ValueError, match="fit the model again"):
        model.extend(rows, draws=3)
    assert model.trace["log_joint"].shape == (2, 4)


def test_a_pickled_chain_of_format_4_goes_on():
    model, rows, _ = unpickled(4, "gibbs_dp")
    before = model.trace["log_joint"]
    after = model.extend(rows, draws=3).trace["log_joint"]
    assert after.shape == (2, 7) and torch.equal(after[:, :4], before)


def test_a_class_that_left_a_module_which_is_still_there():
    model, rows, expected = unpickled(1, "gaussian")
    close(model.log_prob(rows), expected, 1e-7)


@pytest.mark.parametrize("version", [1, 4])
def test_a_pickled_layer_answers_as_it_did_and_trains_on(version):
    layer, rows, expected = unpickled(version, "layer")
    close(torch.column_stack(layer(rows)), expected, 1e-7)
    assert (layer.alpha, layer.covariance) == (0.5, "full")
    built = tb.nn.DPMixtureLayer(2, max_clusters=4, window=32, alpha=0.5, decay=0.99)
    built.load_state_dict(layer.state_dict())
    close(layer.train()(rows)[0], built(rows)[0])


@pytest.mark.parametrize(("version", "name"), [(3, "frozen"), (3, "frozen_merged"), (4, "frozen")])
def test_a_pickled_frozen_module_answers_as_it_did(version, name):
    module, rows, expected = unpickled(version, name)
    close(torch.column_stack(module(rows)), expected, 1e-7)
    assert module.float()(rows.float())[1].dtype == torch.float32
    with pytest.raises(ValueError, match="2 features"):
        module(rows[:, :1])


def test_a_frozen_module_takes_the_state_dict_of_an_old_one():
    old, rows, _ = unpickled(3, "frozen_merged")
    new = tb.Clustering(seed=0).fit(rows).merge(0, 1).freeze()
    assert set(new.state_dict()) > set(old.state_dict())
    known = {name: new.state_dict()[name] for name in old.state_dict()}
    assert not new.load_state_dict(known).missing_keys
    with pytest.raises(ValueError, match="freeze the model again"):
        old.novelty(rows)


def test_a_pickled_differentiable_fit_answers_as_it_did():
    fit, rows, expected = unpickled(3, "mixture_fit")
    close(fit.predict_proba(rows), expected, 1e-7)
    assert fit.covariances.shape == (*fit.means.shape, fit.means.shape[-1])


def test_a_moved_class_is_found_before_the_package_is_imported():
    code = "import sys, torch; print(type(torch.load(sys.argv[1], weights_only=False)[0]).__name__)"
    command = [sys.executable, "-c", code, path_of(3, "frozen_merged")]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.strip() == "FrozenClustering", done.stderr


def test_the_homes_of_moved_classes_exist():
    for former, home in moved.HOMES.items():
        assert importlib.import_module(f"torchbayes.{home}").__file__
        assert "__getattr__" in vars(importlib.import_module(f"torchbayes.{former}"))


def test_a_pickle_of_a_later_format_is_refused(monkeypatch):
    model = tb.Gaussian().fit(three()[0])
    with monkeypatch.context() as later:
        later.setattr("torchbayes.engine.stateful.FORMAT_VERSION", FORMAT_VERSION + 1)
        pickled = pickle.dumps(model)
    with pytest.raises(ValueError, match="Upgrade torchbayes"):
        pickle.loads(pickled)
