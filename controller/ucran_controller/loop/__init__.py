"""One slot without I/O: reports in, a problem, a decision out, and the accounting."""
