"""Tests of the instruments, and inference that holds when they are weak."""
