"""Run both of the manual's SLURM examples, as printed, under a real SLURM of one node, and compare their numbers.

    apt-get install slurmctld slurmd slurm-client munge iproute2
    python -m benchmarks.slurm        # as root

The script starts its own munge, controller and node, with their files in a temporary folder. They live in new network
and process namespaces, so they can reach nothing else, disturb no SLURM that the machine has, and end with the script.
The node claims the processors, memory and `ib0` that the examples ask for, whatever the machine has.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.kills import largest_gap, numbers
from benchmarks.measure import print_table
from snfp.data_prep.demo import write_demo

MANUAL = Path(__file__).resolve().parents[1] / "docs" / "operations.md"
PROGRAMS = ("unshare", "ip", "munged", "slurmctld", "slurmd", "sbatch")
ISOLATED = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
PATIENCE_SECONDS = 1800

# The memory admits two of the script's four jobs. The others stay in the queue, as they may on a busy cluster.
SLURM_CONF = """\
ClusterName=trial
SlurmctldHost={host}(192.0.2.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
MailProg=/bin/true
MessageTimeout=60
NodeName={host} NodeAddr=192.0.2.1 CPUs=32 RealMemory=65536
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def start_slurm(folder: Path) -> None:
    for command in ("link set lo up", "link add ib0 up type bridge", "address add 192.0.2.1/24 dev ib0"):
        output_of("ip", *command.split())

    (folder / "munge.key").touch(mode=0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "log", "pid", "seed")]
    output_of("munged", f"--socket={folder}/munge.socket", *files)

    (folder / "slurm.conf").write_text(SLURM_CONF.format(host=socket.gethostname().partition(".")[0], folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    for daemon, home in (("slurmctld", "state"), ("slurmd", "spool")):
        (folder / home).mkdir()
        output_of(daemon)
    wait_until(lambda: output_of("sinfo", "--noheader", "--format=%T") == "idle", "the node to come up", 60)


def run_example(language: str, word: str, folder: Path) -> list[str]:
    """Run the manual's block that has this word, on the demo. Returns the states in which its jobs ended."""
    blocks = re.findall(rf"(?ms)^```{language}\n(.*?)^```", MANUAL.read_text(encoding="utf-8"))
    (example,) = [block for block in blocks if word in block]
    demo = write_demo(folder).config
    config = re.sub(r"(?m)^output *=.*$", 'output = "run"', demo.read_text(encoding="utf-8"))
    (folder / "study.toml").write_text(config, encoding="utf-8")
    (folder / "example").write_text(example, encoding="utf-8")

    earlier = len(job_states())
    subprocess.run([sys.executable if language == "python" else "sh", "example"], cwd=folder, check=True)
    wait_until(lambda: not output_of("squeue", "--noheader"), "the jobs to end", PATIENCE_SECONDS)
    if not (folder / "run" / "results.json").exists():
        raise SystemExit("There are no results:\n" + "".join(log.read_text() for log in folder.glob("slurm-*.out")))
    return job_states()[earlier:]


def job_states() -> list[str]:
    jobs = output_of("squeue", "--noheader", "--states=all", "--sort=i", "--format=%T|%N").splitlines()
    return [state.lower() + ("" if node else " in the queue") for state, node in (job.split("|") for job in jobs)]


def output_of(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{command[0]} failed: {done.stderr}")
    return done.stdout.strip()


def wait_until(condition: Callable[[], bool], awaited: str, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            logs = Path(os.environ["SLURM_CONF"]).parent.glob("*.log")
            raise SystemExit("".join(log.read_text() for log in logs) + f"Gave up waiting for {awaited}.")
        time.sleep(1)


def trial(folder: Path) -> int:
    os.environ["PATH"] = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    start_slurm(folder)
    study = folder / "study"  # the same for both, since the results name their inputs
    one_node = run_example("sh", "sbatch ", study)
    (study / "run").rename(folder / "first")
    jobqueue = run_example("python", "SLURMCluster", study)
    gap = largest_gap(numbers(folder / "first"), numbers(study / "run"))
    print_table(["Example", "Its jobs"], [("sbatch", ", ".join(one_node)), ("dask-jobqueue", ", ".join(jobqueue))])
    print(f"{output_of('sbatch', '--version')}: the largest gap between the two runs' numbers is {gap:.1e}")
    return 0 if gap == 0 and one_node == ["completed"] else 1


def main() -> int:
    if os.getpid() == 1:  # the first process of the new namespace
        return trial(Path(sys.argv[1]))
    if missing := [name for name in PROGRAMS if not shutil.which(name)]:
        raise SystemExit(f"This needs {', '.join(missing)}.\n\n{__doc__}")
    if os.geteuid():
        raise SystemExit("Namespaces and SLURM's daemons need root.")
    with tempfile.TemporaryDirectory(prefix="snfp-slurm-") as folder:
        os.chmod(folder, 0o711)  # munge insists that everyone can reach its socket
        return subprocess.run([*ISOLATED, sys.executable, "-m", "benchmarks.slurm", folder]).returncode


if __name__ == "__main__":
    raise SystemExit(main())
