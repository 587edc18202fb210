"""The flags of ``gpuncc match``."""

import re
from argparse import ArgumentTypeError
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

SUMMARY = "find a template in each frame"
NOTES = POSITIONS + "\nWith --angles or --scales they are those of its centre."
EXAMPLES = """\
  gpuncc match scene.png part.png --plot match.png
  gpuncc match scene.png part.png --threshold 0.8
  gpuncc match scene.png part.png --threshold 0.8 --angles -180:180 --scales 0.9:1.1
  gpuncc match image2.dat image1.dat --roi 249:303,307:355
  gpuncc match navigators.dat --template-columns 1 --roi 79:106 --columns 2"""


def add_flags(parser: Any) -> None:
    parser.usage = "%(prog)s FRAMES [TEMPLATE] [--roi REGION] [options]"
    parser.add_argument(
        "frames",
        nargs="+",
        metavar="FRAMES",
        help=f"{FILES}; then the template's file, unless --template names it",
    )
    add_template(parser)
    add = parser.add_argument_group("several matches in a frame").add_argument
    add(
        "--threshold",
        type=float,
        metavar="SCORE",
        help="list every peak of at least this score, best first",
    )
    add("--max-matches", type=int, metavar="N", help="list at most N peaks for each frame")
    add(
        "--min-distance",
        type=per_axis(int),
        metavar="N[,N]",
        help="the least distance between peaks (default: half the template)",
    )
    add = parser.add_argument_group("turned and scaled objects").add_argument
    add(
        "--angles",
        type=_closed_range,
        metavar="LOW:HIGH",
        help="the object's angles, in degrees anticlockwise (default with --scales: any)",
    )
    add(
        "--scales",
        type=_closed_range,
        metavar="LOW:HIGH",
        help="the object's sizes over the template's (default: 1:1)",
    )
    add(
        "--max-overlap",
        type=float,
        metavar="SHARE",
        help="the most of its outline that a match may share with a better one (default: 0.3)",
    )
    parser.add_argument_group("speed").add_argument(
        "--fast",
        action="store_true",
        help="rule out windows on a reduced frame first, as --angles and --scales always do",
    )
    add = add_output(parser)
    add("--map", metavar="FILE.npy", help="also save every window's score")
    add_reading(parser)
    add_searching(parser)
    add_scoring(parser)


def _closed_range(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, re.split(r"[:,\s]+", text.strip("[]() ")))
    except ValueError:
        raise ArgumentTypeError(
            f"expected LOW:HIGH, like -30:30 or 0.8:1.2, but got {text!r}"
        ) from None
    return low, high
