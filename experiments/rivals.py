"""The packages that torchpf is compared with, each from PyPI and in an environment of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import common

RELEASES = {"particles": "0.4", "dapper": "1.8.1", "cuthbert": "0.1.1", "pypomp": "1.2.0"}
NEED_NEWER_PYTHON = "dapper", "pypomp"


def add_options(parser):
    parser.add_argument("--environments", type=Path, default=Path("results", "peers"))
    parser.add_argument(
        "--peer-python", "--dapper-python", default="python3.12", help="for DAPPER and pypomp"
    )


def interpreter(name, args):
    if name not in RELEASES:
        return sys.executable
    python = args.environments / name / "bin" / "python"
    if not python.exists():
        base = args.peer_python if name in NEED_NEWER_PYTHON else sys.executable
        subprocess.run([base, "-m", "venv", python.parents[1]], check=True)
    release = f"{name}=={RELEASES[name]}"
    subprocess.run([python, "-m", "pip", "install", "--quiet", release], check=True)
    return python


def environment(name, threads):
    limits = {f"{kind}_NUM_THREADS": str(threads) for kind in ("OMP", "MKL", "OPENBLAS")}
    variables = os.environ | limits | {"MPLBACKEND": "Agg", "TORCHINDUCTOR_COMPILE_THREADS": "1"}
    if name in RELEASES:  # let each NumPy choose the best kernels for this processor
        return {key: value for key, value in variables.items() if "OPENBLAS_CORE" not in key}
    return variables


def ask(task, name, job, args):
    """The answer of `peers/<task>_<name>.py` on one core. --resume keeps one to the same job."""
    job, file = job | {"threads": 1}, args.out / f"{name}.json"
    if args.resume and file.exists() and (kept := json.loads(file.read_text()))["job"] == job:
        return kept["answer"]
    script = common.HERE / "peers" / f"{task}_{name}.py"
    command = [interpreter(name, args), script, json.dumps(job)]
    output = subprocess.check_output(command, env=environment(name, 1), text=True)
    answer = json.loads(output.splitlines()[-1])  # a peer may print other things
    file.write_text(json.dumps({"job": job, "answer": answer}))
    return answer
