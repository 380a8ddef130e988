"""Which times a calendar can show. A simulator's clock may start near zero."""

_FIRST_DATE_S, _LAST_DATE_S = 1e8, 1e11  # 1973 and 5138


def is_date(time: float) -> bool:
    return _FIRST_DATE_S < time < _LAST_DATE_S


def calendar_time(time: float, otherwise: float) -> float:
    return float(time) if is_date(time) else otherwise
