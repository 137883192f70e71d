"""Keep the search for doctests from importing modules that need Ginga and a toolkit."""

from pathlib import Path

collect_ignore = [path.name for path in Path(__file__).parent.glob("[a-z]*.py")]
