"""The runbook as a page. runbook.md here is a link to docs/runbook.md, and a copy in a wheel."""

import re
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import NamedTuple

from markdown_it import MarkdownIt
from markdown_it.token import Token

from dropvote.faults import Fault
from dropvote.web import Response

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>dropvote: runbook</title>
<link rel="icon" href="static/icon.svg">
<link rel="stylesheet" href="runbook.css">
<nav><a href="./">dropvote</a></nav>
<main>
{body}</main>
</html>
"""


class Section(NamedTuple):
    anchor: str
    steps: list[str]  # the items of its list, as plain text


_MARKDOWN = MarkdownIt("commonmark", {"html": False}).enable("table")


@cache
def _tokens() -> list[Token]:
    tokens = _MARKDOWN.parse((files("sinks.web") / "runbook.md").read_text(encoding="utf-8"))
    for token, text in pairwise(tokens):
        if token.type == "heading_open":
            token.attrSet("id", re.sub(r"[^\w -]", "", text.content.lower()).replace(" ", "-"))
    return tokens


@cache
def _steps_by_anchor() -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    steps: list[str] = []
    for token in _tokens():
        if token.type == "heading_open":
            steps = found[str(token.attrGet("id"))] = []
        elif token.type == "inline" and token.level > 2:  # in a list's item
            steps.append(
                "".join(" " if t.type == "softbreak" else t.content for t in token.children or ())
            )
    return found


def section_for(fault: Fault) -> Section:
    """Find the heading "CAUSE, KIND", or else "CAUSE", or else that of all causes."""
    steps = _steps_by_anchor()
    anchors = (f"{fault.cause}-{fault.subject.kind}", fault.cause)
    anchor = next((anchor for anchor in anchors if anchor in steps), "causes")
    return Section(anchor, steps[anchor])


def runbook_files() -> dict[str, Response]:
    """Give the page and its style sheet, by path."""
    page = _PAGE.format(body=_MARKDOWN.renderer.render(_tokens(), _MARKDOWN.options, {}))
    style = (files("sinks.web") / "runbook.css").read_bytes()
    return {
        "/runbook": Response(page.encode(), "text/html; charset=utf-8"),
        "/runbook.css": Response(style, "text/css; charset=utf-8"),
    }
