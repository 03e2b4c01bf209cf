"""The Spark backend: executors cache packed items, and the driver sees only their sums."""
