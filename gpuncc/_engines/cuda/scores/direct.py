"""Small templates in large frames: sums in space, in one kernel."""

from math import prod

import numpy as np

from gpuncc._engines.cuda.kernels import WARP, pieces
from gpuncc._engines.cuda.scores.constants import DIRECT_WINDOWS
from gpuncc._engines.cuda.scores.tiling import direct_tiling
from gpuncc._engines.cuda.scores.work import ScorePath, Work
from gpuncc._engines.interface.scores import Cost


class DirectPath(ScorePath):
    def cost(self) -> Cost:
        return Cost(0, 0, 0, 4 * prod(self.problem.map_shape(self.frame)))

    def score(self, work: Work) -> None:
        tiling = direct_tiling(self.frame, self.problem.window, self.problem.channels)
        task = self.task(work, tiling)
        units = self.units(work, task)
        listed = (self.empty((work.windows,), np.uint32), self.place.zeros((1,), np.uint32))
        self.kernels.blocks(
            "direct",
            work.frame_count * prod(tiling.tiles) * len(work.chunk.bank),
            *(task, *work.frames, *units, work.maps, *listed),
            threads=WARP * pieces(prod(tiling.step), WARP * DIRECT_WINDOWS),
        )
        self.repair("repair", work, task, *work.frames, units.values, work.maps, *listed)
        self.refuse_nan(work)
