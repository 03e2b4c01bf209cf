"""Where blocks live and how their sums are added. No statistics."""
