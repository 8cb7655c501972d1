"""Why a run failed."""

import enum


class Fault(enum.IntEnum):
    """The codes in a result's `reason`."""

    NONE = 0
    NO_PARTICLE_FITS = 1
    NAN_FROM_MODEL = 2
    OUT_OF_RANGE = 3
    SINGULAR_INNOVATION = 4
    TIME_BACKWARDS = 5
    CANNOT_RESUME = 6

    def describe(self, where: str) -> str:
        """A sentence on this fault, met at a place such as "step 3"."""
        return _SENTENCES[self].format(where)


_SENTENCES = {
    Fault.NONE: "the run did not fail",
    Fault.NO_PARTICLE_FITS: (
        "no particle can explain the observation at {}; check that value and the parameters"
    ),
    Fault.NAN_FROM_MODEL: (
        "the model gave NaN at {}; look for an overflow, a NaN input, or the root or logarithm "
        "of a negative number"
    ),
    Fault.OUT_OF_RANGE: (
        "a parameter is out of range at {}; check the model's own, and the scales, rates, counts, "
        "probabilities and covariances that it computes"
    ),
    Fault.SINGULAR_INNOVATION: (
        "the predicted observation has a singular covariance at {}; add observation noise"
    ),
    Fault.TIME_BACKWARDS: "time goes backwards at {}; sort the rows by time",
    Fault.CANNOT_RESUME: (
        "the model cannot go on from start at {}; continue with the model that made it"
    ),
}
