import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import collections, jax.monitoring
from tests.inference.test_loop import Toy
events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.rpartition("/")[2]]))
fit = Toy().fit(seed=1, draws=20)
print(events["cache_hits"], float(fit.posterior.value.sum()))
"""


def test_a_second_process_reuses_the_compiled_program(tmp_path):
    environment = os.environ | {"JAXOCC_CACHE": str(tmp_path)}
    command, root = [sys.executable, "-W", "ignore", "-c", SCRIPT], Path(__file__).parents[2]
    cold, warm = (subprocess.check_output(command, cwd=root, env=environment, text=True).split() for _ in range(2))
    assert int(cold[0]) == 0 and int(warm[0]) >= 1 and cold[1] == warm[1]
    assert list((tmp_path / "compiled").glob("jit_run_chunk*"))
