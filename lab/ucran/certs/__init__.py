"""A lab's certificate authority, and the credentials that `ucran certs` hands out."""
