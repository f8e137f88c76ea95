"""A frozen module gives its model's answers in any precision, or says that it cannot."""

import pytest
import torch
from support import close, three

import torchbayes as tb

ROWS = three(dim=4)[0].float()


def trained_layer():
    layer = tb.nn.DPMixtureLayer(4, max_clusters=6, seed=0)
    layer(ROWS)
    return layer.eval()


MODELS = {
    "clustering": lambda: tb.Clustering(seed=0, resamples=0).fit(ROWS),
    "mixture": lambda: tb.SVDPMixture(seed=0).fit(ROWS),
    "layer": trained_layer,
}


@pytest.mark.parametrize("name", MODELS)
def test_one_column_is_not_spread_over_all(name):
    with pytest.raises(ValueError, match="4"):
        MODELS[name]().freeze()(ROWS[:, :1])


@pytest.mark.parametrize("name", MODELS)
def test_float16_gives_the_same_clusters(name):
    model = MODELS[name]()
    probabilities = model.freeze(torch.float16)(ROWS.half())[1]
    assert torch.equal(probabilities.argmax(-1), model.predict_log_proba(ROWS).argmax(-1))


def test_autocast_does_not_blur_a_thin_cluster():
    thin = torch.cat([ROWS[:, :3], ROWS[:, :1] + ROWS[:, 3:].roll(1) / 100], 1)
    frozen = tb.SVDPMixture(seed=0).fit(thin).freeze()
    with torch.autocast("cpu", torch.bfloat16):
        under_autocast = frozen(thin)[0]
    close(under_autocast, frozen(thin)[0], 1e-5)


def test_float64_rows_far_from_the_origin_keep_their_clusters():
    timestamps = ROWS.double() + 1.7e9
    model = tb.Clustering(seed=0, resamples=0).fit(timestamps)
    assert torch.equal(model.freeze()(timestamps)[1].argmax(-1), model.predict(timestamps))


def test_an_export_for_any_number_of_rows_takes_one():
    layer = trained_layer()
    program = torch.export.export(layer, (ROWS,), dynamic_shapes=[{0: torch.export.Dim.AUTO}])
    torch.testing.assert_close(program.module()(ROWS[:1]), layer(ROWS[:1]))
