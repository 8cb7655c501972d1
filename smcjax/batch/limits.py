"""The most that a config may ask for. A slip of a few zeros is refused before it fills memory."""

LIMITS = {
    "points in its grid": 100_000,
    "runs": 10_000_000,
    "steps in a simulated series": 20_000_000,
    "simulated steps over all points": 500_000_000,
    "rows of steps.csv": 100_000_000,
}


def check_limit(count: int, what: str) -> None:
    if count > LIMITS[what]:
        raise ValueError(f"the config asks for {count:,} {what}, and the limit is {LIMITS[what]:,}")
