"""`ucran gnuradio`: a flowgraph, the receiver, host agents and a controller on this machine."""
