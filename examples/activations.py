"""Fit a mixture to a language model's activations, and print each component's typical tokens.

It needs ``pip install transformers``, and downloads distilgpt2. The text is the docstrings of
Python's standard library.
"""

import argparse
import ast
import collections
import sysconfig
from collections.abc import Iterator
from pathlib import Path

import torch

import torchbayes as tb

MODEL = "distilbert/distilgpt2"
#: The block whose output is taken, of six.
LAYER = 3
#: Tokens that the model reads at a time, and the most that one module gives.
CONTEXT = 128
MODULE_CHARACTERS = 3000


def docstrings() -> Iterator[str]:
    """The docstrings of each module, as one text."""
    documented = ast.Module | ast.ClassDef | ast.FunctionDef
    for path in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")):
        nodes = ast.walk(ast.parse(path.read_bytes()))
        texts = [ast.get_docstring(node) or "" for node in nodes if isinstance(node, documented)]
        yield " ".join(" ".join(texts).split())[:MODULE_CHARACTERS]


def activations(count: int) -> tuple[torch.Tensor, list[str]]:
    """So many rows of 768 features, and the token of each."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    network = AutoModel.from_pretrained(MODEL, n_layer=LAYER + 1).eval()
    numbers = [number for text in docstrings() for number in tokenizer(text)["input_ids"]]
    contexts = torch.tensor(numbers[: len(numbers) // CONTEXT * CONTEXT]).view(-1, CONTEXT)
    contexts = contexts[: -(-count // CONTEXT)]
    with torch.no_grad():
        states = [
            network(batch, output_hidden_states=True).hidden_states[LAYER]
            for batch in contexts.split(16)
        ]
    tokens = [tokenizer.decode(number) for number in contexts.flatten()[:count]]
    return torch.cat(states).flatten(0, 1)[:count], tokens


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tokens", type=int, default=20_000)
    x, tokens = activations(parser.parse_args().tokens)
    model = tb.SVDPMixture(max_clusters=1000, seed=0).fit(x)

    members = collections.defaultdict(collections.Counter)
    for token, label in zip(tokens, model.predict(x).tolist(), strict=True):
        members[label][token] += 1
    print(f"{int(model.n_clusters)} components in {len(x):,} activations of {x.shape[1]} features")
    for label, counter in sorted(members.items()):
        typical = " ".join(repr(token) for token, _ in counter.most_common(6))
        print(f"{label:4} {counter.total():6,} rows: {typical}")


if __name__ == "__main__":
    main()
