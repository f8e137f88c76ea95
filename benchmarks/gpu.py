"""Checks every Triton kernel on a GPU, and times it: ``python -m benchmarks.gpu``.

With ``TRITON_INTERPRET=1`` it runs on the CPU at tiny sizes, where its times mean nothing.
"""

import functools
import importlib.util
import sys
import time
import warnings

import torch

import torchbayes as tb
from benchmarks.harness import per_iteration, table, timed
from benchmarks.peers import PEERS
from benchmarks.samples import blobs
from torchbayes.backend.triton import first_use, launch, variants
from torchbayes.backend.triton.forms import Form
from torchbayes.backend.triton.variants import ROW_BY_ROW, VARIANTS, Shape, Variant
from torchbayes.core.devices import is_switched_on

PASS = Variant("local_assign", Form.FULL, torch.float32)
USUAL = Shape(1, 200_000, 32, 16)
#: A layer's batch, and the operations that its step takes.
TRAINING_BATCH = Shape(1, 256, 33, 768)
TRAINING = [
    Variant(operation, Form.LOW_RANK, torch.float64)
    for operation in ("all_scores", "score_gradients")
]
#: For the sweeps, whose tensor forms take a step for each row.
MANY_CHAINS = Shape(1000, 100, 4, 8)
PASSES = {
    "one large set": (PASS, Shape(1, 2_000_000, 32, 16)),
    "4,000 small sets": (PASS, Shape(4000, 200, 5, 8)),
    "1,024 components": (PASS, Shape(1, 100_000, 1024, 16)),
    "64 features": (PASS, Shape(1, 100_000, 32, 64)),
    "4,096 features, diagonal": (PASS._replace(form=Form.DIAGONAL), Shape(1, 20_000, 32, 4096)),
}
AGREES = "agrees"
TINY = Shape(1, 40, 2, 3)


def rates(device: torch.device, is_tiny: bool) -> tuple[float, dict[torch.dtype, float]]:
    """The bytes a second of a copy, and the operations a second of a matrix product."""
    source = torch.zeros(2**10 if is_tiny else 2**27, device=device)
    bandwidth = 2 * source.nbytes / timed(source.clone, repeats=5)[0]
    side = 32 if is_tiny else 4096
    products = {}
    for dtype in torch.float32, torch.float64:
        matrix = torch.randn(side, side, device=device, dtype=dtype)
        products[dtype] = 2 * side**3 / timed(torch.mm, matrix, matrix, repeats=3)[0]
    return bandwidth, products


def both_times(variant: Variant, shape: Shape, device: torch.device, repeats: int) -> list[float]:
    """Milliseconds on the kernel and on tensors."""
    arguments = next(variants.calls(variant, shape, device, 0))
    fused = timed(getattr(launch, variant.operation), *arguments, repeats=repeats)[0]
    with tb.use_backend("tensor"):
        plain = timed(variants.tensor_form(variant), *arguments, repeats=repeats)[0]
    return [1e3 * fused, 1e3 * plain, plain / fused]


def verdict(variant: Variant, shape: Shape, device: torch.device) -> str:
    """Of the call that is timed, at the size at which it is timed."""
    launcher = getattr(launch, variant.operation)
    if fault := first_use.fault(variant, device, launcher):
        return fault
    error = variants.largest_error(variant, launcher, shape, device, 0, n_calls=1)
    if not error <= variants.tolerance(variant):
        return f"differs by {error:.1e}"
    arguments = next(variants.calls(variant, shape, device, 0))
    return AGREES if variants.repeats_exactly(launcher, arguments) else "two runs differ"


def check_variants(
    device: torch.device, shape: Shape, repeats: int, chosen: list[Variant] | None = None
) -> bool:
    """The ``chosen`` variants, or else all that pass over the rows."""
    rows = []
    for variant in chosen or [one for one in VARIANTS if one.operation not in ROW_BY_ROW]:
        found = verdict(variant, shape, device)
        times = both_times(variant, shape, device, repeats) if found == AGREES else ["", "", ""]
        rows.append([variant, found, *times])
    title = f"At S = {shape.members:,}, N = {shape.size:,}, K = {shape.width} and D = {shape.dim}"
    table(title, ["variant", "check", "kernel, ms", "tensors, ms", "speed"], rows)
    return all(row[1] == AGREES for row in rows)


