"""Splitting a person's name into Django's first and last name."""

import re

# What follows a comma in "Tova Quill, Jr.", without its dots. Degrees count in capitals only, as Md and Do are names.
_SUFFIX = re.compile(
    r"(?i:jr|sr|jnr|snr|ii|iii|iv|2nd|3rd|esq|phd|dphil|edd|psyd|bsc|msc|llb|llm)"
    r"|BEng|MEng|BA|BS|MA|MS|MD|DO|JD|DDS|DMD|DVM|MPH|RN|CPA|CFA|CISSP|MBA|PE|PMP"
)


def split(name: str, given_name: str = "", family_name: str = "") -> tuple[str, str]:
    """Return the first and the last name. What the IdP says of either wins over a guess from the whole name."""
    first, last = _guess(name)
    if given_name and not family_name:
        return given_name, _without(given_name, name, otherwise=last)
    if family_name and not given_name:
        return _without(family_name, name, otherwise=first), family_name
    return given_name or first, family_name or last


def _guess(name: str) -> tuple[str, str]:
    """Directories often write "Quill, Tova". Otherwise the first word is the first name."""
    parts = [part.strip() for part in name.split(",") if part.strip()]
    suffixes = ""
    while len(parts) > 1 and _SUFFIX.fullmatch(parts[-1].replace(".", "")):
        suffixes = f", {parts.pop()}{suffixes}"
    if len(parts) == 2:
        last, first = parts
    else:
        first, _, last = ", ".join(parts).partition(" ")
    return first.rstrip(","), (last.strip() + suffixes).removeprefix(", ")


def _without(part: str, name: str, *, otherwise: str) -> str:
    """Return the rest of the name, if it begins or ends with this part."""
    if name == part or name.startswith((f"{part} ", f"{part},")):
        return name.removeprefix(part).strip(", ")
    if name.endswith((f" {part}", f",{part}")):
        return name.removesuffix(part).strip(", ")
    return otherwise
