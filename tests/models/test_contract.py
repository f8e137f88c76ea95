"""What every model promises about input, state, randomness and options."""

import copy
import gc
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from support import (
    DENSITIES,
    MODELS,
    PRIORS,
    arguments,
    close,
    fitted,
    outcome,
    same_state,
    three,
    unwarned,
)

import torchbayes as tb
from benchmarks.samples import blobs

every_model = pytest.mark.parametrize("name", MODELS)


@every_model
def test_a_second_fit_keeps_nothing_and_touches_nothing(name):
    given, before = arguments(name, seed=1), torch.get_rng_state()
    used = fitted(name).fit(*given)
    assert same_state(used.state_dict(), MODELS[name]().fit(*given).state_dict())
    assert torch.equal(torch.get_rng_state(), before)
    assert all(map(torch.equal, given, arguments(name, seed=1)))
    assert used.summary().startswith(type(used).__name__)
    assert used.plot(*given).axes


@every_model
def test_a_fit_frees_its_tensors_without_the_garbage_collector(name):
    fitted(name)  # compiling leaves cycles of its own
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        MODELS[name]().fit(*arguments(name))
        gc.collect()
        assert sum(type(found) is torch.Tensor for found in gc.garbage) == 0
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


@every_model
def test_state_travels(name):
    model = fitted(name)
    expected, fresh = outcome(name, model), MODELS[name]()
    torch.nn.Sequential(fresh).load_state_dict(torch.nn.Sequential(model).state_dict())
    for twin in fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model.half():
        assert torch.equal(outcome(name, twin), expected)


@pytest.mark.parametrize("name", ["gibbs", "gibbs_dp", "incomplete", "linkage", "augmentation"])
def test_no_seed_follows_the_global_generator(name):
    def result(seed):
        torch.manual_seed(seed)
        return outcome(name, MODELS[name](seed=None, warmup=0, draws=2).fit(*arguments(name)))

    assert torch.equal(result(1), result(1))
    assert not torch.equal(result(1), result(2))


def test_every_kind_of_input():
    x = (10 * three()[0]).round()
    expected = tb.Gaussian().fit(x).covariance
    frame, array = pd.DataFrame(x.numpy(), columns=["a", "b"]), x.numpy()
    for form in x.int(), x.tolist(), array[::-1], np.asfortranarray(array), frame.astype("Int64"):
        close(tb.Gaussian().fit(form).covariance, expected)
    assert tb.Gaussian().fit(x[:, 0]).covariance.shape == (1, 1)


@pytest.mark.parametrize("name", DENSITIES)
def test_a_data_frame_is_matched_by_name(name):
    frame = pd.DataFrame(three()[0].numpy(), columns=["a", "b"])
    model = DENSITIES[name]().fit(frame)
    close(model(frame.assign(note="x")[["note", "b", "a"]]), model(frame.to_numpy()))
    with pytest.raises(ValueError, match="'b'"):
        model(frame.rename(columns={"b": "c"}))


OTHER = dict(
    alpha=30.0,
    birth_threshold=0.01,
    chains=3,
    covariance="diag",
    decay=0.99,
    df=2.5,
    discount=0.5,
    draws=3,
    epsilon=0.05,
    max_clusters=1,
    mean=1.0,
    method="polya",
    extra_components=torch.distributions.Poisson(20.0),
    gamma=0.1,
    minibatch=16,
    n_components=2,
    rank=1,
    prior=PRIORS["wishart"],
    refine=False,
    row_means=True,
    seed=5,
    split_merge=False,
    thin=2,
    warmup=1,
)


@pytest.mark.parametrize(
    "name", [n for n in MODELS if n not in ("gaussian", "augmentation", "clustering")]
)
def test_every_option_has_an_effect_and_is_checked(name):
    given = arguments(name) if name in ("linkage", "regression") else (blobs(80, 2, 4, 0, 2.5)[0],)
    if name in ("svdp", "student_dp"):  # on fewer clusters, most seeds propose the same moves
        given = (blobs(300, 2, 6, 0, 1.5)[0] if name == "svdp" else blobs(300, 3, 6, 0, 2.0)[0],)
    base = dict(warmup=0, draws=4) if "warmup" in inspect.signature(MODELS[name]).parameters else {}
    base |= {"method": "dirichlet"} if name == "linkage" else {}

    def state(given=given, **options):
        """What a user sees, and not the buffers, in which an option may merely be stored."""
        with unwarned():
            model = MODELS[name](**base | options).fit(*given)
        seen = {**model.history, **getattr(model, "trace", {})}
        return seen | ({"density": model.log_prob(*given)} if name != "linkage" else {})

    def differ(first, second):
        return first.keys() != second.keys() or any(
            value.shape != second[key].shape or not torch.allclose(value, second[key], 1e-10, 0)
            for key, value in first.items()
        )

    plain = state()
    for option in inspect.signature(MODELS[name]).parameters:
        value = "beta" if (name, option) == ("linkage", "method") else OTHER[option]
        if option in ("birth_threshold", "minibatch"):  # these belong to the single pass
            one_pass = dict(given=(blobs(300, 2, 6, 0, 4.0)[0],), refine=False)
            assert differ(state(**one_pass, **{option: value}), state(**one_pass)), option
        else:
            assert differ(state(**{option: value}), plain), option
        with pytest.raises((ValueError, TypeError), match=option):
            MODELS[name](**{option: "wrong"})


def test_fixed_values_stay_fixed():
    x, prior = three()[0], PRIORS["wishart"]
    assert (MODELS["gibbs_dp"](alpha=0.3).fit(x).trace["alpha"] == 0.3).all()
    assert (MODELS["student_mixture"](df=7.3).fit(x).df == 7.3).all()
    for name, key in ("svdp", "prior_scale"), ("gibbs", "sampling_chain_prior_scale"):
        assert (MODELS[name](prior=prior).fit(x).state_dict()[key] == prior.scale).all()
