"""Markdown tables, as the manual shows them."""


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def percent(count, total):
    return f"{100 * count / total:.1f}%" if total else "–"
