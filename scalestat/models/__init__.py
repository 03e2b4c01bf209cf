"""Families, links and the sums that each model takes over a block."""
