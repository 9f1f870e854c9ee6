import json
import socket

import numpy as np
import pytest

from tests.helpers import output_of, python

pytestmark = pytest.mark.versions

WORK = """
import json, os, sys
os.environ["JAXREFLECT_NATIVE"] = "0"  # which would use threads for the devices of one CPU
import jax
import numpy as np
if len(sys.argv) > 1:
    from jax._src.lib import _jax  # JAX has no public way to keep gloo on loopback
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = lambda **options: gloo(**options, hostname="127.0.0.1")
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        coordinator_address=address, coordinator_bind_address=address, num_processes=2,
        process_id=int(sys.argv[2]), cluster_detection_method="deactivate",
    )
import jaxreflect as rf

key, disc, density = jax.random.key(0), rf.Ball([0, 0], 1), lambda x: -0.5 * x @ x
sde = rf.langevin(density)
paths = rf.simulate(key, sde, disc, [0, 0], step_size=0.01, num_paths=5003, save_at=[0.5])
out = rf.sample(key, density, disc, num_chains=67, num_draws=4, num_warmup=16)
print(json.dumps({
    "devices": jax.device_count(),
    "paths": np.r_[paths.final[::97], paths.saved[-3:, 0]].tolist(),
    "draws": np.asarray(out.draws).tolist(),
    "step": out.diagnostics.step_size,
}))
"""


def result_of(process):
    return json.loads(output_of(process).splitlines()[-1])


def test_the_answer_is_the_same_on_any_number_of_devices_and_hosts():
    one, *others = (result_of(python(WORK, JAX_NUM_CPU_DEVICES=n)) for n in "124")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    hosts = [python(WORK, port, i, JAX_NUM_CPU_DEVICES="2") for i in range(2)]
    try:
        others += [result_of(host) for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [result["devices"] for result in (one, *others)] == [1, 2, 4, 4, 4]
    for other in others:
        np.testing.assert_allclose(other["paths"], one["paths"], atol=1e-4)
        np.testing.assert_allclose(other["step"], one["step"], rtol=1e-3)
        np.testing.assert_allclose(other["draws"], one["draws"], atol=0.02)
