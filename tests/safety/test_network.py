import sys

from tests.safety.watched import watch

TRIES = """
import socket
socket.socketpair()
for attempt in (socket.socket, lambda: socket.getaddrinfo(None, 0)):
    try:
        attempt()
    except PermissionError:
        print("refused")
open("made", "w").close()
"""
TEMPLATES = """
from bids_stereo.io.atlases import fsaverage5_file
from bids_stereo.io.templates import read_template
print(read_template().source, fsaverage5_file("sphere", "L").exists())
"""


def test_the_hook_records_and_refuses(tmp_path):
    seen = watch([sys.executable, "-c", TRIES], tmp_path)
    assert seen.output.split() == ["refused", "refused"]
    assert {line.split()[0] for line in seen.network} == {"socket.__new__", "socket.getaddrinfo"}
    assert list(seen.writers) == [tmp_path.resolve() / "made"]


def test_templates_that_are_not_in_the_cache_are_not_fetched(tmp_path):
    seen = watch([sys.executable, "-c", TEMPLATES], tmp_path)
    assert "as nilearn ships it True" in seen.output
    assert seen.network == set()
    assert not (tmp_path / "templateflow").exists()
