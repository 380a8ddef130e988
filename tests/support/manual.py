"""The examples in the manual."""

import re

from tests.support.paths import ROOT

OBSERVABILITY = (ROOT / "docs" / "observability.md").read_text("utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.S)
