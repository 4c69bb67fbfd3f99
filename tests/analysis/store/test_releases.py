"""What any release stored opens whole, and what could be resumed still can, if only afresh."""

import json
import shutil
import sys
from collections import defaultdict
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import analysis
import kmc
from analysis.api.results import result_in
from analysis.store.netcdf import FORMAT_VERSION, to_dataset
from tests import oracles
from tests.data.make_samples import Counts, Ring
from tests.helpers import BUILT_IN, ROOT, consistent

DATA = ROOT / "tests/data"
FILES = sorted(file.relative_to(DATA).as_posix() for file in DATA.rglob("*.nc"))
FORMATS = sorted(folder.parent.name for folder in DATA.glob("format-*/stages"))


pytestmark = pytest.mark.usefixtures("cheap_pilots")


@pytest.mark.parametrize("name", FILES)
@pytest.mark.mostly_long(every=13)
def test_every_result_opens_whole_and_is_shown(name, no_figures, monkeypatch):
    """Reading a file takes longer than these checks, so they share the one reading."""
    read, real = [], xr.load_dataset

    def keeping_a_copy(*given, **options):
        read.append(real(*given, **options))
        return read[-1].copy(deep=True)

    monkeypatch.setattr(xr, "load_dataset", keeping_a_copy)
    loaded = analysis.load(DATA / name)
    require_whole(loaded, read[0])
    if "points" not in name:
        require_shown(loaded, name)


def require_whole(loaded, raw):
    assert all(variable.dtype.kind in "biufU" for variable in loaded.variables.values())
    rewritten = to_dataset(result_in(loaded))
    for name in {"phi_time", "phi_sums", "phi_squares"} & raw.keys():  # their dimensions are new
        rewritten[name] = raw[name].dims, rewritten[name].values
    if "control_error" in raw:  # format 1's control variate is never pooled, only copied
        rewritten = analysis.load(analysis.save(loaded, "copy.nc"))
    for opened in (loaded, rewritten):
        xr.testing.assert_equal(opened, raw)
        for key in raw.attrs.keys() - {"checksum", "format_version", "warnings"}:
            ours, theirs = opened.attrs[key], raw.attrs[key]
            if isinstance(theirs, str) and theirs[0] in "[{":
                ours, theirs = json.loads(ours), json.loads(theirs)
            np.testing.assert_equal(ours, theirs, key)
        assert json.loads(opened.attrs["warnings"]) == analysis.summary(raw)["warnings"]


def require_shown(result, name):
    page = analysis.report(result, out="a").read_text("utf-8")
    assert "<h2>Settings" in page
    assert "equilibrium at" in page or "from the state" in page or "Prados" in page
    if "sweep-killed" in name:
        with pytest.raises(kmc.InputError, match="nothing to draw"):
            analysis.plot(result)
    else:
        assert any(axes.lines for axes in analysis.plot(result).axes)


@pytest.mark.parametrize("name", ["result.nc", "checkpoint.nc"])
@pytest.mark.mostly_long(every=2)
def test_a_run_of_format_1_replays_and_resumes(name, no_figures):
    stored = analysis.load(DATA / "format-1" / name)
    assert stored.K_max.sel(by="exact") == pytest.approx(0.1553998058)
    Path("a").mkdir()
    shutil.copy(DATA / "format-1" / name, "a")
    longer = analysis.replay(stored).replace({"ensemble.trajectories": 70_000})
    # The kernels have changed since, so the numbers agree within their errors and not in bits.
    truth = oracles.precise_tls(0.01, **BUILT_IN)["exact"][2]
    for result in (
        analysis.run(analysis.replay(stored)),
        analysis.run(longer, out="a", resume=True),
    ):
        np.testing.assert_allclose(result.mark_time, stored.mark_time, rtol=1e-12)
        assert consistent(result.K_max.sel(by="kmc"), result.K_max_error, truth)
        assert not consistent(result.K_max.sel(by="kmc"), result.K_max_error, 1.2 * truth)
    assert result.group_counts.sum() == 70_000


