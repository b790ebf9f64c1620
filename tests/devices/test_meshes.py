"""Many devices and hosts give what one device gives."""

import json
import socket

import pytest
from numpy.testing import assert_allclose

from tests.devices import host
from tests.devices.processes import outputs, start


@pytest.mark.slow
def test_four_devices():
    arguments = ("-q", "--tb=short", "-p", "no:cacheprovider", "tests/devices/four_devices.py")
    outputs(start("-m", "pytest", *arguments, devices=4))


def test_two_hosts(compile_quickly):
    with socket.socket() as free:
        free.bind((host.LOOPBACK, 0))
        port = free.getsockname()[1]
    printed = outputs(*(start("-m", "tests.devices.host", number, port) for number in range(2)))
    first, second = (json.loads(text.splitlines()[-1]) for text in printed)
    assert first == second
    assert_allclose(first, host.results(None), rtol=1e-11)
