"""What the scores' kernels and their host code must agree on."""

# Samples to a warp: enough to dwarf its closing reduction.
SLICE = 1024
# Neighbouring windows that a lane sums, and over which it spreads the cost of a scan.
RUN = 4

# The direct kernel: the most template samples (OpenCV's CUDA matcher turns to FFTs near 250), the
# frame samples in shared memory (36 KiB in all for complex128, of 48), and windows to a thread.
DIRECT_TAPS = 256
DIRECT_PATCH = 2048
DIRECT_WINDOWS = 4

# An FFT correlation of f with t errs by at most the lesser of this many roundoffs times
# max|f| ‖t‖₁, and this many times ‖f‖₂ ‖t‖₂, beside a harmless few of its own value. On 1,600
# hard frames pocketfft reached 7.0 and 2.6. tests/engines/cuda/test_transforms.py holds cuFFT and
# the block's own transform to both.
FFT_PEAK_ROUNDOFFS = 16
FFT_NORM_ROUNDOFFS = 8

# The most times that a tile is done again: enough for a few levels of loudness or of offset.
ROUNDS = 8
# In instructions, a round costs about as much for each sample as repairing this many taps does,
# and a repair as much as this many taps beyond its own.
ROUND_TAPS = 8
REPAIR_OVERHEAD = 128

# What a frame's `flags` note: a marked window; a window that may be flat; a sample that counts
# and is not finite.
HAS_MARKS, HAS_FLATS, HAS_POISON = 1, 2, 4

PARTS = ("real", "abs", "complex")