def resumed(kovacs, folder, count=50_000):
    """By the settings that it holds. One of today's format goes on to that count."""
    shutil.copytree(folder, "a")
    found = kovacs(
        "run", "--out", "a", "--resume", "--set", f"ensemble.trajectories={count}", "--json"
    )
    assert (found.json["kmc"]["trajectories"], found.json["partial"]) == (count, False)
    for file in folder.glob("*.nc") if folder.parent.name != f"format-{FORMAT_VERSION}" else ():
        assert f"kept as earlier-results/{file.name}" in found.err
        assert Path("a/earlier-results", file.name).read_bytes() == file.read_bytes()
    return analysis.load("a")


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.mostly_long(every=2)
def test_stages_resume(format, kovacs, no_figures):
    result, stages = resumed(kovacs, DATA / format / "stages"), [(0.7, 50), (1.2, 80)]
    marks = [result.mark_time.values[result.mark_stage == stage] for stage in (0, 1)]
    assert consistent(result.kmc, result.kmc_error, oracles.tls().mean_energy(2, stages, marks))
    assert not consistent(
        result.kmc, result.kmc_error, oracles.tls(0.1).mean_energy(2, stages, marks)
    )


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("name", ["theory", "alone", "alone-killed"])
@pytest.mark.mostly_long(every=9)
def test_humps_resume(format, name, kovacs, no_figures):
    result = resumed(kovacs, DATA / format / name)
    model, jumps = (
        (kmc.East(size=6), {"T0": 2, "T1": 0.4, "T": 0.7})
        if "alone" in name
        else (kmc.TLS(), BUILT_IN)
    )
    truth = analysis.theory.exact_hump(model, **jumps).K_max
    assert analysis.summary(result)["kmc"]["resolved"]
    assert consistent(result.K_max.sel(by="kmc"), result.K_max_error, truth)
    assert not consistent(result.K_max.sel(by="kmc"), result.K_max_error, 1.2 * truth)


def test_a_thinned_tail_resumes(kovacs, no_figures):
    result = resumed(kovacs, DATA / "format-3/thinned")
    assert result.mark_groups.values[result.mark_groups > 0].min() == 64
    sampled = result.isel(s=np.isfinite(result.kmc.values))
    assert consistent(sampled.kmc, sampled.kmc_error, sampled.exact.values)
    assert not consistent(sampled.kmc, sampled.kmc_error, 1.5 * sampled.exact.values)


@pytest.mark.parametrize("name", ["aging", "length"])
@pytest.mark.long
def test_humps_of_format_4_resume(name, kovacs, no_figures):
    before = analysis.load(DATA / "format-4" / name)
    after = resumed(kovacs, DATA / "format-4" / name, int(before.group_counts.sum()))
    assert consistent(after.kmc, before.kmc_error, before.kmc)
    assert not consistent(after.kmc, before.kmc_error, before.kmc + 0.2)


@pytest.mark.long
def test_simulated_equilibria_of_format_2_are_tested_on_resuming(kovacs, no_figures):
    before = analysis.load(DATA / "format-2/glass")
    after = resumed(kovacs, DATA / "format-2/glass")
    assert "equilibrium_error" not in before.attrs
    assert 0 < after.attrs["equilibrium_error"] < 0.01
    assert analysis.summary(after)["kmc"]["resolved"]
    old, new = (result.K_max.sel(by="kmc") for result in (before, after))
    assert consistent(new, before.K_max_error, old)
    assert not consistent(new, before.K_max_error, 2 * old)


@pytest.mark.parametrize("format", FORMATS)
def test_only_runs_of_one_release_merge(format):
    old = analysis.load(DATA / format / "merged")
    other = old.assign_attrs(seeds="[3, 4]")
    np.testing.assert_allclose(analysis.merge([old, other]).kmc, old.kmc)
    new = analysis.run(analysis.Study(**json.loads(old.attrs["settings"])))
    for earlier in (old, analysis.merge([old, other])):
        with pytest.raises(kmc.InputError, match="sample in different ways"):
            analysis.merge([new, earlier])


STAGES = {"T0": 2, "stages": [{"T": 0.7, "duration": 50}, {"T": 1.2, "rate": 0.01}]}


@pytest.mark.parametrize("protocol", [BUILT_IN, STAGES])
@pytest.mark.mostly_long(every=2)
def test_a_run_from_another_cpu_replays_merges_and_resumes(protocol, no_figures):
    """There, every computed number differs in its last bit: those of the user's script too."""

    def study(nudge, seed):
        barriers = nudge(np.geomspace(3, 7, 3)).tolist()
        ensemble = {"trajectories": 2000, "seed": seed}
        return analysis.Study(model={"barriers": barriers}, protocol=protocol, ensemble=ensemble)

    def up(values):
        return values * (1 + 2**-52)

    stored = analysis.run(study(up, 1))
    stored = stored.assign({name: up(stored[name]) for name in ("mark_time", "origin")})
    stored = analysis.load(analysis.save(stored, "a"))
    replayed = analysis.replay(stored)
    assert replayed.output.times is None
    for fresh in (replayed.replace({"ensemble.seed": 2}), study(np.array, 2)):
        assert analysis.merge([stored, analysis.run(fresh)]).group_counts.sum() == 4000
    longer = study(np.array, 1).replace({"ensemble.trajectories": 3000})
    assert analysis.run(longer, out="a", resume=True).group_counts.sum() == 3000
    with pytest.raises(kmc.InputError, match=r"model\.barriers"):
        analysis.merge([stored, analysis.run(study(lambda values: values * (1 + 1e-9), 2))])


