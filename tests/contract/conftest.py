import pytest

pytest.register_assert_rewrite(
    "tests.contract.on_device", "tests.contract.on_host", "tests.contract.real_problems"
)
