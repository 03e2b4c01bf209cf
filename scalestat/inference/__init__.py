"""Covariances, corrections, effects and fit statistics."""
