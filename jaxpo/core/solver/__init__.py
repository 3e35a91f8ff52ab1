"""Warm start, screening, the kernel, the outer loop, derivatives and batching."""
