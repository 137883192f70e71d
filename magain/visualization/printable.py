"""Users' text, made safe to show."""


def printable(text: object) -> str:
    """Return text as one line, without control codes that a file could send to the terminal."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(text).split()))
