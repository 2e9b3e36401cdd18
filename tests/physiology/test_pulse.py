"""The pulse in long channels, against a heartbeat whose rate is known."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scene import assert_rate, bump, onsets_in, plant
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import mne_kfa as kfa

pytestmark = pytest.mark.filterwarnings("ignore:.*(tracked instead|cleaning is partial)")
NAMES = [f"S{k}_D{k} {kind}" for k in range(1, 7) for kind in ("hbo", "hbr")]


def beating(seed=0, usual=70, sfreq=10.0, coupling=0.1e-6, beat=0.5e-6, change=lambda t: 0):
    """Return Raw without short channels, whose scalp follows the rate 3 s later, and that rate."""
    rng, t = np.random.default_rng(seed), np.arange(int(400 * sfreq)) / sfreq
    swing = gaussian_filter1d(rng.normal(size=t.size), 2 * sfreq)
    swing = 4 * swing / swing.std() + change(t)
    phase = 2 * np.pi * np.cumsum(usual + swing) / 60 / sfreq
    shared = beat * (np.sin(phase) + 0.4 * np.sin(2 * phase + 1))
    shared += coupling * np.interp(t - 3, t, swing)
    own = lfilter([0.02e-6], [1, -np.exp(-1 / (3 * sfreq))], rng.normal(size=(12, t.size)))
    data = rng.uniform(0.7, 1.3, (12, 1)) * shared + own + 0.05e-6 * rng.normal(size=own.shape)
    info = mne.create_info(NAMES, sfreq, [name[-3:] for name in NAMES])
    return mne.io.RawArray(data * np.tile([1, 0.3], 6)[:, None], info), usual + swing


def tracked(raw):
    return 60 * kfa.estimate_physiology(raw, short=[]).frequencies["cardiac"][0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"usual": 50},
        {"sfreq": 3.9, "usual": 60},
        {"usual": 150},
        {"usual": 100, "change": lambda t: t / 8 - 25},
    ],
    ids=["adult", "athlete", "slow device", "infant", "exercise"],
)
def test_the_rate_is_within_two_beats_a_minute(options):
    raw, rate = beating(**options)
    assert np.quantile(np.abs(tracked(raw) - rate), 0.99) < 2


def test_the_rate_holds_across_motion_gaps_and_joins():
    raw, rate = beating()
    data, rng = raw.get_data(), np.random.default_rng(1)
    data[:, 1000:1015] += 2e-5 * rng.normal(size=(12, 15))
    data[:, 1015:] += 1e-5
    data[:, 2000:2020] = np.nan
    data[:, 3000:] -= 3e-5
    raw[:] = data
    raw.annotations.append(300, 0, "EDGE boundary")
    assert np.abs(tracked(raw) - rate)[30:-30].max() < 2


@pytest.mark.parametrize("cut", [False, True], ids=["raw", "epochs"])
def test_the_pulse_lowers_the_error_and_keeps_p_values_honest(cut):
    tables = {True: [], False: []}
    for seed in range(6):
        raw = beating(seed)[0]
        plant(raw, onsets_in(raw, seed), size=0)
        inst = mne.Epochs(raw, tmin=-5, tmax=20) if cut else raw
        for pulse, own in tables.items():
            fit = kfa.fit_hr(inst, short=[], pulse=pulse)
            own.append(fit.to_dataframe())
            assert fit.options["pulse"] == pulse
    helped, alone = (pd.concat(own) for own in tables.values())
    assert helped.theta.std() < 0.6 * alone.theta.std()
    assert_rate(helped.p_value, conservative=True)


@pytest.mark.parametrize("coupling", [0, 0.1e-6])
def test_a_rate_that_follows_the_task_is_noted_and_leaves_the_response(coupling):
    onsets, thetas = 15 + 23.0 * np.arange(16), []
    for seed in range(4):
        raw = beating(
            seed, coupling=coupling, change=lambda t: 8 * bump(t - onsets[:, None], 3).sum(0)
        )[0]
        fit = kfa.fit_hr(plant(raw, onsets), short=[], shape=5)
        thetas.append(fit.to_dataframe(chroma="hbo").theta)
        assert "The heart rate follows the task in: task" in fit.notes[-1]
    assert_allclose(np.mean(thetas, axis=0), [0.5e-6] * 3 + [0] * 3, atol=0.08e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: beating(beat=0)[0],
        lambda: beating()[0].resample(2),
        lambda: beating()[0].filter(None, 0.5),
        lambda: beating()[0].apply_function(lambda x: gaussian_filter1d(x, 10)),
    ],
    ids=["no beat", "slow", "filtered", "filtered outside MNE"],
)
@pytest.mark.filterwarnings("ignore:The data have next to no noise")
def test_without_a_pulse_the_result_is_that_of_leaving_it_out(make):
    raw = make()
    plant(raw, onsets_in(raw))
    fits = [kfa.fit_hr(raw, short=[], pulse=pulse) for pulse in (True, False)]
    pd.testing.assert_frame_equal(*(fit.to_dataframe() for fit in fits), check_exact=True)
    with pytest.raises(ValueError, match="no pulse to track"):
        kfa.regress_physiology(raw, short=[])


def test_a_pulse_above_the_nyquist_frequency_does_no_harm():
    raw = beating(usual=140, sfreq=3.5)[0]
    plant(raw, onsets_in(raw))
    helped, alone = (
        kfa.fit_hr(raw, short=[], pulse=p, shape=5).to_dataframe() for p in (True, False)
    )
    assert (helped.se < alone.se).all()
    assert (np.abs(helped.theta[:6:2] - 0.5e-6) < 3 * helped.se[:6:2]).all()


def test_cleaning_without_short_channels_is_partial_and_keeps_the_response():
    raw, quiet = beating()[0], beating(coupling=0, beat=0)[0]
    for each in (raw, quiet):
        plant(each, onsets_in(raw))
    with pytest.warns(RuntimeWarning, match="cleaning is partial"):
        cleaned = kfa.regress_physiology(raw, short=[])
    before, after = (
        (r.get_data("hbo") - quiet.get_data("hbo")).std(axis=1) for r in (raw, cleaned)
    )
    assert (after < 0.4 * before).all()
    with pytest.raises(ValueError, match="Name usable ones"):
        kfa.regress_physiology(raw, short=[], pulse=False)


def test_the_rate_is_saved(tmp_path):
    raw, rate = beating()
    kfa.fit_hr(plant(raw, onsets_in(raw)), short=[]).save(tmp_path / "a-hr.h5")
    signals = kfa.read_hr(tmp_path / "a-hr.h5")._state.signals.get()
    assert np.nanmedian(np.abs(signals.heart_rate - np.interp(signals.times, raw.times, rate))) < 1
