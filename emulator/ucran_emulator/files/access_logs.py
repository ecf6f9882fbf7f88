"""Web servers' logs in the Common and Combined Log Formats, as Apache and nginx write them."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ucran_emulator.files.decoding import Text
from ucran_emulator.files.sheets import Batch, HeadedRows
from ucran_emulator.files.splitting import numbered_blocks

# A virtual host may come first. The path ends at its query; a malformed request has none.
_ENTRY = (
    r"^(?:[^ :]+:\d+ )?(?P<client>[^ ]+) [^\[]*\[(?P<time>[^\]]+)\] "
    r'"(?:[A-Z]+ +(?P<path>[^ ?"]+))?'
)
_SIGN = rb'(?m)^\S+ \S+ .{0,200}\[\d[^\]\n]{15,35}\] "[A-Z]+ '
_HEADER = ("client", "time", "path")


def recognise(content: Text) -> bool:
    return bool(re.search(_SIGN, content.head[:8192]))


def log_rows(content: Text) -> HeadedRows:
    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        for first_line, block in numbered_blocks(content):
            lines = pc.utf8_trim_whitespace(pa.array(block.split(b"\n"), pa.string()))
            rows = np.flatnonzero(pc.binary_length(lines))
            entries = pc.extract_regex(lines.take(rows), _ENTRY)
            columns = [pc.struct_field(entries, _HEADER[at]).fill_null("") for at in positions]
            yield Batch(first_line + rows, columns, {"no log entry": np.asarray(entries.is_null())})

    return HeadedRows("web server log", _HEADER, batches)
