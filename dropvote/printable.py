"""Users' text made safe for a terminal or a log."""


def printable(text: str) -> str:
    """Escape control characters, so that a name can neither move the cursor nor forge a line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
