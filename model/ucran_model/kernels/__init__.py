"""Compiled code that the controller and the emulator share. An agent never imports it."""
