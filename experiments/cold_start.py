"""Each preset from an empty compile cache: what `compile="auto"` chooses, and what that costs."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import reporting

import torchpf as pf


def run(preset, compile):
    """The CPU seconds of a whole `torchpf run`, and whether it compiled anything."""
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        command = [sys.executable, "-m", "torchpf", "run", preset, f"--compile={compile}"]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(
            [*command, f"--out={folder}/out"],
            env=os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(cache)},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        return seconds, any(cache.rglob("*.py"))


def main():
    args = common.arguments(__doc__)
    files = sorted(Path(pf.__file__).parent.glob("experiment/presets/*.yaml"))
    rows = []
    for preset in ["nile"] if args.quick else [file.stem for file in files]:
        seconds, compiled = run(preset, "auto")
        rows.append({"preset": preset, "CPU seconds": seconds, "compiled": compiled})
        if compiled:  # otherwise the two are the same run
            rows[-1]["eager"] = run(preset, "false")[0]
    reporting.table(args, "costs", rows)


if __name__ == "__main__":
    main()
