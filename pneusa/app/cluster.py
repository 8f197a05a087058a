"""What a scheduler or a launcher says about this process. Needs no torch."""

import os
import subprocess
import sys

# From here on, step numbers stand for Slurm's own steps: the batch script, an interactive shell.
_SPECIAL_STEPS = 2**32 - 16


def job() -> str | None:
    """The Slurm job, by a name that a requeue keeps."""
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    return f"{array}_{task}" if array and task else os.environ.get("SLURM_JOB_ID")


def is_requeued() -> bool:
    return _number("SLURM_RESTART_COUNT") > 0


def srun_tasks() -> int:
    """How many copies of this program `srun` started. A batch script has SLURM_NTASKS too."""
    # The shell of `srun --pty bash` has its step's variables, and passes them to its commands.
    # Lightning knows it by the job's name.
    is_interactive = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if (is_interactive or "SLURM_PTY_PORT" in os.environ) and _number(
        "SLURM_TASK_PID"
    ) != os.getpid():
        return 1
    step = _number("SLURM_STEP_ID", "SLURM_STEPID", default=_SPECIAL_STEPS)
    is_step = step < _SPECIAL_STEPS or _number("SLURM_PROCID") > 0
    return _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", default=1) if is_step else 1


def is_launched() -> bool:
    """Whether a process for each device exists already: pneusa's, torchrun's, srun's or MPI's."""
    by_mpi = _number("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "JSM_NAMESPACE_SIZE") > 1
    return "LOCAL_RANK" in os.environ or by_mpi or srun_tasks() > 1


def rank() -> int:
    """Zero in the one process that writes the run's files."""
    if "RANK" not in os.environ and "LOCAL_RANK" in os.environ:
        return _number("LOCAL_RANK") or _number("NODE_RANK")
    names = ("RANK", "OMPI_COMM_WORLD_RANK", "PMI_RANK", "JSM_NAMESPACE_RANK", "SLURM_PROCID")
    return _number(*names) if is_launched() else 0


def requeue() -> None:
    try:
        subprocess.run(["scontrol", "requeue", str(job())], check=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        print(f"`scontrol requeue {job()}` failed. Submit the job again.", file=sys.stderr)
    else:
        print(f"Job {job()} is requeued, and will resume by itself.", file=sys.stderr)


def _number(*names: str, default: int = 0) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), default)
