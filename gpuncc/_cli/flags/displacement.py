"""The flags of ``gpuncc displacement``."""

from typing import Any

from gpuncc._cli.flags.common import (
    FILES,
    add_output,
    add_reading,
    add_scoring,
)
from gpuncc._cli.values import per_axis

SUMMARY = "measure how each window of a reference has moved"
NOTES = ""
EXAMPLES = """\
  gpuncc displacement before.tif after.tif --window 27 --search 14 --plot field.png
  gpuncc displacement run/ --window 32 --search 8 --step 16 -o fields.csv"""


def add_flags(parser: Any) -> None:
    parser.usage = "%(prog)s REFERENCE [MOVED...] --window N --search N [options]"
    parser.add_argument(
        "frames",
        nargs="+",
        metavar="REFERENCE [MOVED...]",
        help=f"each is {FILES}. A stack on its own is compared with its first frame",
    )
    add = parser.add_argument_group(
        "windows (one number, or one for each axis, rows first)"
    ).add_argument
    add(
        "--window",
        type=per_axis(int),
        required=True,
        metavar="N[,N]",
        help="the size of each window",
    )
    add(
        "--search",
        type=per_axis(int),
        required=True,
        metavar="N[,N]",
        help="look this far; more than the largest shift",
    )
    add(
        "--step",
        type=per_axis(int),
        metavar="N[,N]",
        help="the distance between windows (default: half a window)",
    )
    add(
        "--points",
        metavar="FILE",
        help="a table of window centres (row, column), in place of a grid",
    )
    add_output(parser)
    add_reading(parser)(
        "--reference-columns",
        "--reference-column",
        metavar="COLUMNS",
        help="the reference's columns (default: those of --columns)",
    )
    add_scoring(parser)
