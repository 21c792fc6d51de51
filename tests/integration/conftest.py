"""A test that takes the argument `rank` runs in both processes of a two-rank group."""

import inspect

import pytest

from tests.integration.ranks import Pair


@pytest.fixture(scope="session")
def pair():
    pair = Pair()
    yield pair
    pair.stop()


@pytest.fixture
def rank(pair):
    """Stands for the number that each process fills in."""


def pytest_pyfunc_call(pyfuncitem):
    names = inspect.signature(pyfuncitem.obj).parameters
    if "rank" not in names:
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in names if name != "rank"}
    if failure := pyfuncitem.funcargs["pair"].run(pyfuncitem.obj, arguments):
        pytest.fail(failure, pytrace=False)
    return True
