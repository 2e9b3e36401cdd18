import mne
import numpy as np
import pytest
from inverse.sphere import sphere_model
from scipy.spatial import ConvexHull


class Head:
    """A spherical head, with what is needed to simulate dipoles in it."""

    def __init__(self, info, spacing):
        self.info = info
        self.sphere = sphere_model()
        src = mne.setup_volume_source_space(pos=spacing, sphere=self.sphere, exclude=5.0)
        self.forward = self.model(src)
        self.cov = mne.make_ad_hoc_cov(info)

    def model(self, src):
        return mne.make_forward_solution(self.info, mne.Transform("head", "mri"), src, self.sphere)

    def field(self, position, moment=(3e-8, 4e-8, 0.0)):
        points = {"rr": np.array([position]), "nn": np.array([[0.0, 0.0, 1.0]])}
        return self.model(mne.setup_volume_source_space(pos=points))["sol"]["data"] @ moment

    def evoked(self, signal, level=0.3, seed=0, **options):
        noise = np.random.default_rng(seed).normal(size=signal.shape)
        return mne.EvokedArray(signal + level * signal.std() * noise, self.info, **options)

    def distances(self, position):
        return np.linalg.norm(self.forward["source_rr"] - position, axis=1)


def eeg_info(name):
    montage = mne.channels.make_standard_montage(name)
    info = mne.create_info(montage.ch_names, 100.0, "eeg")
    evoked = mne.EvokedArray(np.zeros((info["nchan"], 1)), info).set_montage(montage)
    return evoked.set_eeg_reference(projection=True).info


@pytest.fixture(scope="session")
def coarse():
    """Few enough sources for a dense filter, but more than there are channels."""
    return Head(eeg_info("biosemi16"), 45.0)


@pytest.fixture(scope="session")
def fine():
    return Head(eeg_info("biosemi64"), 12.0)


@pytest.fixture(scope="session")
def meg():
    info = mne.channels.read_meg_canonical_info("neuromag")
    info = mne.pick_info(info, np.flatnonzero(np.arange(306) % 18 < 3))
    info["dev_head_t"] = mne.Transform("meg", "head")
    return Head(info, 25.0)


@pytest.fixture(scope="session")
def cortex(tmp_path_factory):
    """Two small balls as the hemispheres of the subject "toy": their source space and folder."""
    folder = tmp_path_factory.mktemp("subjects")
    (folder / "toy" / "surf").mkdir(parents=True)
    points = np.random.default_rng(0).normal(size=(60, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    faces = ConvexHull(points).simplices
    inward = np.linalg.det(points[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    for side, x in (("lh", -32), ("rh", 32)):
        mne.write_surface(folder / f"toy/surf/{side}.white", 25 * points + (x, 0, 30), faces)
        mne.write_surface(folder / f"toy/surf/{side}.sphere.reg", 100 * points, faces)
    return mne.setup_source_space("toy", "all", subjects_dir=folder, add_dist=False), folder
