"""Check and time jaxmono on a GPU, from a bare clone, and write one report.

It needs JAX for CUDA, optax, chex, tqdm and a C++ compiler, but no network and no installed
jaxmono. Each part runs in a process of its own under a time limit, so a crash loses nothing else.
"""

import argparse
import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PART = [sys.executable, str(ROOT / "benchmarks" / "card_parts.py")]
# The stages in order, each with the share of the time by which it must end. What one does not use
# goes to the next.
STAGES = {
    "build": 0.2,
    "machine": 0.25,
    "kernel": 0.4,
    "study": 0.5,
    "job": 0.65,
    "operation": 0.85,
    "sanitizer": 1.0,
}
BUILD = """
import runpy, sys
build = runpy.run_path("jaxmono/kernels/cpu/build.py")
build["BUILT"].mkdir(exist_ok=True)
sys.exit("\\n".join(map(str, build["build"](build["BUILT"]))) or None)
"""


def run(command, environment, deadline):
    """Run one part until it ends or a deadline passes, and return its entry in the report."""
    if (began := time.monotonic()) >= deadline:
        return {"outcome": "not reached"}
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(
            command, stdout=log, stderr=log, cwd=ROOT, env=environment, start_new_session=True
        )
        try:
            outcome = "failed" if process.wait(deadline - began) else "ok"
        except subprocess.TimeoutExpired:
            outcome = "out of time"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        log.seek(0)
        output = log.read()
    entry = {"outcome": outcome, "seconds": round(time.monotonic() - began, 1)}
    for figures in re.findall(r"^figures: (.*)\n", output, re.MULTILINE):
        entry |= json.loads(figures)
    if outcome != "ok":
        entry |= {"status": process.wait(), "output": output[-4000:]}
    return entry


def sanitized(kernels):
    """By name, the commands that run each kernel under compute-sanitizer, if it is present."""
    path = os.pathsep.join([*os.get_exec_path(), "/usr/local/cuda/bin"])
    if not (program := shutil.which("compute-sanitizer", path=path)):
        return {}
    # XLA's own kernels are left alone, and so are the calls with which it probes the driver.
    sources = "".join(file.read_text() for file in ROOT.glob("jaxmono/kernels/cuda/*.[ch]*"))
    flags = ["--error-exitcode", "1", "--report-api-errors", "no"]
    for name in re.findall(r"__global__ void.*?(\w+)\(const", sources):
        flags += ["--kernel-name", f"kne={name}"]
    return {
        f"{tool}, {name}": [program, "--tool", tool, *flags, *PART, "sanitizer", name]
        for tool in ("memcheck", "racecheck")
        for name in kernels
    }


def commands_of(stage, report):
    """By name, the parts of a stage. The part that describes the machine also lists the others."""
    if stage == "build":
        return {"kernels": [sys.executable, "-c", BUILD]}
    if stage == "machine":
        return {"versions": [*PART, stage, ""]}
    names = report["machine"]["versions"].get("parts", {})
    if stage == "sanitizer":
        return sanitized(names.get("kernel", []))
    return {name: [*PART, stage, name] for name in names.get(stage, [])}


def environment_of(stage, rehearses, lock):
    paths = [ROOT, ROOT / "tests", *filter(None, [os.environ.get("PYTHONPATH")])]
    variables = {
        "PYTHONPATH": os.pathsep.join(map(str, paths)),
        "JAX_PLATFORMS": "cpu" if rehearses else "cuda,cpu",
        "JAXMONO_KERNELS": "cuda" if rehearses else "",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # since the parts share the card
        "CARD_LOCK": lock,
    }
    if stage == "sanitizer":  # Within XLA's pool of memory, no address would be out of bounds.
        variables["XLA_PYTHON_CLIENT_ALLOCATOR"] = "platform"
    return os.environ | variables


def parsed():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    add("--minutes", type=float, default=7.9, help="for the whole run (default: 7.9)")
    add("--only", default="", metavar="REGEX", help='the parts to run, such as "^job: OG"')
    add("--rehearse", action="store_true", help="run small jobs on a CPU, with emulated kernels")
    return parser.parse_args()


def main():
    arguments, began, report = parsed(), time.monotonic(), {}
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / "on_card.json"
    with tempfile.NamedTemporaryFile() as lock, ThreadPoolExecutor(min(os.cpu_count(), 16)) as pool:
        for stage, share in STAGES.items():
            environment = environment_of(stage, arguments.rehearse, lock.name)
            deadline = began + 60 * arguments.minutes * share
            running = {
                name: pool.submit(run, command, environment, deadline)
                for name, command in commands_of(stage, report).items()
                if stage in ("build", "machine") or re.search(arguments.only, f"{stage}: {name}")
            }
            report[stage] = {}
            for name, part in running.items():
                entry = report[stage][name] = part.result()
                print(f"{stage}: {name}: {entry['outcome']}", entry.get("summary", ""), flush=True)
                path.write_text(json.dumps(report, indent=1, ensure_ascii=False), "utf-8")
    outcomes = [entry["outcome"] for stage in report.values() for entry in stage.values()]
    if not report["sanitizer"]:
        print("No part ran under compute-sanitizer.")
    print(f"{outcomes.count('ok')} of {len(outcomes)} parts passed. Please send us {path}.")
    return int(set(outcomes) != {"ok"})


if __name__ == "__main__":
    sys.exit(main())
