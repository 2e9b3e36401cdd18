"""Score the group's tests: in null studies on real noise, on 50 real people, and at full size."""

import resource
import time
from collections import defaultdict
from functools import cache, partial

import _data
import numpy as np
import pandas as pd
from _data import (
    HANDS,
    fit_person,
    fit_unplaced,
    keep_pairs,
    long_pairs,
    person_epochs,
    read_people,
)
from _script import run
from _tables import FIGURES, in_per_cent, per_cent, write_columns

import mne_kfa as kfa

ALPHA = 0.05
PAIRS = _data.PAIRS[:12]
REGIONS = {f"r{i}": PAIRS[2 * i : 2 * i + 2] for i in range(6)}
SIDES = {"regions": REGIONS, "between": ["r0 - r1", "r2 - r3", "r4 - r5"]}
CHAIN = {pair: PAIRS[i + 1 : i + 2] for i, pair in enumerate(PAIRS)}
WINDOW = (4, 12)  # s
VARIED = 0.1e-6  # M; the SD of the true responses in a variable group, around zero
FLIPS = 100  # the p-value of a permutation test is valid for any number
# The sizes of two groups, and of three. In "unequal" the first is the variable one.
DESIGNS = {
    "six": ("6 subjects", (3, 3), (2, 2, 2)),
    "twenty": ("20 subjects", (10, 10), (7, 7, 6)),
    "unequal": ("Unequal groups", (6, 14), (6, 5, 9)),
}
DIFFERENCE = " - ".join(HANDS)


@cache
def pool_of_fits(count, spread):
    """Fit real recordings with three invented conditions, whose mean response is zero."""
    rng, fits = np.random.default_rng(count), []
    raws = _data.in_common_montage(len(PAIRS))
    for k in range(count):
        sizes = {name: rng.normal(0, spread) for name in "abc"}
        raw = kfa.add_responses(raws[k % len(raws)], amplitude=sizes, picks=PAIRS, seed=rng)[0]
        fits.append(fit_unplaced(raw))
    return fits


def hits(table):
    return np.mean(table["p_value"].dropna() < ALPHA)


def any_hit(table):
    return np.any(table["p_corrected"] <= ALPHA)


def effect(table):
    return table[table["term"] != "Intercept"]


def levels(sizes):
    return {"group": np.repeat(list("xyz")[: len(sizes)], sizes)}


def common_tests(results):
    """Yield the false positives of the tests that a fit and a group share."""
    yield "A window", hits(results.to_dataframe(window=WINDOW))
    yield "HbT", hits(results.to_dataframe(chroma="hbt"))
    yield "Between regions", hits(results.to_dataframe(**SIDES))
    yield "Region by condition", hits(results.contrast("a - b", **SIDES))
    yield "F, three conditions", hits(results.f_test(["a - b", "b - c"]))
    yield "F, HbO with HbR", hits(results.f_test("a", chroma="joint"))


def row_tests(first, second, two, three):
    whole = kfa.fit_group(first)
    yield "Channels", hits(whole.to_dataframe())
    yield from common_tests(whole)
    n = len(first)  # the last subject misses the second session
    sessions = {"subjects": [*range(n), *range(n - 1)], "within": [1] * n + [2] * (n - 1)}
    group = kfa.fit_group(first + second[:-1], **sessions)
    yield "Session, one missed", hits(group.contrast("a/2 - a/1"))
    yield "Session by condition", hits(group.contrast("(a/2 - b/2) - (a/1 - b/1)"))
    sessions = {"subjects": [*range(n)] * 2, "within": [1] * n + [2] * n}
    group = kfa.fit_group(
        first + second, covariates={"subject": range(n)} | levels(two), **sessions
    )
    yield "Session by group", hits(effect(group.contrast("a/2 - a/1")))
    yield "F, conditions by group", hits(effect(group.f_test(["a/1 - b/1", "b/1 - c/1"])))
    group = kfa.fit_group(first, covariates=levels(three))
    yield "F, three groups", hits(effect(group.f_test("a")))
    if min(three) > 2:  # groups of two are too small for it
        yield "F, conditions by three groups", hits(effect(group.f_test(["a - b", "b - c"])))


def family_tests(first, two, name, seed):
    """Yield whether a study has any false finding in one condition."""
    group, options = kfa.fit_group(first, covariates=levels(two)), {"n_permutations": FLIPS}
    whole, options["seed"] = kfa.fit_group(first), seed
    table = whole.contrast(name, correction="permutation", **options)
    yield "Bonferroni", table["p_value"].min() * len(table) <= ALPHA
    yield "Permutation", any_hit(table)
    table = group.contrast(name, correction="permutation", **options)
    yield "Permutation, two groups", any_hit(effect(table))
    options["neighbours"] = CHAIN
    yield "Clusters", any_hit(whole.cluster_test(name, **options))
    yield "Clusters, two groups", any_hit(group.cluster_test(name, term="group[T.y]", **options))


def band_misses(group):
    mean, sd = (
        group.to_evokeds(conditions="a", kind=kind, band="simultaneous")["a"].data
        for kind in ("mean", "sd")
    )
    return np.mean(np.any(np.abs(mean) > 1.96 * sd, axis=1))


