import secrets

import pytest

from drivers import Identity
from drivers.locks import InstrumentBusyError, address_key, holding, identity_key


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("TCPIP::127.0.0.1::5025::SOCKET", "tcpip0::localhost::5025::socket"),
        ("TCPIP::127.0.0.1::INSTR", "TCPIP0::127.0.0.1::inst0::INSTR"),
        ("USB::0x05E6::0x2460::44::INSTR", "USB0::1510::9312::44::0::INSTR"),
        ("GPIB::18", "GPIB0::18::INSTR"),
        ("com3", "ASRL3::INSTR"),
        ("COM12", r"\\.\COM12"),
        ("/dev/ttyUSB0", "ASRL/dev/ttyUSB0::INSTR"),
    ],
)
def test_two_spellings_of_an_address_are_one(one, other):
    assert address_key(one) == address_key(other)


def test_other_addresses_stay_apart():
    resources = ["GPIB0::18", "GPIB1::18", "GPIB::8", "COM1", "COM10"]
    resources += [f"TCPIP::127.0.0.1::{port}::SOCKET" for port in (5025, 5026)]
    assert len({address_key(resource) for resource in resources}) == len(resources)


def test_an_instrument_without_a_serial_number_is_known_by_its_address_alone():
    assert identity_key(Identity("HEWLETT-PACKARD", "34401A", "0")) is None
    assert identity_key(Identity("Agilent", "N6974A", "MY1")) == identity_key(
        Identity("Keysight", "N6974A", "MY1")
    )


def test_a_lock_is_held_until_its_block_ends():
    key = secrets.token_hex()
    with holding(key, "The unit", 0), pytest.raises(InstrumentBusyError, match="The unit is in"):
        holding(key, "The unit", 0).__enter__()
    with holding(key, "The unit", 0):
        pass
