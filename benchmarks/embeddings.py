"""Real embeddings from pretrained models, beside EVoC and k-means given the true K."""

import importlib
import inspect
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from evoc import EVoC
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor
from transformers import AutoModel, AutoTokenizer

import torchbayes as tb
from benchmarks.harness import ari, table

#: Each docstring's class is the module that it comes from.
MODULES = (
    "scipy.signal scipy.stats scipy.special scipy.linalg matplotlib.pyplot networkx os torch.nn"
)


def resnet_digits() -> tuple[np.ndarray, np.ndarray]:
    """The 512 pooled features of ResNet-18 for scikit-learn's digits."""
    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))

    def unit(x: Tensor, conv: str, norm: str, stride: int) -> Tensor:
        kernel = weights[f"{conv}.weight"]
        names = "running_mean", "running_var", "weight", "bias"
        x = F.conv2d(x, kernel, stride=stride, padding=kernel.shape[-1] // 2)
        return F.batch_norm(x, *(weights[f"{norm}.{name}"] for name in names))

    def features(x: Tensor) -> Tensor:
        x = F.interpolate(x[:, None] / 4 - 2, 112, mode="bicubic").expand(-1, 3, -1, -1)
        x = F.max_pool2d(unit(x, "conv1", "bn1", 2).relu(), 3, 2, 1)
        for block in (f"layer{stage}.{part}." for stage in range(1, 5) for part in range(2)):
            stride = 2 if f"{block}downsample.0.weight" in weights else 1
            inner = unit(x, block + "conv1", block + "bn1", stride).relu()
            x = unit(x, block + "downsample.0", block + "downsample.1", 2) if stride > 1 else x
            x = (x + unit(inner, block + "conv2", block + "bn2", 1)).relu()
        return x.mean((2, 3))

    digits = load_digits()
    images = torch.tensor(digits.images).float()
    return torch.cat([features(part) for part in images.split(64)]).numpy(), digits.target


def minilm_docstrings() -> tuple[np.ndarray, np.ndarray]:
    """The 384 mean-pooled features of MiniLM for the docstrings of eight modules."""
    texts = {}
    for label, name in enumerate(MODULES.split()):
        for key, member in inspect.getmembers(importlib.import_module(name), callable):
            if not key.startswith("_") and len(text := inspect.getdoc(member) or "") > 80:
                texts[text] = label
    name = "sentence-transformers/all-MiniLM-L6-v2"
    tokenizer, model, parts = (
        AutoTokenizer.from_pretrained(name),
        AutoModel.from_pretrained(name),
        [],
    )
    for start in range(0, len(texts), 64):
        options = dict(padding=True, truncation=True, max_length=96, return_tensors="pt")
        batch = tokenizer(list(texts)[start : start + 64], **options)
        with torch.no_grad():
            parts.append((model(**batch)[0] * batch["attention_mask"][..., None]).sum(1))
    return F.normalize(torch.cat(parts)).numpy(), np.array(list(texts.values()))


def ours(x: np.ndarray, count: int | None = None) -> Tensor:
    return tb.Clustering(n_clusters=count, seed=0).fit(x).predict(x)


def run(device: torch.device) -> None:
    methods: dict[str, Any] = {
        "Clustering": lambda x, k: ours(x),
        "EVoC": lambda x, k: EVoC(random_state=0).fit_predict(x),
        "Clustering, given K": ours,
        "k-means, given K": lambda x, k: KMeans(k, n_init=10, random_state=0).fit_predict(x),
    }
    sets = {"ResNet-18 on digits": resnet_digits(), "MiniLM on docstrings": minilm_docstrings()}
    rows = [
        [name, *(ari(y, method(x, int(y.max()) + 1)) for x, y in sets.values())]
        for name, method in methods.items()
    ]
    rows.append(["AUROC for a class left out", *(left_out(x, y) for x, y in sets.values())])
    table("Real embeddings, on the CPU: ARI", ["method", *sets], rows)


def left_out(x: np.ndarray, y: np.ndarray) -> float:
    """The mean over the classes, each left out of a fit to half of the rows."""
    areas = []
    for k in range(y.max() + 1):
        model = tb.Clustering(seed=0).fit(x[::2][y[::2] != k])
        areas.append(roc_auc_score(y[1::2] == k, model.outlier_probability(x[1::2].astype("f8"))))
    return float(np.mean(areas))
