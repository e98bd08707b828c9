"""Run the manual's SLURM recipe on a one-node cluster of its own, and cancel a worker in it.

It needs SLURM, MUNGE and dask-jobqueue, and listens on 127.0.0.1 alone. See docs/contributing.md.
"""

import contextlib
import getpass
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xlim
from tests.benchmarks.out_of_core import write_tracers

MANUAL = Path(__file__).parents[2] / "docs" / "large-cubes.md"
SHAPE = (256, 512, 512)
# The recipe is run as printed, but for its size and its network.
ON_ONE_NODE = {
    'cores=4, processes=1, memory="16 GB"': (
        'cores=1, memory="2 GB", '
        'scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}, '
        'worker_extra_args=["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]'
    ),
    "jobs=32": "jobs=2",
    '"8 GiB"': '"100 MiB"',
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def settings(folder):
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    named = {
        "ClusterName": "xlim",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "SlurmUser": user,
        "SlurmdUser": user,
        "AuthInfo": f"socket={folder}/munge",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "node.pid",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SlurmdParameters": "config_overrides",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000",
        "PartitionName": "one Nodes=ALL Default=YES",
    }
    return "".join(f"{name}={value}\n" for name, value in named.items())


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


def wait_until(condition, what):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.1)


@contextlib.contextmanager
def slurm(folder):
    (folder / "slurm.conf").write_text(settings(folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    subprocess.run(["mungekey", f"--keyfile={folder}/key-file"], check=True)
    files = [f"--{name}={folder}/{name}" for name in ("key-file", "pid-file", "seed-file")]
    munged = ["munged", "--foreground", "--force", f"--socket={folder}/munge", *files]
    with contextlib.ExitStack() as stack, open(folder / "daemons.log", "w") as log:
        for command in munged, ["slurmctld", "-D"], ["slurmd", "-D"]:
            daemon = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            wait_until((folder / "munge").exists, "MUNGE")
        wait_until(lambda: output_of("sinfo", "-h", "-o", "%t") == ["idle"], "the node")
        stack.callback(output_of, "scancel", "--me")
        yield


def recipe():
    (code,) = re.findall(r"```py\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    for printed, here in ON_ONE_NODE.items():
        assert printed in code, f"The manual's recipe no longer has {printed}."
        code = code.replace(printed, here)
    return code


def run_recipe(scratch, *, cancel):
    """Return the result, having checked that the run was quiet and left nothing."""
    with open("printed.txt", "w") as log:
        job = subprocess.Popen([sys.executable, "-c", recipe()], stdout=log, stderr=log)
    if cancel:
        wait_until(lambda: len(list(scratch.glob("*/*"))) > 20, "the first pass")
        first, _ = output_of("squeue", "-h", "-t", "running", "-o", "%i")
        subprocess.run(["scancel", first], check=True)
    assert job.wait(600) == 0, Path("printed.txt").read_text()
    assert not list(scratch.iterdir()), "Scratch files were left."
    wait_until(lambda: not output_of("squeue", "-h"), "the workers to end")
    for log in map(Path.read_text, [Path("printed.txt"), *Path().glob("slurm-*.out")]):
        assert "Traceback" not in log, log
    result = xlim.open_cube("co_lcb.nc").load()
    os.remove("co_lcb.nc")
    return result


def main():
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name), slurm(Path(name)):
        (scratch := Path(name) / "scratch").mkdir()
        os.environ["SCRATCH"] = str(scratch)
        write_tracers("tracers.nc", SHAPE)
        tracers = xlim.open_dataset("tracers.nc").rename(a="co")
        model = tracers.co.lim.power_spectrum().pipe(lambda s: s.assign(power=0.8 * s.power))
        tracers.lim.to_netcdf("survey.nc"), model.lim.to_netcdf("model.nc")
        expected = tracers.lim.lcb("co", signal_power=model)
        for cancel in False, True:
            result = run_recipe(scratch, cancel=cancel)
            worst = float(abs(result - expected).max() / expected.std())
            assert result.isnull().equals(expected.isnull())
            assert worst < 1e-4
            print(f"A worker cancelled: {cancel}. Largest difference over the rms: {worst:.1g}")


if __name__ == "__main__":
    main()
