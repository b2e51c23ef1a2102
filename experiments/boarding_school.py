"""influenza.py on the outbreak of 1978 in an English boarding school (BMJ 1978, 1:578).

--data is influenza_england_1978_school.csv, from the storopoli/Turing-Workshop repository. Without
it, the counts are made up.
"""

import contextlib
import runpy
import sys
from pathlib import Path
from unittest import mock

import common
import reporting

import torchpf as pf


def main():
    options = common.parser(__doc__)
    options.add_argument("--data", type=Path, help="the table of boys in bed")
    args = common.parse(options)
    if args.data is None:
        args.data = args.out / "school.csv"
        args.data.write_text("date,in_bed\n1978-01-22,2\n1978-01-23,5\n")
    sample, few = pf.infer.sample, {"chains": 2, "draws": 4, "warmup": 2} if args.quick else {}
    with (
        mock.patch.object(pf.infer, "sample", lambda *given, **more: sample(*given, **more | few)),
        mock.patch.object(sys, "argv", ["", str(args.data.resolve())]),
        contextlib.chdir(args.out),
    ):
        example = runpy.run_path(str(common.HERE / "influenza.py"))
    reporting.table(args, "posterior", example["posterior"].summary(0.95).reset_index())


if __name__ == "__main__":
    main()
