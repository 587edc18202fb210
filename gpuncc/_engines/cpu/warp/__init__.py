"""The warp fit in one kernel, a row at a time. `_math.warp_fit` explains the method."""

from gpuncc._engines.cpu.warp.fitter import CpuWarpFitter

engine = CpuWarpFitter
