import re
from pathlib import Path

import pytest

from support.needs import ROOT
from ucran_agents.host.config import parse_config
from ucran_model import InputError

EXAMPLE = (ROOT / "examples" / "host.toml").read_text()


def parse(text, encoding="utf-8"):
    return parse_config(text.encode(encoding), Path("host.toml"))


def test_the_example_s_quantities_come_out_in_si_units():
    config = parse(EXAMPLE)
    assert (config.cache.quota_bits, config.cache.cpu_hz) == (4e9, 6e9)
    assert config.radio.noise_w == pytest.approx(10**-12.5)


def test_the_example_s_commented_values_are_the_defaults():
    keys = "listen|publish|publish_format|stale_after|insecure|download_rate|timeout"
    spelt_out, count = re.subn(f"(?m)^# ({keys}) =", r"\1 =", EXAMPLE)
    assert count == 7
    assert parse(spelt_out) == parse(EXAMPLE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(encoding):
    assert parse(EXAMPLE.replace("\n", "\r\n"), encoding) == parse(EXAMPLE)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("quota =", "qouta =", "cache.qouta: unknown key; did you mean 'quota'"),
        ('"500 MB"', "500", "cache.quota: 500 has no unit"),
        ('noise = "-95 dBm"', "", "radio.noise: missing"),
        ('["echo", "stopping", "{name}"]', '"echo a b"', "commands.stop: no shell"),
        ('"{artifact}"', '"{artefact}"', "did you mean '{artifact}'"),
        ('# listen = "127.0.0.1', 'listen = "0.0.0.0', "feed.listen: 0.0.0.0:7410 is open"),
        ('# listen = "127.0.0.1', 'listen = "tcp://127.0.0.1', "feed.listen: .* is no address"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_field(old, new, words):
    with pytest.raises(InputError, match=f"^host.toml: .*{words}"):
        parse(EXAMPLE.replace(old, new))
