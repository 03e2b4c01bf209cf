"""Array primitives and the tuned loops over one block."""
