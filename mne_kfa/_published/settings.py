"""The parameters of the Kalman Filter Approach."""

from dataclasses import dataclass

import numpy as np

from .._recording.channels import COMMON, Names
from .._recording.checks import check_flag, check_number, check_type

METHODS = ("kfa", "ca", "rca", "remcoba")
THESIS_SFREQ = 7.8125  # Hz, the rate at which variances are stated
STEP_ONE = tuple(f"{x}_variance" for x in ("amplitude", "frequency", "phase", "level", "noise"))


@dataclass(frozen=True, kw_only=True)
class KFASettings:
    """The parameters of ``method="kfa"``, the Kalman Filter Approach (Ambrosin 2013, chapter 5).

    Each pair gives the value for HbO, which optical density takes too, and for HbR. Variances are
    for one sample at that thesis's 7.8125 Hz, and are converted to the recording's rate. Those of
    step 1 default to what `tune_kfa` finds on simulated recordings.

    Attributes
    ----------
    amplitude_variance, frequency_variance, phase_variance, level_variance : tuple of float
        Step 1: how fast a, f (Hz), θ (rad) and c wander in ``a sin(2π f t + θ) + c``.
    noise_variance : tuple of float
        Step 1: the short channel's measurement noise.
    weight_variance : tuple of float
        Step 2: how fast the Gaussians' weights wander.
    spacing : tuple of float
        Step 2: the seconds between the Gaussians.
    unit : float | None
        The size, in the data's units, of the unit in which variances are stated: 1e-9 for nM.
        By default they scale with the data: step 1 is relative to each short channel's variance,
        and step 2 to each long channel's noise variance.
    correct_motion : bool
        Whether to begin with :func:`~mne_kfa.correct_motion` at its defaults. Turn it off if you
        have corrected the data yourself.
    fit_scale : bool
        Whether to scale the physiology to each long channel, by least squares, before it is
        subtracted. The thesis does not, which suits only channels of equal size.
    """

    amplitude_variance: tuple[float, float] = (1e-6, 1e-6)
    frequency_variance: tuple[float, float] = (1e-11, 1e-11)
    phase_variance: tuple[float, float] = (1e-5, 1e-5)
    level_variance: tuple[float, float] = (1e-2, 1e-2)
    noise_variance: tuple[float, float] = (1.0, 1.0)
    # The thesis's values, read as nM², over the noise variance of the simulation.
    weight_variance: tuple[float, float] = (1e-6, 5e-9)
    spacing: tuple[float, float] = (8 / THESIS_SFREQ, 16 / THESIS_SFREQ)
    unit: float | None = None
    correct_motion: bool = True
    fit_scale: bool = True

    def __post_init__(self) -> None:
        for name in (*STEP_ONE, "weight_variance", "spacing"):
            given = getattr(self, name)
            if np.shape(given) != (2,):
                raise TypeError(f"{name} must be two numbers, for HbO and HbR, not {given!r}.")
            strict = name in ("noise_variance", "spacing")
            pair = tuple(check_number(name, value, 0, strict=strict) for value in given)
            object.__setattr__(self, name, pair)
        if self.unit is not None:
            check_number("unit", self.unit, 0, strict=True)
        for name in ("correct_motion", "fit_scale"):
            check_flag(name, getattr(self, name))

    @classmethod
    def thesis(cls, *, unit: float) -> "KFASettings":
        """Return the values printed in sections 5.2.2 and 5.3.2, with no fitted scale.

        Parameters
        ----------
        unit : float
            How to read them, since the thesis does not say: 1e-9 for nM, 1e-6 for µM.

        Returns
        -------
        settings : KFASettings
        """
        return cls(
            amplitude_variance=(1e-5, 1e-1),
            frequency_variance=(1e-9, 1e-13),
            phase_variance=(1e-3, 1e-5),
            level_variance=(1.0, 1e-4),
            noise_variance=(100.0, 100.0),
            weight_variance=(2.5e-1, 2.5e-4),
            unit=check_number("unit", unit, 0, strict=True),
            fit_scale=False,
        )


def column_of(chroma: str) -> int:
    """Return which entry of a pair of settings applies to a chromophore or wavelength."""
    return int(chroma == "hbr")


def check_method_options(
    method: str, short: Names, aux: Names, settings: KFASettings | None
) -> None:
    """Refuse an option that ``method`` would ignore."""
    check_type("settings", settings, (KFASettings, type(None)), "KFASettings or None")
    if settings is not None and method != "kfa":
        raise ValueError(f'settings is only for method="kfa", not {method!r}. Leave it out.')
    if method != "joint" and (aux is not None or (isinstance(short, str) and short == COMMON)):
        raise ValueError(
            f'aux and short="{COMMON}" are only for method="joint", not {method!r}. Leave them out.'
        )
