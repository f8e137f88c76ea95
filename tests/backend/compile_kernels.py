"""Compiles the Triton kernels for a chip, with no GPU, and prints what each one needs as JSON.

Usage: compile_kernels.py CAPABILITY STRIDE, which takes one in STRIDE of the variants.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchbayes.backend.triton import first_use, launch, packing, variants

CPU = torch.device("cpu")


class AbsentChip:
    """A driver that says which chip to compile for, so that launches take their usual path."""

    def __init__(self, capability):
        self.capability = capability

    def get_current_target(self):
        return GPUTarget("cuda", self.capability, 32)

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0


def needs(compiled, capability):
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "kernel.ptx")
        source.write_text(compiled.asm["ptx"])
        chip = f"sm_{capability}{'a' * (capability >= 90)}"
        command = [triton.knobs.nvidia.ptxas.path, "-v", f"-arch={chip}", source, "-o", "/dev/null"]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {
        "kernel": compiled.name,
        "registers": int(re.search(r"Used (\d+) registers", report)[1]),
        "spilled": sum(map(int, re.findall(r"(\d+) bytes spill", report))),
        "shared": compiled.metadata.shared,
        "inexact": bool(re.search(r"\.tf32|\batom\.|\bred\.global", compiled.asm["ptx"])),
    }


def main(capability, stride):
    triton.runtime.driver.set_active(AbsentChip(capability))
    seen = set()

    def compile_only(kernel, programs, *arguments, **fixed):
        options = packing.options(arguments[0].dtype)
        compiled = kernel.warmup(*arguments, grid=(programs,), **options | fixed)
        if compiled.hash not in seen:
            seen.add(compiled.hash)
            print(json.dumps({"variant": str(variant), **needs(compiled, capability)}), flush=True)

    packing.start = compile_only
    for variant in variants.VARIANTS[capability % stride :: stride]:
        first_use._faults[variant, CPU] = None
        for arguments in variants.calls(variant, variants.SMALL, CPU, 0):
            with torch.no_grad():
                getattr(launch, variant.operation)(*arguments)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