def time_gibbs(device: torch.device, sets: int) -> None:
    """Whole fits of many small data sets, after one that compiles the kernels."""
    x = torch.stack([blobs(200, 4, 3, seed)[0] for seed in range(sets)])
    seconds = []
    for place, backend in (device, "triton"), (torch.device("cpu"), "cpu"):
        with tb.use_backend(backend):
            tb.GibbsDPMixture(chains=4, warmup=1, draws=4, seed=0).fit(x.to(place))
            start = time.perf_counter()
            tb.GibbsDPMixture(chains=4, warmup=20, draws=50, seed=0).fit(x.to(place))
            seconds.append(time.perf_counter() - start)
    rows = [[*seconds, seconds[1] / seconds[0]]]
    table(f"Gibbs on {sets:,} sets of 200 x 4", ["GPU, s", "CPU, s", "speed"], rows)


def check_passes(device: torch.device, is_tiny: bool, repeats: int) -> bool:
    bandwidth, products = rates(device, is_tiny)
    rows = []
    for name, (variant, shape) in PASSES.items():
        shape = TINY if is_tiny else shape
        times = both_times(variant, shape, device, repeats)
        cells = shape.members * shape.size * shape.dim
        # One product to score and one to sum, for each row and component.
        work = 4 * cells * shape.width * (shape.dim if variant.form == Form.FULL else 1)
        least = cells * variant.dtype.itemsize / bandwidth, work / products[variant.dtype]
        shares = [f"{1e3 * seconds / times[0]:.1%}" for seconds in least]
        rows.append([name, verdict(variant, shape, device), *times, *shares])
    title = f"A pass; the device copies {bandwidth / 1e9:,.0f} GB and multiplies "
    title += f"{products[torch.float32] / 1e12:.2g} TFLOP a second"
    header = ["", "check", "kernel, ms", "tensors, ms", "speed", "of bandwidth", "of matrix rate"]
    table(title, header, rows)
    return all(row[1] == AGREES for row in rows)


def time_peers(device: torch.device, shape: Shape) -> None:
    """A whole iteration of each, with full covariances."""
    x, truth = blobs(shape.size, shape.dim, shape.width)
    x = x.float().to(device)
    means = torch.stack([x[truth == k].mean(0) for k in range(shape.width)])
    with tb.use_backend("tensor"):
        model = tb.SVDPMixture(seed=0).fit(x)
    ours = per_iteration(lambda passes: model.refit(x, passes=passes), 3)[0]
    rows = [[f"torchbayes, with the {model.n_clusters} clusters that it found", 1e3 * ours, 1.0]]
    for name, peer in PEERS.items():
        if importlib.util.find_spec(name.replace("scikit-learn", "sklearn")) is not None:
            place = device if name == "torchgmm" else torch.device("cpu")
            fit = functools.partial(peer, x.to(place), means.to(place), "full")
            seconds = per_iteration(fit, 3)[0]
            rows.append([f"{name}, on {place.type}", 1e3 * seconds, ours / seconds])
    table("An iteration beside the installed peers", ["library", "ms", "speed"], rows)


def main() -> None:
    is_tiny = is_switched_on("TRITON_INTERPRET")
    if not is_tiny and not torch.cuda.is_available():
        sys.exit("PyTorch sees no GPU. To try this on the CPU, set TRITON_INTERPRET=1.")
    device = torch.device("cpu") if is_tiny else torch.device("cuda", torch.cuda.current_device())
    print("The interpreter" if is_tiny else torch.cuda.get_device_name(device))
    shape, repeats = (TINY, 1) if is_tiny else (USUAL, 5)
    warnings.simplefilter("ignore")  # the table has each fault
    with torch.no_grad(), tb.use_backend("triton"):
        sweeps = [variant for variant in VARIANTS if variant.operation in ROW_BY_ROW]
        verdicts = [
            check_variants(device, shape, repeats),
            check_variants(device, TINY if is_tiny else TRAINING_BATCH, repeats, TRAINING),
            check_variants(device, TINY._replace(size=4) if is_tiny else MANY_CHAINS, 1, sweeps),
        ]
        if not all(verdicts) or not check_passes(device, is_tiny, repeats):
            sys.exit("Some kernels are faulty on this device.")
        time_peers(device, shape)
        if not is_tiny:
            time_gibbs(device, 1000)
    print("\nThe kernels all agree with their tensor forms.")


if __name__ == "__main__":
    main()
