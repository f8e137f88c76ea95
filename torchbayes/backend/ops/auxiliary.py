"""The label sweep of Neal's (2000) algorithm 8. It has no tensor form, and runs on the host."""

from torchbayes.backend.cpu.launch_auxiliary import AuxiliarySweep

__all__ = ["AuxiliarySweep"]
