"""`filter` against Kalman's, and against a published likelihood."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cubature as cb
from papers.filters import kalman, linear_model, simulated

METHODS = [cb.Kolmogorov(), cb.Recombination()]
each_method = pytest.mark.parametrize("method", METHODS, ids=["mesh", "cloud"])
WELL = cb.SDE.from_text("dX = (X - X^3) dt + 0.7 dW", {"X": 0.0})
SEEN = [0.9, 1.2, 0.4, -0.1, -0.8, -1.3, -0.7, 0.2, -1.1, -0.9]
TIMES = np.array([0.0, 0.3, 0.5, 1.2, 1.5, 1.8])
DATA = np.array([0.4, 0.1, np.nan, -0.3, 0.5, 0.2])


def ou(a=1.0, s=0.5, x=0.3):
    return cb.SDE.from_text("dX = -a X dt + s dW", {"X": x}, {"a": a, "s": s})


def exact(a=1.0, s=0.5, x=0.3, noise=0.3, data=DATA, variance=0.0):
    first = np.array([x]), np.array([[variance]])
    return kalman(np.array([[-a]]), np.array([[s]]), TIMES, data, noise, *first)


@pytest.mark.parametrize(("method", "tol"), [(METHODS[0], 1e-9), (METHODS[1], 1e-4)])
def test_the_double_well(method, tol):
    seen = cb.Observation("X", noise=0.5)
    times = np.arange(1, 11) / 2
    found = cb.filter(WELL, times, SEEN, seen, initial=stats.norm(1, 0.25), method=method)
    assert abs(found.log_likelihood + 9.764519232411) <= found.error + 1e-12 <= 1.01 * tol
    assert found.mean[-1, 0] == pytest.approx(-0.8958471680595, abs=tol)
    assert found.std[-1, 0] ** 2 == pytest.approx(0.0937572751142, abs=tol)


@each_method
def test_uneven_times_a_gap_in_the_data_and_the_gradient(method):
    found = cb.filter(
        ou(), TIMES, DATA, cb.Observation("X", 0.3), method=method, wrt=["a", "s", "X", "noise"]
    )
    true = exact()
    assert abs(found.log_likelihood - true.log_likelihood) <= found.error
    np.testing.assert_allclose(found.mean, true.mean, atol=1e-4)
    np.testing.assert_allclose(
        found.expectation("X^2"), (true.mean**2 + true.std**2)[:, 0], atol=1e-4
    )
    for name, at in {"a": 1.0, "s": 0.5, "X": 0.3, "noise": 0.3}.items():
        up, down = (exact(**{name.lower(): at + h}).log_likelihood for h in (1e-5, -1e-5))
        assert found.gradient[name] == pytest.approx((up - down) / 2e-5, abs=2e-3), name


@pytest.mark.slow
def test_a_datum_of_the_square_has_two_modes_and_one_name_has_a_gradient():
    given = ou(), TIMES[1:], DATA[1:] ** 2 + 0.5, cb.Observation("X^2", 0.1)
    true = cb.filter(*given, wrt="s", tol=1e-6)
    found = cb.filter(*given, wrt="s", tol=1e-2, method=cb.Recombination())
    assert abs(found.log_likelihood - true.log_likelihood) <= found.error
    assert found.gradient["s"] == pytest.approx(true.gradient["s"], rel=0.02)


def test_a_log_density_in_text_and_a_stationary_start():
    seen = cb.Observation(log_density="-(y - X)^2 / (2 r^2) - log(2 pi r^2) / 2", params={"r": 0.3})
    found = cb.filter(ou(), TIMES, DATA, seen, initial="stationary", tol=1e-6)
    assert abs(found.log_likelihood - exact(x=0.0, variance=0.125).log_likelihood) <= found.error


@pytest.mark.slow
@pytest.mark.parametrize(("size", "method"), [(2, METHODS[0]), (2, METHODS[1]), (3, None)])
def test_more_dimensions(size, method):
    drift, loading = -0.5 * np.eye(size) + np.eye(size, k=1) - np.eye(size, k=-1), np.eye(size)
    times = np.arange(1, 9) / 4
    data = simulated(drift, loading, times, 0.55, np.random.default_rng(0))
    seen = cb.Observation("X_1", 0.55)
    found = cb.filter(linear_model(drift, loading), times, data, seen, method=method)
    true = kalman(drift, loading, times, data, 0.55)
    assert abs(found.log_likelihood - true.log_likelihood) <= found.error
    assert (np.abs(found.mean - true.mean) <= found.mean_error + 1e-12).all()
    np.testing.assert_allclose(found.mean, true.mean, atol=1e-3 if size == 2 else 5e-3)


@each_method
@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize(("noise", "deviations"), [(0.3, 8), (0.003, 0.5)])
def test_an_outlier_or_a_sharp_datum_is_resolved_or_flagged(method, noise, deviations):
    data = DATA.copy()
    data[0] = np.nan
    data[3] = deviations * np.hypot(0.33, noise)
    found = cb.filter(ou(), TIMES, data, cb.Observation("X", noise), method=method, tol=1e-2)
    assert np.isfinite(found.log_likelihood)
    assert abs(found.log_likelihood - exact(noise=noise, data=data).log_likelihood) <= found.error


def test_pandas_in_and_out_and_the_plot():
    pandas = pytest.importorskip("pandas")
    series = pandas.Series(DATA, index=TIMES, dtype="Float64")
    found = cb.filter(ou(), None, series, cb.Observation(lambda x: x[0], 0.3), tol=1e-6)
    np.testing.assert_allclose(found.to_pandas()["X mean"], exact().mean[:, 0], atol=1e-6)
    assert len(found.plot().axes[0].lines) == 2


COUNTS = cb.Observation(
    log_density=lambda y, x: jnp.where(y >= 0, y * x[0] - jnp.exp(x[0]), -jnp.inf)
)


@pytest.mark.parametrize(
    ("times", "data", "seen", "words"),
    [
        ([1, 3, 2], [0, 0, 0], None, "row 2 of times"),
        ([1, 2], [0, 0, 0], None, "a row of data for each"),
        ([1, 2], [[0, 1], [0]], None, "row 1 of data"),
        ([1, 2], [[0, 1], [0, 1]], None, "2 entries, and the observation has 1"),
        ([1, 2], [0, np.inf], None, "row 1 of data"),
        ([1, 2], [1, -1], COUNTS, "row 1 of data.* impossible"),
    ],
)
def test_bad_data_are_pointed_at(times, data, seen, words):
    with pytest.raises(ValueError, match=words):
        cb.filter(ou(), times, data, seen or cb.Observation("X", 0.3))


@pytest.mark.parametrize("noise", [None, 0.0])
def test_data_with_no_noise_are_refused(noise):
    with pytest.raises(ValueError, match="no noise"):
        cb.Observation("X", noise)