def null_studies(design, n_studies=200):
    """Test the families in every study, and single rows, which vary less, in every fifth."""
    (heading, two, three), rng = DESIGNS[design], np.random.default_rng(4)
    n_varied, rows, families = two[0] * (design == "unequal"), defaultdict(list), defaultdict(list)
    for k in range(n_studies):
        drawn = list(rng.choice(pool_of_fits(600, 0.0), 2 * (sum(two) - n_varied), replace=False))
        if n_varied:
            drawn[:0] = rng.choice(pool_of_fits(300, VARIED), 2 * n_varied, replace=False)
        first, second = drawn[::2], drawn[1::2]
        for name, found in family_tests(first, two, "abc"[k % 3], k):
            families[name].append(found)
        if k % 5 == 0:
            for name, rate in row_tests(first, second, two, three):
                rows[name].append(rate)
            families["Band over the whole curve"].append(band_misses(kfa.fit_group(first)))
    path = FIGURES / "group_tests.csv"
    others = pd.read_csv(path, index_col=0).to_dict() if path.exists() else {}
    columns = others | in_per_cent({heading: rows | families})
    order = list(max(columns.values(), key=len))
    write_columns("group_tests", "Test", pd.DataFrame(columns).reindex(order))


def single():
    rates = defaultdict(list)
    for k, fit in enumerate(pool_of_fits(600, 0.0)):
        for name, rate in common_tests(fit):
            rates[name].append(rate)
        for method in ("bonferroni", "permutation"):
            table = fit.contrast("a", correction=method, n_permutations=FLIPS, seed=k)
            rates[method.capitalize()].append(any_hit(table))
    write_columns("single_tests", "Test", in_per_cent({"False positives": rates}))


def corrected_tests(group, contrast, **options):
    for name, window in (("Channels", None), ("Channels, 5 to 15 s", (5, 15))):
        for method in ("fdr", "bonferroni", "permutation"):
            table = group.contrast(contrast, window=window, correction=method, **options)
            yield f"{name}: {method}", table
    yield "Clusters over time", group.cluster_test(contrast, **options)


def people():
    fits = list(map(fit_person, map(person_epochs, *read_people())))
    group, fixed, columns = kfa.fit_group(fits), kfa.fit_group(fits, shape=5.3), defaultdict(dict)
    contrasts = {"Tapping": HANDS[0], "Tapping against clenching": DIFFERENCE}
    for heading, contrast in contrasts.items():
        for name, table in corrected_tests(group, contrast):
            p = table["p_corrected"]
            columns[heading][name] = f"{np.sum(p <= ALPHA)} of {p.size} ({p.min():.2g})"
        for name, each in (("the study's shapes", group), ("a fixed shape", fixed)):
            t = each.contrast(contrast)["t"].abs().mean()
            columns[heading][f"Mean size of t, {name}"] = f"{t:.2f}"
    write_columns("group_people", "Test", columns)


def shuffles(n_studies=150, n_each=10):
    """Shuffle each person's trials' labels and fit again; a study takes one such fit of each."""
    rng, found = np.random.default_rng(5), defaultdict(list)
    fits = [
        [fit_person(person_epochs(trials, rng.permutation(condition))) for _ in range(n_each)]
        for trials, condition in zip(*read_people(), strict=True)
    ]
    for k in range(n_studies):
        group = kfa.fit_group([own[rng.integers(n_each)] for own in fits])
        for name, table in corrected_tests(group, DIFFERENCE, n_permutations=FLIPS, seed=k):
            found[name].append(any_hit(table))
    cells = {name: per_cent(np.logical_not(each)) for name, each in found.items()}
    write_columns("group_shuffles", "Test", {"Shuffles with no finding": cells})


def size(n_subjects=200):
    """Time 5,000 permutations of 100 channels. Run it alone, for the sake of the peak memory."""
    raw, rng, seconds = _data.real_recordings()[-1], np.random.default_rng(6), {}
    raw = keep_pairs(raw, long_pairs(raw)[:50])
    plant = partial(kfa.add_responses, raw, amplitude={"a": 0.1e-6, "b": 0.0}, seed=rng)
    fits = [kfa.fit_hr(plant()[0]) for _ in range(n_subjects // 10)] * 10  # copies cost the same

    def timed(name, call):
        start, result = time.perf_counter(), call()
        seconds[name] = f"{time.perf_counter() - start:.1f} s"
        return result

    group = timed("fit_group", lambda: kfa.fit_group(fits))
    timed("Permutation, two conditions", lambda: group.to_dataframe(correction="permutation"))
    timed("Permutation, F test", lambda: group.f_test(["a", "b"], correction="permutation"))
    timed("Clusters", lambda: group.cluster_test("a - b"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kB on Linux
    write_columns("group_size", "Step", {"Cost": seconds | {"Peak memory": f"{peak:.2f} GB"}})


if __name__ == "__main__":
    run(size, single, people, shuffles, **{name: partial(null_studies, name) for name in DESIGNS})
