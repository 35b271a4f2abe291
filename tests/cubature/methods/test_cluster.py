import os
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubature as cb
from cubature._core import compilation, progress

distributed = pytest.importorskip("distributed")


SETTINGS = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def test_workers_price_the_payoff_as_it_is_now(tmp_path, monkeypatch):
    (tmp_path / "users_payoff.py").write_text("STRIKE = 1.0\ndef f(x): return (x[0] - STRIKE) ** 2")
    monkeypatch.syspath_prepend(tmp_path)
    import users_payoff

    def run(**keywords):
        model, method = cb.BlackScholes([1.0, 1.0], 0.3, correlation=0.2), cb.MonteCarlo(1000)
        return cb.expectation(model, users_payoff.f, 1.0, steps=2, method=method, **keywords).value

    before = run()
    with (
        distributed.LocalCluster(n_workers=1, **SETTINGS) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert run(client=client) == before
        users_payoff.STRIKE = 1.3
        after = run()
        cipher, layout = jax.default_prng_impl("rbg"), jax.threefry_partitionable(False)
        with cipher, layout, distributed.get_task_stream(client) as stream:
            assert run(client=client) == run() == after != before
    assert stream.data


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.slow
def test_workers_give_the_local_digits_of_greeks_and_of_sampled_trees():
    given = cb.SDE.from_text("dX = -k*X*dt + dW", {"X": 1}, {"k": 0.5}), cb.Call(1.0), 1.0
    branching = cb.TreeSampling(2**10, sampler="tbba")

    def run(**keywords):
        found = cb.greeks(*given, steps=2, method=cb.Sobol(2**8), **keywords)
        sampled = cb.expectation(*given, steps=3, method=branching, **keywords)
        return found["k"], found.gamma, sampled.value

    with (
        distributed.LocalCluster(n_workers=1, **SETTINGS) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as stream,
    ):
        assert run(client=client) == run()
    assert len(stream.data) > 24


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_two_processes_and_a_lost_one_give_the_same_digits(monkeypatch):
    model = cb.BlackScholes(1.0, 0.3)
    runs = [
        (cb.Call(1.0), {"steps": 17, "method": cb.Tree()}),
        (lambda x: jnp.sqrt(x[0]), {"steps": 2, "method": cb.Sobol(2**18)}),
    ]
    local = [cb.expectation(model, payoff, 1.0, **keywords) for payoff, keywords in runs]
    with (
        distributed.LocalCluster(n_workers=2, **SETTINGS) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids, lost = list(client.run(os.getpid).values()), []

        def lose_a_worker(share):
            if 0 < share < 0.5 and not lost:
                lost.append(share)
                os.kill(pids[0], 9)

        monkeypatch.setattr(
            progress, "shown", lambda: nullcontext(progress.Progress(lose_a_worker))
        )
        with distributed.get_task_stream(client) as stream:
            remote = [
                cb.expectation(model, payoff, 1.0, client=client, **keywords)
                for payoff, keywords in runs
            ]
    assert lost
    assert len(stream.data) > 20
    assert [(r.value, r.stderr) for r in remote] == [(r.value, r.stderr) for r in local]


@pytest.mark.slow
def test_many_steps_make_no_large_graph():
    """Dask would warn, and a warning fails the test."""
    given = cb.Heston(1, 0.09, 2, 0.09, 0.3, -0.5), cb.Call(1.0), 1.0
    run = partial(cb.expectation, *given, steps=1200, method=cb.Sobol(1024))
    with (
        distributed.LocalCluster(n_workers=1, **SETTINGS) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert run(client=client).value == run().value


def test_a_caller_with_a_gpu_sends_what_a_worker_without_one_can_run(x64, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jax.export, "default_export_platform", lambda: "cuda")
        sent = compilation.Exported(lambda a, first: {"b": 2 * a + first}, (np.arange(3.0), 0))
    assert jax.export.deserialize(bytearray(sent._program)).platforms == ("cpu", "cuda")
    assert sent.compiled(np.arange(3.0), 1)["b"].tolist() == [1, 3, 5]
