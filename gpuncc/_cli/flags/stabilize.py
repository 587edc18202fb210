"""The flags of ``gpuncc stabilize``."""

from typing import Any

from gpuncc._cli.flags.common import FILES, add_output, add_reading, add_scoring
from gpuncc._cli.values import per_axis

SUMMARY = "take the rigid motion out of a movie"
NOTES = """\
A shift is how far the scene has moved from the reference, rows first. A frame with no
sure match is lost, and is written unmoved."""
EXAMPLES = """\
  gpuncc stabilize movie.tif -o steady.tif --shifts shifts.csv --plot shifts.png
  gpuncc stabilize 'run/*.png' --reference-frame 0 --max-shift 20 --highpass 8 -o steady.npy"""


def add_flags(parser: Any) -> None:
    parser.usage = "%(prog)s FRAMES... [-o MOVIE] [options]"
    parser.add_argument("frames", nargs="+", metavar="FRAMES", help=FILES)
    group = parser.add_argument_group("stabilizing")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    either(
        "--reference",
        metavar="FILE",
        help="one frame to align to (default: a mean of aligned frames)",
    )
    either("--reference-frame", type=int, metavar="N", help="align to frame N")
    add(
        "--max-shift",
        type=per_axis(float),
        metavar="N[,N]",
        help="frames that lie further from the reference are lost (default: a quarter of a frame)",
    )
    add(
        "--highpass",
        type=per_axis(float),
        metavar="SIGMA",
        help="match only detail finer than this many pixels, and leave out fixed patterns",
    )
    add("--mask", metavar="FILE", help="one frame that is nonzero where the reference counts")
    add(
        "--fill",
        type=float,
        metavar="VALUE",
        help="the value of pixels that come from outside a frame (default: its nearest edge's)",
    )
    add_output(parser, "write the movie to a .tif or .npy file, or only the shifts to a table")(
        "--shifts", metavar="FILE", help="write the table of shifts here (default: print it)"
    )
    add_reading(parser)
    add_scoring(parser, subpixel=False, nan_policy="omit")
