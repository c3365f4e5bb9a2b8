"""Two nodes under torchrun must give one process's pairs: ``python -m benchmarks.two_nodes``.

The nodes are two network namespaces joined by a virtual cable, so it needs Linux, root and ``ip``.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd

ADDRESSES = ("10.213.0.1", "10.213.0.2")
QUIET = ["--trainer.logger", "false", "--study.enabled", "false", "--trainer.accelerator", "cpu"]


def ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


@contextmanager
def namespaces() -> Iterator[list[str]]:
    names = [f"nsm-{os.getpid()}-{node}" for node in (0, 1)]
    with ExitStack() as stack:
        for name in names:
            ip(f"netns add {name}")
            stack.callback(ip, f"netns delete {name}")
        ip(f"link add cable netns {names[0]} type veth peer name cable netns {names[1]}")
        for name, address in zip(names, ADDRESSES, strict=True):
            ip(f"-n {name} address add {address}/24 dev cable")
            ip(f"-n {name} link set cable up")
            ip(f"-n {name} link set lo up")
        yield names


def main() -> None:
    variables = {**os.environ, "GLOO_SOCKET_IFNAME": "cable", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder, namespaces() as names, ExitStack() as stack:
        nodes = []
        for rank, name in enumerate(names):
            torchrun = (
                f"-m torch.distributed.run --nnodes 2 --nproc-per-node 1 --node-rank {rank} "
                f"--master-addr {ADDRESSES[0]} --master-port 29500 -m nsm fit --config demo"
            )
            command = ["ip", "netns", "exec", name, sys.executable, *torchrun.split(), *QUIET]
            nodes.append(subprocess.Popen(command, cwd=folder, env=variables))
            stack.callback(nodes[-1].terminate)
        if any(node.wait(timeout=600) for node in nodes):
            sys.exit("A node failed.")
        (together,) = Path(folder, "runs").iterdir()
        test = [sys.executable, "-m", "nsm", "test", "--ckpt_path", str(together), *QUIET]
        subprocess.run(test, cwd=folder, env=variables, check=True)
        (alone,) = set(Path(folder, "runs").iterdir()) - {together}
        pairs = [pd.read_csv(run / "pairs.csv") for run in (together, alone)]
    if pairs[0].empty or not pairs[0].equals(pairs[1]):
        sys.exit("The pairs differ.")
    print(f"Two nodes and one process give the same {len(pairs[0]):,} pairs.")


if __name__ == "__main__":
    main()
