"""The flags of ``gpuncc track``."""

from typing import Any

from gpuncc._cli.flags.common import (
    FILES,
    POSITIONS,
    add_output,
    add_reading,
    add_scoring,
    add_searching,
    add_template,
)
from gpuncc._cli.values import per_axis

SUMMARY = "follow one template or several through frames"
NOTES = POSITIONS
EXAMPLES = """\
  gpuncc track data/phantom.npy --roi 28:60,32:64
  gpuncc track cine.dcm --roi 90:130,150:190 --max-step 8 -o track.csv --plot track.png
  gpuncc track cine.dcm --roi 90:130,150:190 --roi 60:84,70:94 --max-step 8
  gpuncc track 'run/*.tif' --template marker.png --min-score 0.6 -o track.json"""


def add_flags(parser: Any) -> None:
    parser.usage = "%(prog)s FRAMES... (--roi REGION... | --template FILE) [options]"
    parser.add_argument("frames", nargs="+", metavar="FRAMES", help=FILES)
    add_template(parser)
    add = parser.add_argument_group("tracking").add_argument
    add(
        "--max-step",
        type=per_axis(float),
        metavar="N[,N]",
        help="the most that a target moves between frames. With it, each --roi of the first frame "
        "is followed from where it is (default: no limit, and the best match of each frame)",
    )
    add("--min-score", type=float, metavar="SCORE", help="a frame that scores less is lost")
    add(
        "--adapt",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="blend this share of each match into the template, 0 to 1 (default: 0)",
    )
    add(
        "--start",
        type=per_axis(float),
        metavar="ROW,COLUMN",
        help="where the target starts, and shifts are measured from (default: the corner of --roi)",
    )
    add_output(parser)
    add_reading(parser)
    add_searching(parser)
    add_scoring(parser)
