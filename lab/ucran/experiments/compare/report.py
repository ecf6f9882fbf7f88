"""One HTML page that needs no other file, no network and no script."""

import base64
from collections.abc import Mapping
from html import escape
from importlib.metadata import version

from matplotlib.figure import Figure

from ucran.drawing import render
from ucran.experiments.compare.study import GridPoint, Study
from ucran.experiments.compare.tables import TextTable, cautions, tables
from ucran.terminal import printable

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h2 { font-size: 1.1rem; margin: 2rem 0 .5rem; }
img { max-width: 100%; }
div, pre { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: .25rem 1rem .25rem 0; text-align: left; border-bottom: 1px solid #ddd; }
.caution { border-left: 5px solid #D55E00; background: #fdf0e6; padding: .5rem 1rem; }
</style>"""


def report(study: Study, points: list[GridPoint], figures: Mapping[str, Figure]) -> bytes:
    """`figures` are keyed by their titles."""
    title = escape(printable(f"Policies on {study.name}"))
    settings = next(study.trials()).scenario.model_dump_json(indent=2)
    parts = [
        _HEAD,
        f"<title>{title}</title><h1>{title}</h1>",
        f"<p>Every policy ran on the same worlds: seeds {study.seeds[0]} to {study.seeds[-1]}. "
        f"Intervals are Student's, over seeds. Made by ucran {version('ucran')}.</p>",
        html_tables(study, points),
        *(_image(heading, figure) for heading, figure in figures.items()),
        f"<details><summary>The first run's scenario</summary><pre>{escape(settings)}</pre>",
        "</details></html>",
    ]
    return "\n".join(parts).encode()


def html_tables(study: Study, points: list[GridPoint]) -> str:
    notes = (f'<p class="caution">{escape(each)}</p>' for each in cautions(study, points))
    return "\n".join([*notes, *map(_table, tables(study, points))])


def _table(table: TextTable) -> str:
    def row(tag: str, texts: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    rows = [row("th", table.header), *(row("td", texts) for texts in table.rows)]
    return f"<h2>{escape(table.title)}</h2><div><table>{''.join(rows)}</table></div>"


def _image(title: str, figure: Figure) -> str:
    text, data = escape(printable(title)), base64.b64encode(render(figure, "svg")).decode()
    return f'<h2>{text}</h2><img alt="{text}" src="data:image/svg+xml;base64,{data}">'
