"""A solve and its gradient in two processes. Run as a script, this file is one of them."""

import json
import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgjax

B = np.random.default_rng(0).normal(size=(16, 8))

# Gloo picks its own address, so it gets a network namespace with only loopback in it.
LOOPBACK_UP = """
import fcntl, socket, struct
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
"""
PAIR = """
import subprocess, sys
ranks = [subprocess.Popen([sys.executable, sys.argv[1], rank]) for rank in "01"]
sys.exit(any([rank.wait() for rank in ranks]))
"""


def loss(shift, b):
    def A(u):
        return (4 + shift) * u - sum(jnp.roll(u, k, axis) for k in (1, -1) for axis in (0, 1))

    x = cgjax.solve(A, b).x
    return jnp.sum(jnp.sin(x)), x


run = jax.jit(jax.grad(loss, (0, 1), has_aux=True))


def isolation():
    """A command prefix that makes a network namespace, or None."""
    for prefix in (["unshare", "-n"], ["unshare", "-rn"]):
        try:
            probe = [*prefix, sys.executable, "-c", LOOPBACK_UP]
            subprocess.run(probe, check=True, capture_output=True, timeout=20)
        except (OSError, subprocess.SubprocessError):
            continue
        return prefix
    return None


@pytest.mark.slow
def test_two_processes_match_one(tmp_path):
    if (prefix := isolation()) is None:
        pytest.skip("`unshare -n` cannot make a network namespace to keep the traffic on loopback")
    command = [*prefix, sys.executable, "-c", LOOPBACK_UP + PAIR, __file__]
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    with subprocess.Popen(command, cwd=tmp_path, env=env, start_new_session=True) as pair:
        try:
            assert pair.wait(timeout=120) == 0
        finally:
            if pair.poll() is None:
                os.killpg(pair.pid, signal.SIGKILL)
    halves = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1)]
    (slope, gradient), x = run(0.1, B)
    assert [half["slope"] for half in halves] == pytest.approx([float(slope)] * 2, rel=1e-8)
    for name, wanted in {"gradient": gradient, "x": x}.items():
        np.testing.assert_allclose(halves[0][name] + halves[1][name], wanted, atol=1e-8)


def work(rank):
    address = "127.0.0.1:29400"
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    mesh = jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,))
    rows = jax.NamedSharding(mesh, jax.P("x"))
    b = jax.make_array_from_process_local_data(rows, np.split(B, 2)[rank])
    (slope, gradient), x = run(0.1, b)
    sol = cgjax.solve(lambda v: 2 * v, b)  # An eager call reads its verdict on each host.
    assert sol.converged and "1 step" in sol.message
    own = {"slope": slope, "gradient": gradient, "x": x}
    with open(f"{rank}.json", "w") as file:
        json.dump({name: u.addressable_data(0).tolist() for name, u in own.items()}, file)
    jax.distributed.shutdown()


if __name__ == "__main__":
    work(int(sys.argv[1]))
