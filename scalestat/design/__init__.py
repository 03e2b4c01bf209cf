"""Levels, scales and terms, fixed over all the data; batches to blocks."""
