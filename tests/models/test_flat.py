import pytest

from pfcomm import Flat
from tests.contract import Contract


class TestContract(Contract):
    @pytest.fixture(
        params=[
            {"modulation": "dqpsk", "length": 5},
            {"modulation": "dbpsk", "fading": "arma", "ar": (0.1, 0.8), "impulse_probability": 0.1},
            {"modulation": "16qam", "pilots": 1, "antennas": 2, "rice": 2},
            {"modulation": "8dpsk", "stay": 0.9, "fading": "jakes", "length": 3},
        ],
        ids=str,
    )
    def link(self, request):
        return Flat(**{"snr": 10, "length": 4, **request.param})


class TestContractWithImpulsesAtEachAntenna(Contract):
    plates_enumerate = True

    @pytest.fixture
    def link(self):
        return Flat(modulation="dbpsk", snr=10, length=3, antennas=2, impulse_probability=0.2)
