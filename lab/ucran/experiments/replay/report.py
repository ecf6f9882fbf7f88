"""The results of a replay, for people or for scripts."""

import json

from rich.table import Table

from ucran.experiments.replay.verify import Agreement
from ucran.experiments.replay.what_if import Score
from ucran.terminal import console, printable


def print_agreement(agreement: Agreement, as_json: bool) -> None:
    if as_json:
        print(json.dumps(vars(agreement)))
    elif agreement.different:
        print(
            f"{agreement.different:,} of {agreement.slots:,} decisions differ from the recording, "
            f"first in slot {agreement.first_different_slot}"
        )
    else:
        print(f"all {agreement.slots:,} decisions are the same as in the recording")


def print_what_if(scores: tuple[Score, Score], policy: str, as_json: bool) -> None:
    recorded, other = (score.figures() for score in scores)
    if as_json:
        print(json.dumps({"recorded": recorded, "what_if": other}))
        return
    table = Table("", "recorded", printable(policy), box=None)
    for name in recorded:
        table.add_row(name, f"{recorded[name]:,.6g}", f"{other[name]:,.6g}")
    console().print(table, "Both are the model's figures for the channels as reported.")
