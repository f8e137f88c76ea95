"""``python train.py ...`` is ``torchbayes fit ...``."""

import sys

from torchbayes.cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
