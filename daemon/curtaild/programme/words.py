"""Figures as they stand in sentences."""


def kw(value: float, unit: str = "kW") -> str:
    return f"{value:,.0f} {unit}" if abs(value) >= 100 else f"{value:.1f} {unit}"


def counted(count: int, noun: str = "customer") -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
