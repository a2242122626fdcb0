import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from harness.broker import MOSQUITTO, Broker
from harness.postgres import POSTGRES, Postgres
from harness.site import Site

settings.register_profile(
    "quick", max_examples=60, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI may skip nothing: {report.longrepr}"
    return report


@pytest.fixture
def broker(tmp_path):
    """Mosquitto, or the embedded broker where that is not installed."""
    with Broker(tmp_path) as own:
        yield own


@pytest.fixture
def mosquitto():
    if not MOSQUITTO:
        pytest.skip("needs Mosquitto")


@pytest.fixture
def site(tmp_path, broker):
    with Site(tmp_path, broker) as own:
        yield own


@pytest.fixture
def offline(tmp_path):
    """A configuration and a state, with no broker."""
    with Site(tmp_path, None) as own:
        yield own


@pytest.fixture(scope="session")
def postgres():
    if not POSTGRES:
        pytest.skip("needs PostgreSQL")
    with Postgres("fsync=off") as own:
        yield own


@pytest.fixture
def postgres_url(postgres):
    return postgres.url(postgres.new_database())


@pytest.fixture(params=["sqlite", "postgres"])
def store_url(request):
    """Runs a test on both stores."""
    return request.getfixturevalue("postgres_url") if request.param == "postgres" else None
