"""Which network a radar belongs to, by its ID."""

import re
from functools import lru_cache

NETWORKS = ("wsr88d", "tdwr", "canadian", "other")
CANADIAN_LAG = 1800  # how much older than the valid time NSSL's Canadian input is


@lru_cache(maxsize=1024)
def network(radar: str) -> str:
    radar = radar.upper()
    if re.fullmatch(r"C?[WX][A-Z]{2}|CAS[A-Z]{1,2}", radar):
        return "canadian"
    if re.fullmatch(r"[KP][A-Z]{3}|TJUA", radar):  # San Juan is the one WSR-88D with a T
        return "wsr88d"
    return "tdwr" if re.fullmatch(r"T[A-Z]{3}", radar) else "other"
