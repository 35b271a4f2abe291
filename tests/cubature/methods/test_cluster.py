import os

import jax.numpy as jnp
import pytest

import cubature as cb
from cubature._methods import execution

distributed = pytest.importorskip("distributed")


@pytest.mark.filterwarnings("ignore")
def test_two_processes_and_a_lost_one_give_the_same_digits():
    model = cb.BlackScholes(1.0, 0.3)
    runs = [
        (cb.Call(1.0), {"steps": 17, "method": cb.Tree()}),
        (lambda x: jnp.sqrt(x[0]), {"steps": 2, "method": cb.Sobol(2**18)}),
    ]
    local = [cb.expectation(model, payoff, 1.0, **keywords) for payoff, keywords in runs]
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        pids, lost = list(client.run(os.getpid).values()), []

        def lose_a_worker(share):
            if 0 < share < 0.5 and not lost:
                lost.append(share)
                os.kill(pids[0], 9)

        with distributed.get_task_stream(client) as stream, execution.reporting(lose_a_worker):
            remote = [
                cb.expectation(model, payoff, 1.0, client=client, **keywords)
                for payoff, keywords in runs
            ]
    assert lost
    assert len(stream.data) > 20
    assert [(r.value, r.stderr) for r in remote] == [(r.value, r.stderr) for r in local]
