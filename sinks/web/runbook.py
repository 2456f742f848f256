"""The runbook as a page. runbook.md here is a link to docs/runbook.md, and a copy in a wheel."""

import re
from importlib.resources import files
from itertools import pairwise

from markdown_it import MarkdownIt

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


def runbook_files() -> dict[str, Response]:
    """Give the page and its style sheet, by path."""
    folder = files("sinks.web")
    markdown = MarkdownIt("commonmark", {"html": False}).enable("table")
    tokens = markdown.parse((folder / "runbook.md").read_text(encoding="utf-8"))
    for token, text in pairwise(tokens):
        if token.type == "heading_open":
            token.attrSet("id", re.sub(r"[^\w -]", "", text.content.lower()).replace(" ", "-"))
    page = _PAGE.format(body=markdown.renderer.render(tokens, markdown.options, {}))
    return {
        "/runbook": Response(page.encode(), "text/html; charset=utf-8"),
        "/runbook.css": Response((folder / "runbook.css").read_bytes(), "text/css; charset=utf-8"),
    }
