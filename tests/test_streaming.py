import gc
import shutil
import tempfile
from types import SimpleNamespace

import joblib
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from roiselect import BayesianRegionSelector, MixedEffectsGroupModel
from roiselect.inputs import _streaming
from roiselect.simulation import make_disc

AFFINE = np.diag([3.0, 3, 3, 1])
ATLAS = np.repeat(np.int16([1, 2, 3]), 72).reshape(6, 6, 6)
GROUPS = np.arange(70) < 25


@pytest.fixture
def files(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    rng, pairs = np.random.default_rng(0), []
    for i, group in enumerate(GROUPS):
        effect = rng.normal(group * (ATLAS == 2)) * (rng.random(ATLAS.shape) < 0.95)
        effect[0, 0] *= i < 10
        pairs.append([tmp_path / f"sub-{i}_{kind}.nii.gz" for kind in ("effect", "variance")])
        for path, values in zip(pairs[-1], (effect, rng.uniform(0.1, 1, ATLAS.shape)), strict=True):
            nib.Nifti1Image(values.astype(np.float32), AFFINE).to_filename(path)
    return pairs


def fit_both_ways(monkeypatch, make, *data):
    in_memory = make().fit(*data)
    monkeypatch.setattr(_streaming, "MOST_BYTES", 0)
    return in_memory, make().set_params(n_jobs=2).fit(*data)


def test_streamed_regions_are_those_in_memory(files, monkeypatch, tmp_path):
    atlas = nib.Nifti1Image(ATLAS, AFFINE)
    settings = {"contrast": "y", "spatial_uncertainty": False}
    fits = fit_both_ways(
        monkeypatch, lambda: BayesianRegionSelector(atlas, **settings), files, GROUPS
    )
    assert fits[1].regions_.log_likelihood_ratio.isna().all()
    pd.testing.assert_frame_equal(
        *(fit.regions_.drop(columns="log_likelihood_ratio") for fit in fits)
    )
    assert np.mean(fits[1].template_[fits[1].atlas_ == 2]) == pytest.approx(1, abs=0.1)
    assert "Selected: 1 of 3" in str(fits[1].generate_report())
    gc.collect()
    assert not list((tmp_path / "scratch").glob("roiselect-*"))


@pytest.mark.parametrize("correction", ["fdr", "max_t", "cluster_mass"])
def test_streamed_voxels_are_those_in_memory(files, monkeypatch, correction):
    settings = {"contrast": "y", "correction": correction}
    fits = fit_both_ways(monkeypatch, lambda: MixedEffectsGroupModel(**settings), files, GROUPS)
    assert_allclose(*(fit.z_ for fit in fits))
    assert_allclose(*(fit.p_corrected_ for fit in fits), atol=0.002)


def test_subjects_beyond_the_templates_sample_are_aligned(tmp_path, monkeypatch):
    study = make_disc(n_subjects=120, displacement_std=6, random_state=0)
    maps = nib.Nifti1Image(study.effects.T.reshape(*study.mask.shape, -1), study.mask.affine)
    fits = fit_both_ways(monkeypatch, lambda: BayesianRegionSelector(study.atlas), maps)
    assert len(fits[1].spatial_model_.subjects_) < 120
    assert fits[1].regions_.effect[2] == pytest.approx(fits[0].regions_.effect[2], rel=0.05)


def test_a_small_disk_and_a_short_file_are_named_at_the_start(files, monkeypatch):
    monkeypatch.setattr(_streaming, "MOST_BYTES", 0)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10))
    with pytest.raises(OSError, match="Set TMPDIR"):
        MixedEffectsGroupModel().fit(files)
    short = files[50][0].with_suffix("")
    short.write_bytes(nib.load(files[50][0]).to_bytes()[:500])
    files[50][0] = short
    with pytest.raises(ValueError, match="sub-50_effect.nii.*cannot hold"):
        MixedEffectsGroupModel().fit(files)


def test_a_dask_cluster_streams_like_one_process(files, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(_streaming, "MOST_BYTES", 0)
    selector = BayesianRegionSelector(nib.Nifti1Image(ATLAS, AFFINE), spatial_uncertainty=False)
    alone = selector.fit(files).regions_
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(selector.set_params(n_jobs=-1).fit(files).regions_, alone)


def test_a_second_run_reads_only_around_the_file_that_failed(files, monkeypatch, tmp_path):
    monkeypatch.setattr(_streaming, "MOST_BYTES", 0)
    mask, whole = nib.Nifti1Image(np.ones_like(ATLAS), AFFINE), files[-1][1].read_bytes()
    selector = BayesianRegionSelector(nib.Nifti1Image(ATLAS, AFFINE), mask=mask)
    selector.set_params(spatial_uncertainty=False, memory=tmp_path / "memory")
    files[-1][1].write_bytes(whole[:-8] + bytes(8))  # The checksum no longer fits.
    with pytest.raises(ValueError, match="sub-69_variance"):
        selector.fit(files)
    files[-1][1].write_bytes(whole)
    read, extract = [], _streaming.extract
    monkeypatch.setattr(_streaming, "extract", lambda *a: read.extend(a[0]) or extract(*a))
    selector.fit(files)
    assert 0 < len(read) < len(files) / 2
