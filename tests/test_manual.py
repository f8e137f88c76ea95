"""The examples, and every block of Python in the README and the docs."""

import doctest
import re
import runpy
import sys

import matplotlib
import pytest
import torch
from sklearn.base import BaseEstimator
from support import ROOT, cases

import torchbayes as tb
import torchbayes.lightning
import torchbayes.sklearn
from torchbayes.cli import main

matplotlib.use("agg")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    "augmentation": ("--draws 60", r"mean 0\.62\d\d[\s\S]*improper"),
    "autoencoder": ("--seeds 1", r"own clusters: ARI 0\.(6[5-9]|[7-9])"),
    "codebook": ("--epochs 10", r"learned: \d\d+ codes, (9\d|100)% in use.*\n.*\nfixed: 128"),
    "concentration": ("--draws 10", r"0\.01: most probably 3 "),
    "defects": ("", r"[0-3]\.\d% of the good patches.*\n.* 0\.9[7-9]"),
    "number_of_components": ("--draws 200", r"two features, prior on K: .* = (0\.9|1\.00)"),
    "activations": ("--tokens 3000", r"\d+ components"),
    "last_layer": ("--seeds 1", r"squared error: .* (\S+)\nFriedman, evidence: .* (\S+)"),
    "vae": ("--seeds 4", r"gradients: log likelihood (\S+), ARI (\S+),.*\n.* (\S+), ARI (\S+),"),
    "out_of_distribution": ("--steps 100", r"log density: 0\.[89]"),
    "power_law": ("--draws 100", r"0\.0: .* alpha 1\d\..*\n.*0\.5: .* alpha [0-3]\."),
    "sentences": ("", r"\d\d\d sentences in ([3-9]|\d\d) clusters"),
    "recording": ("", r"StickyHMM: [2-9] states"),
    "shapes": ("", "rings: 2 clusters\nmoons: 2 clusters\nspirals: 2 clusters"),
    "outliers": ("", r"StudentT: location -?0\.[0-3].*\nGaussian: location 2\."),
}


SCRIPTS = cases(sorted(ROOT.glob("examples/*.py")), costly=[ROOT / "examples/vae.py"])


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch, capsys):
    if script.stem in ("sentences", "activations", "defects"):
        pytest.importorskip("transformers")
    words, printed = EXAMPLES[script.stem]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, *words.split()])
    runpy.run_path(str(script), run_name="__main__")
    match = re.search(printed, capsys.readouterr().out)
    assert match
    if script.stem == "last_layer":
        assert float(match[2]) > float(match[1])
    if script.stem == "vae":  # the layer is as good as a mixture that is told K
        told_likelihood, told_ari, likelihood, ari = map(float, match.groups())
        assert likelihood >= told_likelihood and ari >= told_ari


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path, monkeypatch):
    """A page's blocks run in order. A line `expression  # -> value` must have that value."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        checked = re.sub(r"(?m)^(\S.*)  # -> (.*)$", r"assert (\1) == (\2)", block)
        exec(compile(checked, page.name, "exec"), names)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_tutorials_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/tables.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], {})
    assert main(re.search(r"```sh\ntorchbayes (.*)", text)[1].split()) == 0
    assert re.search(r"3 clusters[\s\S]*ARI[^\n]* 0\.9", capsys.readouterr().out)
    assert "3 clusters in penguins.csv" in (tmp_path / "runs/penguins/report.html").read_text(
        "utf-8"
    )


def public_objects():
    modules = tb, tb.nn, tb.lightning, tb.diagnostics, tb.sklearn
    return {name: getattr(module, name) for module in modules for name in module.__all__}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [n for n, one in public_objects().items() if ">>>" in one.__doc__])
def test_the_example_in_a_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(public_objects()[name].__doc__, {}, name, "", 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_every_model_and_prior_has_an_example():
    kinds = torch.nn.Module, tb.families.Family, BaseEstimator
    for name, one in public_objects().items():
        if isinstance(one, type) and issubclass(one, kinds):
            assert ">>>" in one.__doc__, name
