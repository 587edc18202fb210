"""``gpuncc info``: the installation, or what the given files hold."""

from argparse import Namespace

from gpuncc._cli.inputs import split_key
from gpuncc._read.options import ReadOptions
from gpuncc._read.series import open_path


def run(args: Namespace) -> None:
    if not args.files:
        from gpuncc._cli.installation import report

        print(report())
    for name in args.files:
        file, key = split_key(name)
        options = ReadOptions(args.columns, args.decimal, key or args.key, check_series=True)
        stack = open_path(file, options)
        facts = [" x ".join(map(str, stack.shape)), str(stack.dtype.name)]
        if stack.color:
            facts.append("channels last")
        if stack.spacing:
            steps = " x ".join(f"{step:g}" for step in stack.spacing)
            facts.append(f"spacing {steps} {stack.unit}")
        if stack.times is not None:
            facts.append(f"{stack.times[-1]:g} s from the first frame to the last")
        if stack.files:
            first, last = stack.files[0].name, stack.files[-1].name
            facts.append(f"{len(stack.files)} files from {first} to {last}")
        print(f"{name}: {', '.join(facts)}")
