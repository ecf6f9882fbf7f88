"""`ucran edge`: real services and real requests on the emulated radio, on this machine."""
