"""Clusters sentences by their embeddings, and prints each cluster's most typical ones.

It needs `pip install transformers`, and downloads a small model. Without a file, the sentences are
the first lines of the docstrings in a few modules of Python's own library.
"""

import argparse
import importlib
import inspect
from pathlib import Path

import torch
from transformers import AutoModel, AutoTokenizer

import torchbayes as tb

MODULES = "math os socket statistics operator logging tarfile"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", type=Path, help="a sentence on each line")
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
options = parser.parse_args()

if options.file:
    lines = options.file.read_text(encoding="utf-8").splitlines()
else:
    modules = map(importlib.import_module, MODULES.split())
    members = [item for module in modules for _, item in inspect.getmembers(module, callable)]
    lines = [(inspect.getdoc(item) or "").partition("\n")[0] for item in members]
sentences = sorted({line for line in lines if len(line) > 20})

tokenizer, encoder = (
    AutoTokenizer.from_pretrained(options.model),
    AutoModel.from_pretrained(options.model),
)
parts = []
for start in range(0, len(sentences), 64):
    batch = tokenizer(
        sentences[start : start + 64], padding=True, truncation=True, return_tensors="pt"
    )
    with torch.no_grad():
        parts.append((encoder(**batch)[0] * batch["attention_mask"][..., None]).sum(1))
x = torch.cat(parts)

model = tb.Clustering(seed=0).fit(x)
labels, order = model.predict(x), model.log_prob(x).argsort(descending=True)
print(f"{len(sentences)} sentences in {int(model.n_clusters)} clusters")
for cluster in range(int(model.n_clusters)):
    print(f"cluster {cluster}, {int((labels == cluster).sum())} sentences")
    for row in order[labels[order] == cluster][:3]:
        print("   ", sentences[row])
