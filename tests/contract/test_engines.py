import pytest

from jaxga.algorithms import GA, Restarts
from tests.contract.cases import ALGORITHMS
from tests.contract.on_device import OnDevice
from tests.contract.on_host import OnHost, assert_undeclared_noise_ends

NAMES = ["CMA", "ES", "DE", "Restarts"]


@pytest.fixture(scope="module", params=NAMES)
def name(request):
    return request.param


class TestOnDevice(OnDevice):
    pass


class TestOnHost(OnHost):
    pass


@pytest.mark.parametrize(
    "algorithm", [ALGORITHMS["Restarts"].usual, Restarts(GA())], ids=["small", "default"]
)
def test_noise_that_was_not_declared_does_not_keep_restarts_going(algorithm):
    assert_undeclared_noise_ends(algorithm)
