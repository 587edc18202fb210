"""How every benchmark takes a time."""

import platform
import random
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path


def interleaved(
    calls: Sequence[Callable[[], object]], *, seconds: float = 1.0, least_rounds: int = 5
) -> list[float]:
    """The median time of each call, in seconds.

    After one untimed call each, the calls take turns, so that a change in the machine's load falls
    on all alike. Each finds caches and the heap as the last one left them, so their order rotates,
    and is shuffled after each full turn. Rounds go on for about `seconds`.
    """
    for call in calls:
        call()
    times: list[list[float]] = [[] for _ in calls]
    turns, shuffler = list(zip(calls, times, strict=True)), random.Random(0)
    deadline = time.perf_counter() + seconds
    while len(times[0]) < least_rounds or time.perf_counter() < deadline:
        turns.append(turns.pop(0))
        if len(times[0]) % len(turns) == 0:
            shuffler.shuffle(turns)
        for call, record in turns:
            start = time.perf_counter()
            call()
            record.append(time.perf_counter() - start)
    return [statistics.median(record) for record in times]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, printed a row at a time as the rows are measured."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()
