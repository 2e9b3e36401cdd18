"""Draw the README's figure from simulated data: ``python doc/overview.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
from PIL import Image

import mne_kfa as kfa

PAIR, CONDITION, TMAX = "S1_D1", "right", 12.0
SHOWN = (25.0, 205.0)  # s
COLOURS = {"hbo": "#d62728", "hbr": "#1f5fbf"}

mne.set_log_level("WARNING")
raw, truth = kfa.simulate_recording(noise=0.3, seed=0)
clean = kfa.regress_physiology(raw)
fit = kfa.fit_hr(raw, tmax=TMAX)
average = kfa.estimate_hr(raw, tmax=TMAX, method="ca")[CONDITION].average()


def trace(inst, chroma="hbo"):
    """Return the pair's times and its values in µM."""
    return inst.times, 1e6 * inst.get_data(f"{PAIR} {chroma}")[0]


plt.switch_backend("agg")
plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
figure, axes = plt.subplot_mosaic(
    [["recorded", "mean"], ["cleaned", "mean"]],
    width_ratios=(3, 2),
    figsize=(9, 3.7),
    dpi=140,
    layout="constrained",
)
for name, inst, title in (
    ("recorded", raw, "A long channel, simulated"),
    ("cleaned", clean, "After regress_physiology"),
):
    times, values = trace(inst)
    shown = (times >= SHOWN[0]) & (times <= SHOWN[1])
    true = trace(truth.signal)[1][shown]
    level = (values[shown] - true).mean()
    axes[name].plot(times[shown], values[shown] - level, COLOURS["hbo"], lw=0.4)
    axes[name].plot(times[shown], true, "k", lw=1)
    axes[name].set(title=title, xlim=SHOWN, ylabel="HbO (µM)")
axes["cleaned"].set(xlabel="Time (s)", ylim=axes["recorded"].get_ylim())
axes["recorded"].tick_params(labelbottom=False)

ax, lines = axes["mean"], []
for chroma, colour in COLOURS.items():
    mean, sd = (trace(fit.to_evokeds(kind=kind)[CONDITION], chroma)[1] for kind in ("mean", "sd"))
    (plain,) = ax.plot(*trace(average, chroma), "0.65", lw=1)
    ax.fill_between(fit.times, mean - 1.96 * sd, mean + 1.96 * sd, color=colour, alpha=0.25, lw=0)
    lines += ax.plot(fit.times, mean, colour, lw=2)
    (known,) = ax.plot(*trace(truth.evokeds[CONDITION], chroma), "k", lw=1)
ax.set(title="fit_hr, with 95 % bands", xlim=(0, TMAX), xlabel="Time from onset (s)", ylabel="µM")
labels = ["HbO", "HbR", "True response", "Plain averaging"]
figure.legend([*lines, known, plain], labels, loc="outside lower center", ncols=4, frameon=False)

# A palette makes the file a third of the size.
figure.canvas.draw()
image = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
image.quantize(128).save(Path(__file__).parent / "_static" / "overview.png", optimize=True)
