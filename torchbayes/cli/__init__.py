"""The ``torchbayes`` command."""

from __future__ import annotations

import importlib
import io
import sys
import warnings
from collections.abc import Sequence

USAGE = """usage: torchbayes cluster [DATA] --out DIR [options]
       torchbayes fit [DATA] --out DIR [options]
       torchbayes predict MODEL DATA --out DIR [options]
       torchbayes compile

Bayesian mixtures and robust fits. Add --help to a command for its options."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake gives one line and status 2; Ctrl-C gives 130."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        from torchbayes import __version__

        print(__version__ if command == "--version" else USAGE)
        return 0
    for stream in sys.stdout, sys.stderr:  # a name that the console cannot show must not end a run
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    from jsonargparse import ArgumentError

    from torchbayes.cli import parsers

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            helps = {
                "cluster": parsers.cluster,
                "fit": lambda: parsers.fit(False),
                "predict": parsers.predict,
                "compile": parsers.compile_kernels,
            }
            if command not in helps:
                raise ValueError(
                    f"There is no command {command!r}; use cluster, fit, predict or compile."
                )
            if {"-h", "--help"} & set(rest):
                helps[command]().print_help()
            else:
                importlib.import_module(f"torchbayes.cli.{command}").run(rest)
    except (ArgumentError, ValueError, OSError, MemoryError) as error:
        print(f"error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        advice = " Add --resume to go on." if command in ("cluster", "fit") else ""
        print(f"Interrupted.{advice}", file=sys.stderr)
        return 130
    return 0
