import ast
import graphlib
import subprocess
import sys

from support import ROOT

import torchbayes as tb
from torchbayes.core.records import Record
from torchbayes.families import Family


def test_no_two_modules_import_each_other():
    """Typing-only imports and those inside functions count too."""
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "torchbayes").rglob("[a-z]*.py")
    }
    graph = {
        name: {
            target
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for target in [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
            if target in modules
        }
        for name, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def sources():
    return {
        str(path.relative_to(ROOT / "torchbayes").as_posix()): ast.parse(path.read_text("utf-8"))
        for path in (ROOT / "torchbayes").rglob("*.py")
    }


def test_the_general_algorithms_name_no_family():
    families = {
        name
        for name, kind in Record.registry.items()
        if issubclass(kind, Family) and kind is not Family
    }
    for name, tree in sources().items():
        if name.startswith(
            (
                "inference/variational/",
                "inference/mcmc/",
                "inference/sva",
                "inference/neal",
                "backend/ops/",
            )
        ):
            named = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
            assert not named & {*families, "LatentPrecisions"}, name


def test_any_stands_only_in_the_aliases_for_what_users_hand_over():
    for name, tree in sources().items():
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        assert name == "core/aliases.py" or "Any" not in names, name


def test_no_function_takes_more_than_twelve_arguments():
    for name, tree in sources().items():
        for node in ast.walk(tree):
            # Triton compiles anew for the values of numbers in a tuple, so its kernels take none.
            if isinstance(node, ast.FunctionDef) and not any(
                ast.unparse(decorator).startswith("triton.jit") for decorator in node.decorator_list
            ):
                arguments = [*node.args.posonlyargs, *node.args.args, *node.args.kwonlyargs]
                assert sum(one.arg != "self" for one in arguments) <= 12, (name, node.name)


def test_figures_use_no_private_member():
    for path in (ROOT / "torchbayes" / "plots").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_")), path


def test_heavy_imports_wait_until_they_are_needed():
    code = """
import sys, torchbayes as tb
from torchbayes.cli import main
main(["fit", "--help"])
assert "torch" not in sys.modules
[getattr(tb, name) for name in [*tb.__all__, "nn", "plots"]]
assert not {"pytorch_lightning", "numba", "pandas", "matplotlib", "scipy"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--columns" in done.stdout


def test_every_public_name_is_documented():
    page, reference = ((ROOT / "docs" / name).read_text() for name in ("api.md", "reference.md"))
    for module in tb, tb.nn, tb.lightning, tb.plots, tb.families, tb.diagnostics, tb.sklearn:
        for name in module.__all__:
            assert getattr(module, name).__doc__ and name in page and f".{name}\n" in reference, (
                name
            )
