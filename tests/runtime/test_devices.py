"""Which devices are used, on one host and on two."""

import os
import socket
import subprocess
import sys

import jax
import pytest

from jaxmmi.speech.runtime import hosts
from jaxmmi.speech.runtime.hosts import chosen_devices, use_devices


def test_only_the_chosen_devices_are_used():
    assert use_devices(2) == 2 and list(chosen_devices()) == jax.devices()[:2]
    assert use_devices(None) == 3 and list(chosen_devices()) == jax.devices()


# Each host has three devices and uses two. The second host comes late to its first sum.
HOST = """
import sys, time
from pathlib import Path
import jax, numpy as np
from jaxmmi.speech.runtime.checkpoints import load_checkpoint, save_checkpoint
from jaxmmi.speech.runtime.hosts import chosen_devices
from jaxmmi.speech.runtime.hosts import from_all_hosts, from_first_host, host_number, join_hosts
from jaxmmi.speech.runtime.process import start_runtime

jax.config.update("jax_num_cpu_devices", 3)
join_hosts()
jax.devices()
assert start_runtime(2, distributed=True) == 2
time.sleep(35 * host_number())
add = jax.pmap(lambda x: jax.lax.psum(x, "i"), "i", devices=chosen_devices(all_hosts=True))
total = np.asarray(add(np.array([1.0, 2.0]) * 10 ** host_number()))
save_checkpoint(Path(sys.argv[1]), {"x": total})
total = load_checkpoint(Path(sys.argv[1]), {"x": 0})["x"]
first, name = from_first_host((np.float32([host_number() + 5]), "name"))
print(total.tolist(), from_all_hosts(np.array([host_number()])).tolist(), first.tolist(), name)
"""


def test_a_late_host_is_waited_for_and_each_uses_its_own_devices(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    meeting = dict.fromkeys(("JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"), address)
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", HOST, tmp_path / "exp[1]/checkpoint"],
            env=os.environ | meeting | {"JAX_NUM_PROCESSES": "2", "JAX_PROCESS_ID": str(number)},
            stdout=subprocess.PIPE,
            text=True,
        )
        for number in range(2)
    ]
    try:
        said = [host.communicate(timeout=200)[0] for host in processes]
    finally:
        for host in processes:
            host.kill()
    assert [text.splitlines()[-1] for text in said] == ["[33.0, 33.0] [0, 1] [5.0] name"] * 2


@pytest.mark.parametrize(
    ("cause", "raised"),
    [
        ("remote process exited or there was a network error", SystemExit),
        ("unhandled cuda error: out of memory", RuntimeError),
    ],
)
def test_only_a_host_that_has_gone_is_called_lost_and_the_cause_shows(monkeypatch, cause, raised):
    monkeypatch.setattr(hosts, "host_count", lambda: 2)
    monkeypatch.setattr(hosts.atexit, "register", lambda _: None)
    with pytest.raises(raised, match=cause), hosts.leaving_on_failure():
        raise RuntimeError(f"INTERNAL: NCCL operation ncclAllReduce failed: {cause}")
