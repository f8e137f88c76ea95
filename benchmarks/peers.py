"""EM in other libraries, from given means: each function fits and returns a labelling function."""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Labeller = Callable[[Tensor], Any]


def with_sklearn(x: Tensor, means: Tensor, covariance: str, iterations: int) -> Labeller:
    from sklearn.mixture import GaussianMixture

    model = GaussianMixture(
        len(means),
        covariance_type=covariance,
        max_iter=iterations,
        tol=0,
        init_params="random_from_data",
        means_init=means.numpy(),
        precisions_init=_units(means, covariance).numpy(),
        weights_init=[1 / len(means)] * len(means),
    ).fit(x.numpy())
    return lambda rows: model.predict(rows.numpy())


def with_pomegranate(x: Tensor, means: Tensor, covariance: str, iterations: int) -> Labeller:
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    parts = [
        Normal(mean.clone(), unit.clone(), covariance_type=covariance)
        for mean, unit in zip(means, _units(means, covariance), strict=True)
    ]
    model = GeneralMixtureModel(parts, check_data=False)
    for _ in range(iterations):  # its own fit stops early whatever the tolerance
        model.summarize(x)
        model.from_summaries()
    return model.predict


def with_torchgmm(x: Tensor, means: Tensor, covariance: str, iterations: int) -> Labeller:
    from torchgmm.bayes import GaussianMixture as TorchGaussianMixture

    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "devices": 1}
    model = TorchGaussianMixture(
        len(means),
        covariance_type=covariance,
        init_means=means.clone(),
        convergence_tolerance=0,
        trainer_params={"max_epochs": iterations, "accelerator": x.device.type, **quiet},
    )
    with contextlib.redirect_stdout(io.StringIO()):
        return model.fit(x).predict


def with_tgmm(x: Tensor, means: Tensor, covariance: str, iterations: int) -> Labeller:
    import tgmm

    model = tgmm.GaussianMixture(
        len(means),
        covariance_type=covariance,
        max_iter=iterations,
        tol=1e-300,
        init_means=means.clone(),
        init_covariances=_units(means, covariance).clone(),
        device="cpu",
    )
    return model.fit(x).predict


def _units(means: Tensor, covariance: str) -> Tensor:
    ones = torch.ones_like(means)
    return ones if covariance == "diag" else torch.diag_embed(ones)


PEERS = {
    "scikit-learn": with_sklearn,
    "pomegranate": with_pomegranate,
    "torchgmm": with_torchgmm,
    "tgmm": with_tgmm,
}
