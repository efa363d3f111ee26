import torch

from torch_tln.data import digits
from training.distortion import Distortion


def test_no_distortion_gives_the_images_back():
    images = digits().images[:10]
    torch.testing.assert_close(Distortion()(images), images, atol=1e-4, rtol=0)


def test_the_shift_is_in_pixels_and_spares_the_rest_of_the_batch():
    images = torch.zeros(500, 16, 16)
    images[:, 6:10, 6:10] = 1
    moved = Distortion(shift=1.5, share=0.8)(images)
    assert torch.equal(moved[400:], images[400:])
    for profile in moved[:400].sum(1), moved[:400].sum(2):
        centres = profile @ torch.arange(16.0) / profile.sum(1)
        assert abs(centres.mean() - 7.5) < 0.25
        assert abs(centres.std() - 1.5) < 0.2


def test_every_distortion_changes_each_image_within_the_range_of_pixels():
    images = digits().images[:20]
    for option in "matrix", "elastic", "thickness":
        changed = Distortion(**{option: 0.3}, share=1)(images)
        assert ((changed - images).abs().amax((1, 2)) > 1e-3).all()
        assert 0 <= changed.min() < changed.max() <= 1
