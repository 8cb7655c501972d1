"""The known-parameter column of Table 1 in Urteaga, Bugallo and Djuric (2017)."""

import smcjax as sj
from experiments.urteaga_2015 import errors

if __name__ == "__main__":
    for ar, ma in [([0.85], []), ([], [0.8]), ([0.85], [0.8])]:
        for hurst in (0.5, 0.7, 0.9):
            found = errors(sj.LongMemoryVolatility(hurst, ar=ar, ma=ma, horizon=200))
            print(f"ar {ar}, ma {ma}, H = {hurst}: {found.mean():.3f} ({found.std() / 10:.3f})")
