"""Rewording the file readers' errors for the console, so that they name a form's fields and not command-line flags."""

import re

_IN_THE_FORM = (
    (r"Say which with --date-order", "Say which under “Dates like 03/04/2026”"),
    (r"Name them like --column vehicle=.*?\.$", "Name them under “Columns”, like vehicle=Coach; start=Out; end=In."),
    (r"Name them like --column time=.*?\.(?=$| )", "Name them under [log] in a profile, and upload that too."),
    (r"like --column \w+=\".*?\", or (under \[log\] in) the profile", r"\1 a profile"),
    (r"give it with --vehicle", "upload it under “Profiles”"),
    (r"--column(?= )", "Columns"),
    (r"--capacity-ah", "“Nameplate capacity”"),
)


def with_field_names(text: str) -> str:
    for flag, field in _IN_THE_FORM:
        text = re.sub(flag, field, text)
    return text
