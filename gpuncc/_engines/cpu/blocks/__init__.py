"""Luo's shared sums, the scores and the peak search in one kernel."""

from gpuncc._engines.cpu.blocks.matcher import CpuBlockMatcher
from gpuncc._engines.interface.blocks import BlockMatcher, BlockProblem


def engine(blocks: BlockProblem) -> BlockMatcher | None:
    # Its sums are real, so they give only the real part of a complex score.
    return None if blocks.modulus and blocks.is_complex else CpuBlockMatcher(blocks)
