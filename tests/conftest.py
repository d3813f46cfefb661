import os

import jax
import pytest
from hypothesis import HealthCheck, settings

import tsrmab_ppl as tp

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _shared_code(tmp_path_factory):
    """Modules compile many of the same programs, so all workers keep them in one folder."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(autouse=True)
def _optimisation(request):
    """Most tests wait for the compiler, which is twice as quick if it does not optimise."""
    is_marked = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not is_marked)
    yield
    jax.config.update("jax_disable_most_optimizations", False)  # For fixtures that tests share.


@pytest.fixture(autouse=True)
def _no_stored_code(monkeypatch):
    """Keep subprocesses out of the user's cache folder, and their compilations short."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


@pytest.fixture(scope="session")
def _compiled():
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration, **details: events.append(event)
    )
    return events


@pytest.fixture
def compilations(_compiled):
    """A function that gives the number of XLA compilations so far."""
    return lambda: sum(event.endswith("backend_compile_duration") for event in _compiled)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def read(tmp_path):
    """`read_log` on a file with this content."""

    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tp.read_log(path, **options)

    return read
