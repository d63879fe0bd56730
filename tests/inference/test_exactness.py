import pytest

from tests.contract import Contract
from tests.inference import links


class TestCorners(Contract):
    @pytest.fixture(
        params=[
            links.Streams(snr=5),
            links.Alamouti(),
            links.Alamouti(modulation="16qam", tones=1, length=1),
            links.Taps(),
            links.Taps(orthogonal=False),
            links.Mirrored(),
            links.Echo(),
        ],
        ids=repr,
    )
    def link(self, request):
        return request.param
