"""Running a program under the audit hook, and names that other programs would obey."""

import json
import os
import subprocess
from collections import defaultdict
from dataclasses import dataclass
from html.parser import HTMLParser
from pathlib import Path

ODD_NAMES = (
    "<script>alert(1)</script>",
    r"$\nosuchcommand{$",
    "=1+1",
    "../../../../../../escaped",
    "[bold]x[/red] `id` $(id) *a*",
    "\x1b[2J\u202eclear",
    "_\u5de6\u76ee",
)
# On import, urllib3 makes a socket to learn whether the system has IPv6. It connects to nothing,
# and takes a refusal for a no.
IPV6_PROBE = "socket.__new__ in urllib3.util.connection._has_ipv6"


@dataclass
class Watched:
    output: str
    network: set[str]
    writers: dict[Path, set[int]]  # the processes that wrote each path


def watch(words, folder):
    """Run in ``folder``, with a home and a temporary folder of its own there."""
    log = folder / "audit.jsonl"
    log.unlink(missing_ok=True)
    paths = [str(Path(__file__).with_name("hook")), str(Path(__file__).parents[2])]
    # The command must switch off Nipype's version check by itself.
    environment = {key: value for key, value in os.environ.items() if not key.endswith("NO_ET")}
    environment.pop("CI", None)
    for name in ("HOME", "TMPDIR"):
        (folder / name).mkdir(exist_ok=True)
        environment[name] = str(folder / name)
    environment |= {
        "PYTHONPATH": os.pathsep.join(paths),
        "PYTHONDONTWRITEBYTECODE": "1",
        "BIDS_STEREO_AUDIT_LOG": str(log),
        "TEMPLATEFLOW_HOME": str(folder / "templateflow"),
    }
    done = subprocess.run(
        list(map(str, words)), env=environment, cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    seen = Watched(done.stdout + done.stderr, set(), defaultdict(set))
    for entry in map(json.loads, log.read_text().splitlines()):
        if entry["kind"] == "write":
            seen.writers[Path(entry["what"])].add(entry["pid"])
        elif entry["what"] != IPV6_PROBE:
            seen.network.add(entry["what"])
    return seen


class Parsed(HTMLParser):
    """A page's tags and its text, as a browser would part them."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data
