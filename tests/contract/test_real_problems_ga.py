import pytest

from jaxga.algorithms import GA
from tests.contract.real_problems import RealProblems


@pytest.fixture(scope="module")
def algorithm():
    return GA()


class TestGA(RealProblems):
    pass
