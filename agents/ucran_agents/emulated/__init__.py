"""The emulated station: a backend whose air is the emulator."""
