"""The words for a reading's quality, in tables and on topics alike."""

import re

GOOD_WORDS = ("good", "ok", "valid", "normal", "true")
BAD_WORDS = (
    *("bad", "invalid", "questionable", "suspect", "uncertain", "false"),
    *("stale", "old", "fail", "fault", "error", "offline", "unknown"),
)
# Telegraf puts a sentence first, which may itself begin with any word:
# "The operation succeeded. StatusGood (0x0)".
_OPC_UA_STATUS = re.compile(r"\bstatus(good|ok|bad|uncertain)\w*(?: \(0x[0-9a-f]+\))?$")
_LABEL = re.compile(r"^valid(?:ity|ation)\W*")  # it begins like a verdict, but is none


def is_good(quality: str) -> bool | None:
    """None for text that is no quality. Words may go on, as OPC UA's BadSensorFailure does.

    A number is not guessed at: 0 is good in IEC 61850 and OPC UA, and bad in OPC DA.
    """
    text = _LABEL.sub("", quality.strip().lower())
    if status := _OPC_UA_STATUS.search(text):
        text = status[1]
    return text.startswith(GOOD_WORDS) if text.startswith(GOOD_WORDS + BAD_WORDS) else None
