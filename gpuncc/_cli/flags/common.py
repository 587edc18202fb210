"""The groups of flags that commands share."""

from typing import Any

from gpuncc._cli.roi import parse_roi
from gpuncc._cli.values import byte_count, channel_axis, frame_range, frame_rate, per_axis
from gpuncc._plan.options import METHODS

POSITIONS = """\
Positions count from 0, in array order (row, then column), and are those of the
template's first sample: its top left corner."""
FILES = (
    "a table, array, image or video file (such as CSV, .npy, .mat, HDF5, TIFF, PNG, DICOM, NIfTI "
    "or MP4), a folder of frames, or a pattern like 'run/*.png'"
)


def add_template(parser: Any) -> None:
    add = parser.add_argument_group("the template").add_argument
    add(
        "--roi",
        type=parse_roi,
        action="append",
        metavar="REGION",
        help="cut the template from the template's file, or else from the first frame. ROWS "
        "FIRST, as Python slices: 249:303,307:355 is rows (y) 249 to 302 and columns (x) "
        "307 to 354. One range searches signals, and three search volumes. The same region: "
        "249+54,307+48 or x=307,y=249,w=48,h=54 or 48x54+307+249",
    )
    add("-t", "--template", metavar="FILE", help="the template's file")
    add(
        "--template-frame",
        type=int,
        metavar="N",
        help="take the template from frame N of its file (default: the first that is searched)",
    )
    add(
        "--template-columns",
        "--template-column",
        metavar="COLUMNS",
        help="take the template from these columns of a table (default: those of --columns)",
    )
    add(
        "--mask",
        metavar="FILE",
        help="nonzero where the template counts, or weights as floats (default: the template's "
        "opacity)",
    )


def add_tables(add: Any) -> None:
    add(
        "--columns",
        "--column",
        metavar="COLUMNS",
        help="columns of a table, each a signal: numbers from 0, names, ranges or complex pairs, "
        "like 2 or depth or 1,3 or 2: or 3+4j",
    )
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="a table's decimal mark, . or , if the file leaves it in doubt",
    )
    add(
        "--key",
        metavar="NAME",
        help="the variable, dataset or series, in a file that holds several. FILE:NAME chooses "
        "for one file alone",
    )


def add_reading(parser: Any) -> Any:
    add = parser.add_argument_group("reading files").add_argument
    add_tables(add)
    add(
        "--ndim",
        type=int,
        choices=(1, 2, 3),
        help="how many axes are searched, if the other arguments leave it open",
    )
    add(
        "--frame-axis",
        type=int,
        metavar="AXIS",
        help="the axis that counts frames (default: the first; k in a NIfTI volume)",
    )
    add(
        "--frames",
        dest="frame_range",
        type=frame_range,
        metavar="START:STOP[:STEP]",
        help="use only these frames, counted from 0, without STOP; results keep their numbers",
    )
    add(
        "--frame-rate",
        "--fps",
        type=frame_rate,
        metavar="HZ",
        help="frames a second, for the time column (default: the file's own times)",
    )
    add("--slice", type=int, metavar="N", help="use only slice N of each volume, counted from 0")
    add(
        "--slice-axis",
        type=int,
        metavar="AXIS",
        help="the file's axis that counts slices (default: a volume's first; k in NIfTI)",
    )
    add(
        "--channel-axis",
        type=channel_axis,
        metavar="AXIS",
        help="the colour axis, counted from the end, or none (default: as the file says; in "
        ".npy, a last axis of 3 or 4)",
    )
    add(
        "--grey",
        "--gray",
        action="store_true",
        help="turn colour to grey, which is faster than pooling the channels",
    )
    return add


def add_searching(parser: Any) -> None:
    add = parser.add_argument_group("what counts of a frame").add_argument
    add("--frame-mask", metavar="FILE", help="one frame that is nonzero where samples count")
    add(
        "--mode",
        choices=("valid", "same", "full"),
        help="same and full let the template overhang the frame (default: valid)",
    )
    add(
        "--boundary",
        choices=("zeros", "omit"),
        help="whether samples outside are zeros or missing (default: zeros)",
    )


def add_scoring(parser: Any, *, subpixel: bool = True, nan_policy: str = "propagate") -> None:
    add = parser.add_argument_group("scoring").add_argument
    if subpixel:
        add(
            "--subpixel",
            choices=("fit", "refine", "none"),
            default="fit",
            help="fit the peak, refine on the samples, or keep whole pixels (default: fit)",
        )
    add("--method", choices=METHODS, help="the algorithm (default: auto, the fastest)")
    add("--part", choices=("real", "abs"), help="the part of a complex score (default: real)")
    add(
        "--no-demean",
        dest="demean",
        action="store_false",
        default=None,
        help="leave the means in: cosine similarity",
    )
    add(
        "--nan-policy",
        choices=("propagate", "omit", "raise"),
        help=f"a NaN spoils its windows, is left out, or is an error (default: {nan_policy})",
    )
    add(
        "--min-overlap",
        type=float,
        metavar="SHARE",
        help="the least share of a window that must be present (default: 0.3)",
    )
    add("--dtype", choices=("float32", "float64"), help="the precision (default: from the files)")
    add("--device", help="cpu, cuda or cuda:N (default: cpu)")
    add("--workers", type=int, metavar="N", help="CPU threads (default: all cores)")
    add("--max-memory", type=byte_count, metavar="SIZE", help="scratch memory, like 500M or 2G")


def add_output(parser: Any, what: str = "write the results here (default: print them)") -> Any:
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", "--out", metavar="FILE", help=what)
    add("--format", choices=("csv", "json"), help="default: json for a .json file, else csv")
    add("--plot", metavar="FILE", help="save a picture: .png, .pdf or .svg")
    add(
        "--spacing",
        type=per_axis(float),
        metavar="D[,D]",
        help="the distance between samples, rows first, to add shifts in --unit (default: from "
        "the file)",
    )
    add("--unit", help="the unit of --spacing (default: mm)")
    add("-q", "--quiet", action="store_true", help="no progress bar")
    return add
