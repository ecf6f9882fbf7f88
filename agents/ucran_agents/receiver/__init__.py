"""An OFDM uplink receiver for stations that have only samples. No agent imports it.

streams.py lines up the stations' samples, ofdm.py estimates channels from them, and combining.py
decodes a user over a cluster. joint.py is the state machine that uses these to answer the host
backend's feed, and connections.py has its sockets.
"""
