"""The commands around `run`: describe, init and check before a fit; predict and verify after it."""
