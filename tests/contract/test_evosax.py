import pytest

from tests.contract.on_device import OnDevice
from tests.contract.on_host import OnHost

NAMES = ["Evosax distribution", "Evosax population"]


@pytest.fixture(scope="module", params=NAMES)
def name(request):
    return request.param


class TestOnDevice(OnDevice):
    pass


class TestOnHost(OnHost):
    pass
