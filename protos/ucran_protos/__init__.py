"""The wire protocol: stubs, array packing and gRPC options.

The .proto files and their stubs in `ucran_protos.v1` are public and stay; the rest may change.
"""

PROTOCOL_VERSION = 1
PROTOCOL_REVISION = 1  # Welcome.revision
MAX_MESSAGE_BYTES = 16 * 2**20
