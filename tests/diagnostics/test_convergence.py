import arviz
import numpy as np
import pytest
import torch
from scipy import signal, stats
from support import MIXTURES, close, three

import torchbayes as tb
from torchbayes import diagnostics


@pytest.mark.parametrize("shape", [(4, 500), (3, 101), (2, 12)])
@pytest.mark.parametrize("memory", [-0.6, 0.0, 0.95])
@pytest.mark.parametrize("change", [np.asarray, np.round, lambda x: x + np.arange(len(x))[:, None]])
def test_agreement_with_arviz(shape, memory, change):
    x = change(signal.lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(3, shape)))
    close(diagnostics.rhat(x), arviz.rhat(x))
    close(diagnostics.ess_bulk(x), arviz.ess(x, method="bulk"))
    close(diagnostics.ess_tail(x), arviz.ess(x, method="tail", prob=(0.05, 0.95)))


def test_export_to_arviz():
    model = MIXTURES["gibbs"]().fit(three()[0])
    close(arviz.rhat(model.to_arviz())["means"].values, model.diagnostics()["means"]["rhat"])


def test_rubins_rules():
    pooled = tb.pool([1.0, 2.0, 3.0], [0.5, 1.0, 1.5])
    close(torch.stack(pooled[:3]), [2, 7 / 3, 2 * (7 / 4) ** 2])
    close(pooled.high, 2 + stats.t.ppf(0.975, 6.125) * (7 / 3) ** 0.5)
    with pytest.raises(ValueError, match="m >= 2"):
        tb.pool([1.0], [1.0])
