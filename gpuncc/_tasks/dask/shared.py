"""The search that a graph holds once, and that all the tasks of a worker share."""

from dataclasses import replace
from typing import Any

import numpy as np
from dask.base import tokenize

from gpuncc._backend.cache import Cache
from gpuncc._match.search import Search

# Neighbouring tasks use the same templates, so a few parts are enough to keep.
_PARTS = 8


class SharedSearch:
    """A stored `Search`, with some options changed, that hands out parts of its templates."""

    def __init__(self, state: dict[str, Any], **options: Any) -> None:
        self._state = state | {"options": state["options"] | options}
        self._parts = Cache(_PARTS, 0)
        # A scheduler unpickles this too, and may have no GPU. Workers look for theirs at first use.
        self.whole = Search.from_state(
            state | {"options": self._state["options"] | {"device": None}}
        )
        self.whole.options = replace(self.whole.options, device=self._state["options"]["device"])

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedSearch, (self._state,)

    def __sizeof__(self) -> int:
        # A scheduler weighs this against the size of a block, to choose which of them moves.
        return sum(
            x.nbytes for x in (self._state["template"], self._state["mask"]) if x is not None
        )

    @property
    def key(self) -> str:
        """Equal for equal templates, masks and options, in any process."""
        return f"matcher-{tokenize(self._state, ensure_deterministic=True)}"

    def part(self, batch: tuple[range, ...]) -> Search:
        """A search for the templates that this box of the result's batch axes needs."""
        shape = self.whole.template.batch
        own = zip(batch[len(batch) - len(shape) :], shape, strict=True)
        spans = tuple(range(1) if n == 1 else span for span, n in own)
        if tuple(map(len, spans)) == shape:
            return self.whole
        return self._parts.get(spans, lambda: self._cut(spans))

    def _cut(self, spans: tuple[range, ...]) -> Search:
        index = tuple(slice(span.start, span.stop) for span in spans)
        arrays = {name: self._state[name] for name in ("template", "mask")}
        cut = {name: np.array(x[index]) for name, x in arrays.items() if x is not None}
        return SharedSearch(self._state | cut).whole
