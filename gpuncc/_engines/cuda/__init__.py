"""Fused CUDA kernels, for CuPy arrays."""
