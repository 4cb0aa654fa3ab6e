import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.metrics import Confusion


def test_psnr_pools_the_error():
    error = torch.tensor([0.1, 0.0, 0.0, 0.0])
    assert dtmp.psnr(error, torch.zeros(4)) == pytest.approx(26.0206, abs=1e-4)


def test_cdnet_scores_of_a_case_worked_by_hand():
    #                      3 hits       2 misses  shadow, static: false   4 true negatives  not scored
    labels = torch.tensor([255, 255, 255, 255, 255, 50, 0, 0, 0, 0, 0, 50, 85, 170, 85, 170], dtype=torch.uint8)
    mask = torch.tensor([1, 1, 1, 0, 0, 1, 1, 1, 0, 0, 0, 0, 1, 1, 0, 0]).bool()
    counts = Confusion.of(mask[:7], labels[:7]) + Confusion.of(mask[7:], labels[7:])
    assert counts == Confusion(tp=3, fp=3, fn=2, tn=4)
    assert Confusion(1, 2, 3, 4) + Confusion(10, 20, 30, 40) == Confusion(11, 22, 33, 44)
    expected = {"recall": 3 / 5, "specificity": 4 / 7, "fpr": 3 / 7, "fnr": 2 / 5, "pwc": 500 / 12, "precision": 1 / 2}
    assert counts.scores() == pytest.approx(expected | {"f_measure": 6 / 11})


def test_a_score_with_nothing_to_count_is_none():
    scores = Confusion.of(torch.zeros(4).bool(), torch.zeros(4).bool()).scores()
    assert (scores["f_measure"], scores["specificity"]) == (None, 1)


def test_ssim_is_scikit_images():
    structural_similarity = pytest.importorskip("skimage.metrics").structural_similarity

    truth = torch.rand(2, 30, 41, generator=torch.Generator().manual_seed(0))
    estimate, options = (truth + truth.roll(1, -1)) / 2, {"gaussian_weights": True, "use_sample_covariance": False}
    wanted = structural_similarity(estimate.numpy(), truth.numpy(), data_range=1, channel_axis=0, **options)
    assert dtmp.ssim(estimate, truth) == pytest.approx(wanted, abs=1e-4)
    with pytest.raises(ValueError, match="at least 11x11"):
        dtmp.ssim(truth[:, :8], truth[:, :8])
