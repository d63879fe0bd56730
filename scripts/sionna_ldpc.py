"""Blind turbo reception of a 5G LDPC code, with Sionna's encoder and decoder.

pip install sionna-no-rt
python scripts/sionna_ldpc.py [--snr 7] [--frames 100]

Both libraries use ln P(1) / P(0) and the same bit order, so soft bits pass between them unchanged.
"""

import argparse

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper

import pfcomm
from pfcomm import turbo_receive

MESSAGE_BITS, CODED_BITS = 256, 512


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr", type=float, default=7.0, help="Es/N0 in dB")
    parser.add_argument("--frames", type=int, default=100)
    flags = parser.parse_args()

    every_label = (torch.arange(16)[:, None] >> torch.arange(3, -1, -1)) & 1
    theirs = Mapper("qam", 4, device="cpu")(every_label.float()).flatten()
    print("16-QAM labels agree:", torch.allclose(theirs, pfcomm.constellation("16qam").to(theirs)))

    encoder = LDPC5GEncoder(MESSAGE_BITS, CODED_BITS, device="cpu")
    decoder = LDPC5GDecoder(encoder, hard_out=False, return_infobits=False, device="cpu")
    reader = LDPC5GDecoder(encoder, hard_out=False, device="cpu")
    random = torch.Generator().manual_seed(0)
    message = torch.randint(2, (flags.frames, MESSAGE_BITS), generator=random)
    shuffle = torch.randperm(CODED_BITS, generator=random)
    pairs = encoder(message.float())[:, shuffle].long().view(flags.frames, -1, 2)

    link = pfcomm.Flat(modulation="dqpsk", doppler=0.05, snr=flags.snr, length=CODED_BITS // 2 + 1)
    sent = pfcomm.simulate(link, flags.frames, given={"symbol": 2 * pairs[..., 0] + pairs[..., 1]})

    def decode(llr: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        # The decoder cuts LLRs off at 20, which must not show up as extrinsic information.
        ordered = llr[:, shuffle.argsort()].clamp(-10, 10)
        return reader(ordered), (decoder(ordered) - ordered)[:, shuffle]

    llr = turbo_receive(link, sent.received, decode)
    for iteration, errors in enumerate(((llr > 0) != message[:, None]).unbind(1), 1):
        rates = errors.float().mean(), errors.any(1).float().mean()
        print(f"iteration {iteration}: BER {rates[0]:.1e}, FER {rates[1]:.2f}")


if __name__ == "__main__":
    main()
