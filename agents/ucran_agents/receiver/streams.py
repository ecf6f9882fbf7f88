"""Stations' sample streams, as GNU Radio's ZeroMQ sinks send them with Pass Tags on."""

from collections import deque

import numpy as np

from ucran_agents.host.pmt import PmtReader
from ucran_model import InputError
from ucran_model.arrays import Complexes
from ucran_protos.packing import CSI_DTYPE, unpack_csi

_HEADER_START = bytes.fromhex("f05f01")


def parse_samples(message: bytes, antennas: int) -> tuple[int, Complexes]:
    """The number of the first sample in `message`, and its samples, [count, antennas]."""
    if not message.startswith(_HEADER_START):
        raise InputError("the samples have no header; set Pass Tags in the ZMQ sink")
    reader = PmtReader(message[len(_HEADER_START) :])
    first, tags = reader.unpack("<QQ")
    for _ in range(tags):
        reader.take(8)  # its offset
        for _ in ("key", "value", "source"):
            reader.value()
    if len(reader.rest) % (antennas * CSI_DTYPE.itemsize):
        raise InputError(f"the samples must be complex vectors of length {antennas}")
    samples = unpack_csi(bytes(reader.rest), antennas)
    if not np.isfinite(samples).all():
        raise InputError("a sample is NaN or infinite")
    return first, samples.astype(complex)


class SampleBuffer:
    """One station's newest samples, numbered from `start` up to `end`, without a gap."""

    def __init__(self, keep: int) -> None:
        self._keep = keep
        self._chunks: deque[Complexes] = deque()
        self.start = self.end = 0

    def restart(self, first: int) -> None:
        self._chunks.clear()
        self.start = self.end = first

    def append(self, samples: Complexes) -> None:
        self._chunks.append(samples)
        self.end += len(samples)
        while self.end - self.start - len(self._chunks[0]) >= self._keep:
            self.start += len(self._chunks.popleft())

    def read(self, start: int, end: int) -> Complexes | None:
        """[end - start, antennas], or None unless all of them are here."""
        if start < self.start or end > self.end:
            return None
        return np.concatenate(self._chunks)[start - self.start : end - self.start]
