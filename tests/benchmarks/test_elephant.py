import zipfile

import pytest
import torch
from scipy.stats import mannwhitneyu

from benchmarks import elephant


def test_the_auc_is_the_mann_whitney_statistic_with_ties():
    scores, labels = torch.randint(6, (50,)).float(), torch.arange(50) % 3 == 0
    wins = mannwhitneyu(scores[labels], scores[~labels]).statistic
    assert elephant.auc(scores, labels.float()) == pytest.approx(wins / (17 * 33))


def test_each_fold_has_its_share_of_both_labels():
    labels = (torch.randperm(40) < 10).float()
    folds = elephant.stratified_folds(labels, 0)
    assert folds[labels == 1].bincount().tolist() == [2] * 5
    assert folds[labels == 0].bincount().tolist() == [6] * 5
    assert not torch.equal(folds, elephant.stratified_folds(labels, 1))


def test_the_bags_are_read_from_a_wheel_or_a_file(tmp_path):
    text = "1,1,0.5,2\n1,1,3,4\n0,2,5,6\n"
    (tmp_path / "bags.csv").write_text(text)
    with zipfile.ZipFile(tmp_path / "mil.whl", "w") as wheel:
        wheel.writestr(elephant.IN_WHEEL, text)
    for name in "bags.csv", "mil.whl":
        members, padding, labels = elephant.read(tmp_path / name)
        assert members[~padding].tolist() == [[0.5, 2], [3, 4], [5, 6]]
        assert (padding.tolist(), labels.tolist()) == ([[False, False], [False, True]], [1, 0])


@pytest.mark.parametrize("pooling", elephant.POOLINGS.values())
def test_every_pooling_learns_easy_bags_with_noisy_padding(pooling):
    labels, padding = (torch.arange(64) % 2).float(), torch.arange(4).expand(64, 4) == 3
    members = torch.randn(64, 4, 3) + 4 * labels[:, None, None]
    members[:, 3] = 100 * torch.randn(64, 3)
    bags = elephant.Bags(members, padding, labels)
    assert elephant.held_out_auc(bags, torch.arange(64) < 16, pooling, 0, epochs=10) > 0.95
