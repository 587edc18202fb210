"""The flags of ``gpuncc displacement``."""

from typing import Any

from gpuncc._cli.flags.common import FILES, add_output, add_reading, add_scoring
from gpuncc._cli.values import per_axis

SUMMARY = "measure how each window of a reference has moved, and the strain"
NOTES = ""
EXAMPLES = """\
  gpuncc displacement before.tif after.tif --window 27 --search 14 --plot field.png
  gpuncc displacement run/ --window 31 --warp affine --strain -o fields.csv
  gpuncc displacement a.tif b.tif --window 16 --search 10 --passes 4 -o flow.csv"""


def add_flags(parser: Any) -> None:
    parser.usage = "%(prog)s REFERENCE [MOVED...] --window N {--search N | --warp MODEL} [options]"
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
        metavar="N[,N]",
        help="look this far; more than the largest shift. Required without --warp",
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
        help="a table of window centres: row, column, unless its header says x,y",
    )
    add = parser.add_argument_group("deformation").add_argument
    add(
        "--warp",
        choices=("affine", "quadratic"),
        help="let each window turn and stretch, or also bend; this finds any motion by itself",
    )
    add(
        "--passes",
        type=int,
        default=1,
        metavar="N",
        help="match N times, on a frame straightened by the last field, as for PIV (default: 1)",
    )
    add("--guess", type=per_axis(float), metavar="D[,D]", help="a shift to start from, in pixels")
    add(
        "--strain",
        nargs="?",
        const="green",
        choices=("green", "small"),
        help="add columns of strain (default kind: green)",
    )
    add("--span", type=int, metavar="N", help="grid points a side for strain's fit (default: 5)")
    add_output(parser)(
        "--component",
        metavar="NAME",
        help="what --plot draws over the reference: vectors, magnitude, or the name of a column "
        "like shift_row or strain_row_column",
    )
    add_reading(parser)(
        "--reference-columns",
        "--reference-column",
        metavar="COLUMNS",
        help="the reference's columns (default: those of --columns)",
    )
    add_scoring(parser)
