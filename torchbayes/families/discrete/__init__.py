"""Families for codes and counts. Each is linear in a feature map, so a pass is one product."""
