import pytest

from jaxocc.inference.runtime import precision


@pytest.fixture
def x64():
    with precision():
        yield
