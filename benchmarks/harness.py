"""Clocks and tables."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score


def now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(function: Callable[..., Any], *arguments: Any, repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of a call, and its result. Several repeats follow an untimed one."""
    seconds = []
    for _ in range(repeats + (repeats > 1)):
        start = now()
        result = function(*arguments)
        seconds.append(now() - start)
    return float(np.median(seconds[-repeats:])), result


def per_iteration(fit: Callable[[int], Any], extra: int) -> tuple[float, Any]:
    """Seconds that each further iteration adds to ``fit(iterations)``, so without its set-up."""
    pairs = [(timed(fit, 1), timed(fit, 1 + extra)) for _ in range(2)]
    short, long = (min(pair[side][0] for pair in pairs) for side in (0, 1))
    return (long - short) / extra, pairs[-1][1][1]


class Stopwatch:
    """A logger that notes when each step of a fit ends."""

    def __init__(self) -> None:
        self.ends: dict[int, float] = {}

    def log_metrics(self, metrics: dict[str, float], step: int) -> None:
        self.ends.setdefault(step, now())

    def save(self) -> None:
        pass

    @property
    def seconds(self) -> float:
        return float(np.median(np.diff(list(self.ends.values()))))


def ari(truth: Any, labels: Any) -> float:
    return adjusted_rand_score(truth, torch.as_tensor(labels).cpu())


def in_new_process(code: str, **options: Any) -> list[float]:
    """The numbers that a program prints."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return [float(word) for word in done.stdout.split()]


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)
