"""One of two hosts, both on the loopback interface. Arguments: its number, and the port."""

import json
import sys
from functools import partial

import jax
import numpy as np
from jax._src.lib import _jax
from jax.sharding import Mesh

LOOPBACK = "127.0.0.1"


def results(mesh):
    # Imported late: these make arrays, which must wait for `jax.distributed.initialize`.
    import ftm_jax as ftm
    from tests.devices.problems import BOOK, equation, method, numbers

    def y0(start):
        return ftm.solve(equation(start), method(ftm.PathChaos(2)), mesh=mesh).y0

    prices = ftm.price(BOOK, ftm.BlackScholes(100, 0.2, 0.01), mesh=mesh)
    return numbers((prices, jax.jit(jax.value_and_grad(y0))(0.3))).tolist()


def main(number, port):
    # JAX has no option for Gloo's address, which is otherwise what the host's name resolves to.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname=LOOPBACK)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"{LOOPBACK}:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=number,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    assert jax.device_count() == 2 * jax.local_device_count()
    print(json.dumps(results(Mesh(np.array(jax.devices()), ("devices",)))))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
