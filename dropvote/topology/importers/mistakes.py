"""Files that are near misses of a known format, and what to do about each."""

import re

from dropvote.errors import UserError

_SEARCHED = 10_000  # characters
_LLDP_REMEDY = "Run `lldpctl -f json` instead."
_FORMATS = {
    r"^(LLDP neighbors|Local chassis):$|^Interface: +\S+, via: ": (
        f"lldpctl's plain output. {_LLDP_REMEDY}"
    ),
    r"^(lldp|local-chassis)\.\S+=": f"lldpctl's keyvalue output. {_LLDP_REMEDY}",
    r"^<lldp[\s>]": f"lldpctl's XML output. {_LLDP_REMEDY}",
    r"\A\s*<[?\w]": "XML. Of that, only Junos's `show lldp neighbors | display xml` is read.",
    r"^ *namespace +hostname +ifname +peerHostname": (
        "SuzieQ's table for the screen, which cuts names short. Add `format=csv` to the command."
    ),
    r"^ *(Device ID +Local Intf|Port +Neighbor Device ID|LocalPort +\w+|Local Interface +Parent)": (
        "a switch's table of LLDP neighbours, which cuts names short. "
        "Add `| json` on EOS or `| display xml` on Junos, run `lldpctl -f json`, "
        "or write a cable CSV."
    ),
}
_TEMPLATE = re.compile(r"""^[^"'#\n]*?(\{\{|\{%)""", re.MULTILINE)  # outside quotes and comments
_GO = re.compile(r"\{\{-?\s*(range\b|end\b|if\b|[$.])")


def refuse_other_output(text: str, source: str) -> None:
    """Raises UserError for the output of a tool that should be run another way."""
    for pattern, what in _FORMATS.items():
        if re.search(pattern, text[:_SEARCHED], re.MULTILINE):
            raise UserError(f"{source}: this is {what}")


def refuse_template(text: str, source: str, error: UserError) -> None:
    """Raises UserError if a file that could not be read is a template."""
    start = text.find("{{") if "{{" in str(error) else -1
    if start < 0 and ("{{" in text or "{%" in text) and (match := _TEMPLATE.search(text)):
        start = match.start(1)
    if start >= 0 and re.search(r"\}\}|%\}", text[start : start + _SEARCHED]):
        language = "Go" if _GO.search(text) else "Jinja"
        line = text.count("\n", 0, start) + 1
        raise UserError(
            f"{source}, line {line}: this is a {language} template. It must be rendered first."
        ) from None
