import gc
import json
import sys
import warnings

import jax
import pytest
from hypothesis import HealthCheck, settings

import tsrmab_ppl as tp
from tsrmab_ppl.cli import main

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
def stored_code(pytestconfig, tmp_path_factory):
    """One folder of compiled programs for all workers and subprocesses, and for the next run."""
    cache = getattr(pytestconfig, "cache", None)
    folder = cache.mkdir("compiled") if cache else tmp_path_factory.mktemp("compiled")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    gc.set_threshold(100_000)  # Tracing makes many small objects.
    return folder


@pytest.fixture(autouse=True)
def _optimisation(request):
    """Most tests wait for the compiler, which is twice as quick if it does not optimise."""
    is_marked = request.node.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not is_marked)
    yield
    jax.config.update("jax_disable_most_optimizations", False)  # For fixtures that tests share.


@pytest.fixture(autouse=True)
def _quick_subprocesses(monkeypatch, stored_code):
    """They also stay out of the user's cache folder."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(stored_code))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)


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


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a line of `tsrmab` in an empty folder. It gives the JSON, or else what was printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["tsrmab", *line.split(), *map(str, more)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
            warnings.simplefilter("always", tp.InferenceWarning)
            main()
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return json.loads(printed.out) if "--json" in line and not status else printed

    return run
