import pytest

from tests.contract.cases import ALGORITHMS
from tests.contract.on_device import OnDevice
from tests.contract.on_host import OnHost, assert_undeclared_noise_ends

NAMES = ["GA", "Tsoulos"]


@pytest.fixture(scope="module", params=NAMES)
def name(request):
    return request.param


class TestOnDevice(OnDevice):
    pass


class TestOnHost(OnHost):
    pass


def test_noise_that_was_not_declared_does_not_keep_ga_going():
    assert_undeclared_noise_ends(ALGORITHMS["GA"].usual)
