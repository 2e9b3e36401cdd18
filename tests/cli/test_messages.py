"""Each rewording is held to a message that the library, or MNE, really gives."""

import re
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
import pytest
from scene import SFREQ, background, bump, onsets_in, plant, task
from writers import write_snirf

import mne_kfa as kfa
from mne_kfa._cli.messages import REWORDINGS, reword


def rescaled(factor):
    raw = task()
    for channel in raw.info["chs"]:
        channel["loc"][:9] *= factor
    return raw


def marked(onsets, names, duration=0.0):
    return background().set_annotations(mne.Annotations(onsets, duration, names))


def low_passed():
    raw = task()
    raw[:] = mne.filter.filter_data(raw.get_data(), SFREQ, None, 0.2, h_trans_bandwidth=0.1)
    return raw


def late():
    raw = background()
    return plant(raw, onsets_in(raw), lambda t: bump(t, 9))


def unlike_group():
    return kfa.fit_group([kfa.fit_hr(rescaled(factor)) for factor in (1, 1.5)])


def pooled_runs():
    group = kfa.fit_group([kfa.fit_hr(task(seed)) for seed in range(3)], subjects=list("aab"))
    raise ValueError(" ".join(group.notes))


def read(**options):
    with TemporaryDirectory() as folder:
        kfa.read_raw(write_snirf(Path(folder, "a.snirf")), **options)


# What a user of the command should read, and a call that gives it in Python's terms.
CAUSES = {
    "or use --events TABLE.": lambda: read(stim="STI"),
    "--rename names other": lambda: read(rename={"other": "a"}),
    "long ones. Name the short channels with --short NAMES (--short none if": lambda: kfa.fit_hr(
        rescaled(np.nan)
    ),
    "Correct them with --scale-positions FACTOR, or": lambda: kfa.fit_hr(rescaled(1e3)),
    "--short common, or leave out --cleaned.": lambda: kfa.regress_physiology(
        task(), short=[], pulse=False
    ),
    "Use --short none instead.": lambda: kfa.fit_hr(task().pick(range(2)), short="common"),
    "Fit the unfiltered data.": lambda: kfa.fit_hr(low_passed()),
    "Leave one out with --conditions.": lambda: kfa.fit_hr(
        marked([50, 50, 150, 150], list("abab"))
    ),
    "Cannot read --keep 'duration == x': it": lambda: kfa.fit_hr(task(), keep="duration == x"),
    "Check --keep, or pass --no-reject to": lambda: kfa.fit_hr(task(), keep="time < 0"),
    "--continuous names 'a', but": lambda: kfa.fit_hr(task(), continuous="a"),
    "--person names 2": lambda: read(person=2),
    "for every recording, or pass --shape own.": lambda: kfa.fit_hr(late()),
    "Give some with --events TABLE or --stim CHANNEL.": lambda: kfa.fit_hr(marked([399], ["a"])),
    "choose the conditions with --conditions.": lambda: kfa.fit_hr(
        background(seconds=700).set_annotations(mne.Annotations([5], [600], ["a"]))
    ),
    "--short names them all.": lambda: kfa.fit_hr(task(), short=task().ch_names),
    "Make a group for each montage": unlike_group,
    "Put a name in quotes.": lambda: kfa.fit_hr(task()).contrast("tusk"),
    "label the fits with --within.": pooled_runs,
    "--modulators names 'a', but the trials have only time. Check the spelling": lambda: kfa.fit_hr(
        task(), modulators="a"
    ),
    "--aux names pulse": lambda: kfa.fit_hr(task(), aux="pulse"),
    "or lower --tmax.": lambda: kfa.fit_hr(task(), tmax=500),
}


def said_by(call):
    """Return the error that a call raises, or else its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except ValueError as error:
            return [str(error)]
    return [str(each.message) for each in caught if each.category is RuntimeWarning]


@pytest.fixture(scope="module")
def messages():
    return {wanted: said_by(call) for wanted, call in CAUSES.items()}


@pytest.mark.parametrize("wanted", CAUSES)
def test_remedies_name_options_and_no_python(messages, wanted):
    text = " ".join(map(reword, messages[wanted]))
    assert wanted in text
    assert not re.search(r"\w=|fit_hr|raw\.|\(\)", text)


def test_every_pattern_meets_a_real_message(messages):
    texts = [text for each in messages.values() for text in each]
    for pattern, option in REWORDINGS.items():
        reworded = [re.sub(pattern, option, text) for text in texts]
        assert reworded != texts, pattern
        texts = reworded
