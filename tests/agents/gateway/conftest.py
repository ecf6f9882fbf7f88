import pytest

from support.gateways import Gateways


@pytest.fixture
def gateways(tmp_path):
    with Gateways(tmp_path) as started:
        yield started
