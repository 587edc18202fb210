"""``gpuncc info``: the installation, or what the given files hold."""

from argparse import Namespace

from gpuncc._read.series import open_path
from gpuncc._read.table import TableOptions


def run(args: Namespace) -> None:
    if not args.files:
        from gpuncc._cli.installation import report

        print(report())
    for name in args.files:
        stack = open_path(name, TableOptions(args.columns, args.decimal))
        facts = [" x ".join(map(str, stack.shape)), str(stack.dtype.name)]
        if stack.color:
            facts.append("channels last")
        if stack.spacing:
            facts.append(f"spacing {' x '.join(f'{step:g}' for step in stack.spacing)} mm")
        if stack.files:
            first, last = stack.files[0].name, stack.files[-1].name
            facts.append(f"{len(stack.files)} files from {first} to {last}")
        print(f"{name}: {', '.join(facts)}")
