import gc
import os
import tempfile

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
gc.set_threshold(200_000)  # tracing makes so many objects that collecting slows it by a fifth


def pytest_configure(config):
    if "PYTEST_XDIST_WORKER" not in os.environ:  # the workers inherit it
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["SWEEP_CACHE"] = os.environ.get("SWEEP_TEST_CACHE", cache.name)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def computed(monkeypatch):
    """The boxes that are computed from here on."""
    from sweep.engine.scheduling import job

    boxes, evaluate = [], job.evaluate
    monkeypatch.setattr(job, "evaluate", lambda *given: boxes.append(given[2]) or evaluate(*given))
    return boxes
