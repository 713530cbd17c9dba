import pytest

from jaxga.algorithms import Auto
from tests.contract.real_problems import RealProblems


@pytest.fixture(scope="module")
def algorithm():
    return Auto()


class TestAuto(RealProblems):
    pass
