"""The flags of ``gpuncc info``."""

from typing import Any

from gpuncc._cli.flags.common import FILES, add_tables

SUMMARY = "describe the installation and its devices, or what files hold"
NOTES = ""
EXAMPLES = ""


def add_flags(parser: Any) -> None:
    parser.add_argument("files", nargs="*", metavar="FILE", help=FILES)
    add_tables(parser.add_argument)
