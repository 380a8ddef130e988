"""The examples in docs/observability.md."""

import re

from tests.support.cases import ROOT

MANUAL = (ROOT / "docs" / "observability.md").read_text("utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL, re.S)
