"""Running the offline commands in this process, on small generated sites."""

import base64
import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from html.parser import HTMLParser
from unittest import mock
from xml.etree import ElementTree

import policies.cli
import sim.cli
from sim.synthetic import SITE_TOML, synthetic_history
from tests.support.sites import write_history

HOURLY_TOML = SITE_TOML.replace("epoch_minutes = 15", "epoch_minutes = 60")
APRIL_WEEK = ("--from", "2025-04-01", "--to", "2025-04-08")


@dataclass(frozen=True)
class Done:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.out, self.err
        return json.loads(self.out)


def train_policy(*arguments):
    return _run(policies.cli.main, arguments)


def gridkeel_sim(*arguments):
    return _run(sim.cli.main, arguments)


def _run(main, arguments):
    with (
        mock.patch.object(sys, "argv", ["command", *map(str, arguments)]),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
    ):
        try:
            main()
            code = 0
        except SystemExit as stop:
            code = stop.code
    return Done(code, out.getvalue(), err.getvalue())


def write_site(folder, name="site", toml=HOURLY_TOML, days=37, seed=0):
    """NAME.toml and NAME.csv, which has synthetic hourly history from 3 March 2025."""
    folder.mkdir(parents=True, exist_ok=True)
    site = folder / f"{name}.toml"
    site.write_text(toml, encoding="utf-8")
    return site, write_history(folder / f"{name}.csv", synthetic_history(days, seed, step_s=3600))


class Report(HTMLParser):
    """A report's tags, table rows and text, and the text of each chart and its legend by its title."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.rows, self.charts, self.text = set(), [], [], {}, ""
        self._in_cell, self._in_item, self._legend = False, False, []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        named = dict(attributes)
        self.tags.add(tag)
        self.addresses += [named[key] for key in ("src", "srcset", "href") if key in named]
        self._in_cell = tag in ("td", "th")
        self._in_item = tag == "span" and "style" in named
        if tag == "figure":
            self._legend = []
        if tag == "tr":
            self.rows.append([])
        if self._in_cell:
            self.rows[-1].append("")
        if tag == "img" and named.get("class") != "for-phone":
            svg = ElementTree.fromstring(base64.b64decode(named["src"].partition(",")[2]))
            texts = [node.text for node in svg.iter("{http://www.w3.org/2000/svg}text")]
            self.charts[named["alt"]] = [*self.charts.get(named["alt"], []), *self._legend, *texts]

    def handle_endtag(self, tag):
        self._in_cell = False

    def handle_data(self, data):
        self.text += data
        if self._in_item:
            self._legend.append(data)
            self._in_item = False
        if self._in_cell:
            self.rows[-1][-1] += data
