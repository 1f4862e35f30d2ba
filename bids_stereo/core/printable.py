"""Users' text, made safe to show."""

import re

# Controls that a terminal obeys, those that reorder the text around them, and the surrogates that
# stand for a file name's undecodable bytes. Tabs and line feeds only lay text out.
_UNSHOWN = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """``text`` with each control character spelled out, as Python would in a string."""
    return _UNSHOWN.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
