"""Users' text on its way out."""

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


def spreadsheet_text(text: str) -> str:
    """`text` as `printable`, after an apostrophe if a spreadsheet would run it as a formula."""
    return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + printable(text)
