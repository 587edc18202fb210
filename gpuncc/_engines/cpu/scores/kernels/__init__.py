"""The code of the CPU engine's kernels. `context` describes their data, `tile` their order."""
