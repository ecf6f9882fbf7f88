"""The conformance kit: it plays the controller to one agent, and judges what came back.

`listener` owns the sockets, `script` says what to send and keeps a `transcript`, and `rules`
turns that into verdicts without any I/O.
"""
