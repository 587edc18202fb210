"""The flags of ``gpuncc check``."""

from typing import Any

SUMMARY = "check and time every job on this machine's GPU, or else on its CPU"
NOTES = """\
Each job runs on made-up frames, and its result is compared with the portable engine's.
The report is Markdown, to paste into a bug report. The first run compiles kernels for some minutes.
"""
EXAMPLES = """\
  gpuncc check
  gpuncc check locate find --device cuda:1
"""


def add_flags(parser: Any) -> None:
    add = parser.add_argument
    add("jobs", nargs="*", metavar="JOB", help="only these rows of the report")
    add("--device", help="cpu, cuda or cuda:N (default: the current GPU, if there is one)")
    add("--quick", action="store_true", help="use small frames, whose times say little")
