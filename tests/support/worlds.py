"""Worlds and data files for tests."""

import h5py
import numpy as np

from ucran.scenarios import load_scenario
from ucran_emulator.world import World

# Channels are then exactly path loss times fading, and stations know them.
PLAIN_RADIO = {
    "channel.shadowing": "off",
    "channel.estimation_error": "off",
    "channel.hearing_threshold": "off",
}


def world(name, settings=None):
    return World(load_scenario(name, settings))


def written(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def random_csi(shape=(5, 3, 4, 2)):
    parts = np.random.default_rng(0).normal(0, 1e-6, (2, *shape))
    return (parts[0] + 1j * parts[1]).astype(np.complex64)


def save_mat73(path, **arrays):
    """As MATLAB's `save -v7.3` does: a text header, axes reversed, complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = values.T
            if np.iscomplexobj(values):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
