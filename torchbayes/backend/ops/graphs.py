"""Searches through graphs. They have no tensor form, and run on the host whatever the device."""

from torchbayes.backend.cpu.launch_graphs import excess_of_mass, move_nodes, spanning_forest

__all__ = ["excess_of_mass", "move_nodes", "spanning_forest"]