def test_a_users_class_of_format_5_resumes(kovacs, no_figures):
    analysis.register_model(Ring)
    stored = analysis.load(DATA / "format-5/own-class")
    assert analysis.replay(stored).model == Ring(size=4, h=None)
    result = resumed(kovacs, DATA / "format-5/own-class")
    assert consistent(result.kmc, result.kmc_error, stored.exact)
    assert not consistent(result.kmc, result.kmc_error, 2 * stored.exact)


def test_a_field_that_ran_in_lanes_resumes(kovacs, no_figures):
    stored = analysis.load(DATA / "format-6/field-in-lanes")
    result = resumed(kovacs, DATA / "format-6/field-in-lanes", 40_000)
    assert consistent(result.kmc, result.kmc_error, stored.exact)
    assert not consistent(result.kmc, result.kmc_error, 1.05 * stored.exact)
    assert analysis.replay(stored).output.times is None


@pytest.mark.parametrize("name", ["gap", "loop"])
@pytest.mark.long
def test_controls_of_format_7_resume(name, kovacs, no_figures):
    stored, result = (
        analysis.load(DATA / "format-7" / name),
        resumed(kovacs, DATA / "format-7" / name, 20_000),
    )
    assert consistent(result.kmc, result.kmc_error, stored.exact)
    assert not consistent(result.kmc, result.kmc_error, 1.3 * stored.exact)


@pytest.mark.long
def test_a_process_of_format_8_resumes(kovacs, no_figures):
    """Its means are linear in the control, with φ = (exp(−t) + exp(−t/4))/2."""
    stored = analysis.load(DATA / "format-8/process")
    if not json.loads(stored.attrs["versions"])["python"].startswith(
        f"3.{sys.version_info.minor}."
    ):
        pytest.skip("a process's fingerprint is of its bytecode, which another Python changes")
    analysis.register_model(Counts)
    result = resumed(kovacs, DATA / "format-8/process", 16_000)
    t_w = brentq(lambda t: np.exp(-t) + np.exp(-t / 4) - 1, 0, 10)
    truth = (np.exp(-t_w) - 1 / 2) * (np.exp(-result.s) - np.exp(-result.s / 4))
    assert consistent(result.kmc, result.kmc_error, truth)
    assert not consistent(result.kmc, result.kmc_error, 1.5 * truth)


@pytest.mark.parametrize("format", ["format-9", "format-10", "format-11"])
@pytest.mark.mostly_long(every=2)
def test_a_coarse_grained_run_resumes(format, kovacs, no_figures):
    result = resumed(kovacs, DATA / format / "coarse", 80_000).dropna("s", subset=["kmc"])
    assert consistent(result.kmc, result.kmc_error, result.exact)
    assert not consistent(result.kmc, result.kmc_error, 1.5 * result.exact)


def test_each_format_has_a_version_of_its_own():
    """But for format 4, which shares 0.3.0 with format 3."""
    formats = defaultdict(set)
    formats[kmc.__version__].add(FORMAT_VERSION)
    for name in FILES:
        with h5py.File(DATA / name) as file:
            version = json.loads(file.attrs["versions"])["kovacs-kmc"]
            formats[version].add(file.attrs["format_version"].item())
    assert {version: both for version, both in formats.items() if len(both) > 1} == {
        "0.3.0": {3, 4}
    }
    assert any(name.startswith(f"format-{FORMAT_VERSION}/") for name in FILES)


def test_a_newer_format_is_refused():
    shutil.copy(DATA / "format-1/result.nc", "a.nc")
    with h5py.File("a.nc", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(kmc.InputError, match="format_version 99"):
        analysis.load("a.nc")


@pytest.mark.parametrize("engine", [None, "h5netcdf", "scipy"])
@pytest.mark.parametrize("name", ["observables", "sweep", "validity", "prediction-data"])
@pytest.mark.mostly_long(every=3)
def test_what_xarray_saves_loads(name, engine, no_figures):
    result = analysis.load(DATA / "format-1" / name)
    result.to_netcdf("plain.nc", engine=engine)
    xr.testing.assert_equal(analysis.load("plain.nc"), result)
    assert analysis.report("plain.nc").exists()


def test_save(no_figures):
    result = analysis.load(DATA / "format-1/result.nc")
    for path in ("deep/file.nc", "folder"):
        xr.testing.assert_identical(analysis.load(analysis.save(result, path)), result)
        with pytest.raises(kmc.InputError, match="overwrite"):
            analysis.save(result, path)
        analysis.save(result, path, overwrite=True)
    assert Path("folder/curves.csv").exists()
    with pytest.raises(kmc.InputError, match="not a whole result"):
        analysis.save(result[["kmc"]], "part.nc")
