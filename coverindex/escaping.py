"""Makes text fit to show: users' own, which must stay text, and times."""

import unicodedata

# Controls, surrogates from names that are not UTF-8, and line separators.
_UNSAFE = {"Cc", "Cs", "Zl", "Zp"}
_REORDERING = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """`text` with whatever a terminal would act on, or could not encode, shown as an escape."""
    if text.isprintable():
        return text
    return "".join(
        ascii(letter)[1:-1]
        if letter in _REORDERING or unicodedata.category(letter) in _UNSAFE
        else letter
        for letter in text
    )


def shortened(text: str, max_length: int = 200) -> str:
    """`text`, without its middle if it is too long for a status or a log."""
    half = max_length // 2
    return text if len(text) <= max_length else f"{text[:half]}...{text[-half:]}"


def clock(seconds: float) -> str:
    """A time as m:ss, or from an hour on as h:mm:ss."""
    minutes, second = divmod(round(seconds), 60)
    hour, minute = divmod(minutes, 60)
    return f"{hour}:{minute:02}:{second:02}" if hour else f"{minute}:{second:02}"


def spreadsheet_text(text: str) -> str:
    """`text` as `printable`, after an apostrophe if a spreadsheet would run it as a formula."""
    return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + printable(text)
