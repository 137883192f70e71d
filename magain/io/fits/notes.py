"""What the user should know of how a file was read."""

from dataclasses import dataclass, field

from astropy.io import fits

_MAX_CARDS = 9  # a keyword has eight characters


@dataclass
class Notes:
    """Sentences for the header, and those among them to issue as warnings."""

    sentences: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, sentence: str) -> None:
        """Record a choice that was made."""
        self.sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        """Record a choice that the user should check."""
        self.add(sentence)
        self.warnings.append(sentence)

    def write(self, header: fits.Header) -> None:
        """Put the sentences in numbered cards, escaping what FITS cannot hold."""
        last = _MAX_CARDS - 1
        for count, text in enumerate([*self.sentences[:last], " ".join(self.sentences[last:])], 1):
            if text:
                header[f"MCSNOTE{count}"] = text.encode("unicode_escape").decode()
