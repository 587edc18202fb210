"""Run by test_sanitizers.py, in a process that has AddressSanitizer loaded."""

import warnings

import numpy as np

import gpuncc
from gpuncc._backend import Place
from gpuncc._engines.cuda.scores import scorer as engine
from gpuncc._engines.cuda.scores import task
from tests.cases import DTYPES, hard_case, option_case
from tests.engines.cuda.stand_in import installed


def main():
    warnings.simplefilter("error")
    cases = [hard_case(4, dtype, ndim=1 + i % 3) for i, dtype in enumerate(DTYPES)]
    cases += [option_case(seed, hard=True) for seed in range(3, 11)]
    task.LONGEST_TRANSFORM.update({1: 256, 2: 16, 3: 8})
    with installed() as machine:
        import cupy

        for i, (frames, template, options) in enumerate(cases):
            kept = {"ndim", "channel_axis", "part", "demean"}
            options = {name: options[name] for name in kept & set(options)}
            # Two variants between them hold all of the source, and each takes seconds to build.
            options["dtype"] = "f8" if "c" in (frames.dtype.kind, template.dtype.kind) else "f4"
            engine.DIRECT_TAPS, machine.reverse_threads = [0, 256][i % 2], i % 4 < 2
            matcher = gpuncc.Matcher(template, **options)
            call = matcher.scores if options.get("part") == "complex" else matcher.locate
            call(cupy.asarray(frames))
        print("clean after", *sorted(set(machine.names("kernel"))), flush=True)

        # The planted bug: the list of doubtful windows is too short.
        empty = Place.empty
        Place.empty = lambda place, shape, dtype: empty(
            place, (shape[0] // 8,) if dtype is np.uint32 else shape, dtype
        )
        frame = np.linspace(1, 2, 3000, dtype=np.float32)
        frame[0] = 1e30
        gpuncc.ncc(cupy.asarray(frame), frame[1:301])


if __name__ == "__main__":
    main()
