"""Which of its host's GPUs a process takes, when a study runs several processes there."""

import glob
import os
import re
from typing import NamedTuple

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


class Seat(NamedTuple):
    """A process among those on its host."""

    place: int
    processes: int


def _slurm_tasks_here() -> int | None:
    """SLURM lists each node's tasks in order, and writes 2,2,2,1 as 2(x3),1."""
    listed = os.environ.get("SLURM_STEP_TASKS_PER_NODE") or os.environ.get(
        "SLURM_TASKS_PER_NODE", ""
    )
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    node = int(os.environ.get("SLURM_NODEID", 0))
    if node < len(counts):
        return counts[node]
    nodes = os.environ.get("SLURM_STEP_NUM_NODES") or os.environ.get("SLURM_NNODES")
    return -(-int(os.environ["SLURM_NTASKS"]) // int(nodes)) if nodes else None


def scheduled_seat() -> Seat | None:
    """The seat that Open MPI or SLURM's srun has given this process, if either started it."""
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in os.environ:
        return Seat(*(int(os.environ[f"OMPI_COMM_WORLD_LOCAL_{n}"]) for n in ("RANK", "SIZE")))
    if {"SLURM_LOCALID", "SLURM_NTASKS", "SLURM_STEP_NODELIST"} <= os.environ.keys():
        tasks = _slurm_tasks_here()
        return Seat(int(os.environ["SLURM_LOCALID"]), tasks) if tasks else None
    return None


def _slurm_binds_gpus() -> bool:
    """Whether srun was told to give each task GPUs that the others cannot see."""
    per_task, binding = (
        os.environ.get("SLURM_TRES_PER_TASK", ""),
        os.environ.get("SLURM_GPU_BIND") or os.environ.get("SLURM_TRES_BIND", ""),
    )
    bound = re.search(r"per_task|single|map_gpu|mask_gpu", binding)
    asked = "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in per_task
    return bool(bound or (asked and "none" not in binding))


def share(seat: Seat) -> list[int] | None:
    """Indices among the GPUs that this process can see, or None if it sees none."""
    listed = next((os.environ[name] for name in _VISIBLE if name in os.environ), None)
    on_host = int(os.environ.get("SLURM_GPUS_ON_NODE") or len(glob.glob("/dev/nvidia[0-9]*")))
    names = [name for name in (listed or "").split(",") if name not in ("", "-1", "NoDevFiles")]
    visible = on_host if listed is None else len(names)
    if not visible:
        return None
    if "SLURM_GPUS_ON_NODE" in os.environ:
        has_its_own = visible * seat.processes <= on_host
    else:
        # A short list may be this process's own, or all that the job has. It is taken for the
        # first only if it is too short to share, and the host has enough for every process.
        enough = visible * seat.processes <= on_host or (not on_host and visible == 1)
        has_its_own = listed is not None and visible < seat.processes and enough
    if has_its_own or _slurm_binds_gpus():
        return list(range(visible))
    if visible < seat.processes:
        raise ValueError(
            f"There are {seat.processes} processes on this host, and only {visible}"
            f" GPU{'s' * (visible > 1)} for them. Processes cannot share a GPU, so start at most"
            " one for each, or set JAX_PLATFORMS=cpu."
        )
    first, end = (visible * place // seat.processes for place in (seat.place, seat.place + 1))
    return list(range(first, end))
