"""Text and numbers made fit for a terminal or a log."""


def printable(text: str) -> str:
    """Escape control characters, so that a name can neither move the cursor nor forge a line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def percent(share: float) -> str:
    """Give a percentage to two figures, with no sign and never an exponent."""
    return f"{float(f'{100 * share:.2g}'):.12f}".rstrip("0").rstrip(".")
