"""A transmitter and a channel that share no code with the decoder."""

import numpy as np
import scipy.signal

FLAG = [0, 1, 1, 1, 1, 1, 1, 0]


def crc(data):
    register = 0xFFFF
    for byte in data:
        register ^= byte
        for _ in range(8):
            register = register >> 1 ^ (0x8408 if register & 1 else 0)
    return (register ^ 0xFFFF).to_bytes(2, "little")


def packet(random, size=60):
    """An AX.25 UI frame of `size` bytes, without its CRC."""
    to, by = (bytes(c << 1 for c in name) for name in (b"CQ    ", b"N0CALL"))
    return to + b"\xe0" + by + b"\x63\x03\xf0" + random.bytes(size - 16)


def stuffed(data):
    bits, ones = [], 0
    for bit in np.unpackbits(np.frombuffer(data + crc(data), np.uint8), bitorder="little").tolist():
        bits.append(bit)
        ones = ones + 1 if bit else 0
        if ones == 5:
            bits.append(0)
            ones = 0
    return bits


def line(frames, framing="ax25-g3ruh", preamble=12, between=1, tail=2):
    """Symbols of ±1."""
    bits = FLAG * (preamble - between)
    for frame in frames:
        bits += FLAG * between + stuffed(frame)
    level, sent = 0, [0] * 17
    for bit in bits + FLAG * tail:
        level ^= 1 - bit
        sent.append(level ^ sent[-12] ^ sent[-17] if framing == "ax25-g3ruh" else level)
    return 1.0 - 2 * np.array(sent[17:])


def shaped(symbols, pulse):
    """At 16 samples a symbol and unit power. `pulse` is an RRC roll-off, or a name."""
    if pulse == "square":
        taps = np.ones(16)
    elif pulse == "hann":
        taps = scipy.signal.windows.hann(33)
    else:
        frequency = abs(np.fft.fftfreq(1024, 1 / 16))
        slope = np.clip((frequency - (1 - pulse) / 2) / pulse, 0, 1)
        taps = np.fft.fftshift(np.fft.ifft(np.sqrt(0.5 + 0.5 * np.cos(np.pi * slope))).real)[
            320:705
        ]
    wave = scipy.signal.upfirdn(taps * 4 / np.linalg.norm(taps), symbols, 16)
    return wave[max(len(taps) // 2 - 8, 0) :]


def air(
    symbols, random, *, rate=48000, baud=9600, carrier=12000, snr=15, pulse=0.35, clock=0.0,
    drift=0.0, real=True, before=400, after=400, phase=lambda seconds: 0,
):  # fmt: skip
    """A burst between stretches of noise, counted in symbols, at Es/N0 = `snr` dB."""
    wave = shaped(symbols, pulse)
    seconds = np.arange(int((before + len(symbols) + after) * rate / baud)) / rate
    envelope = np.interp((seconds * baud - before) * (1 + clock) * 16, range(len(wave)), wave, 0, 0)
    angle = 2 * np.pi * (random.random() + carrier * seconds + drift * seconds**2 / 2)
    noise = random.normal(size=(len(seconds), 2)) @ [1, 1j]
    noise *= np.sqrt(rate / baud / 2 / 10 ** (snr / 10))
    signal = envelope * np.exp(1j * (angle + phase(seconds)))
    return np.sqrt(2) * signal.real + noise.real if real else signal + noise


def everything(decoder, samples):
    return decoder.push(samples) + decoder.finish()
