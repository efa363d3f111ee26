import pytest
import torch

from torch_tln.nn import lipschitz_bound
from training.lipschitz_features import LipschitzFeatures


@pytest.mark.parametrize(("channels", "shape", "width"), [(1, (6, 6), 8), (3, (3, 4, 6), 13)])
def test_no_direction_is_stretched_or_shrunk_wherever_training_leads(channels, shape, width):
    """This also checks the bounds that the shift, the patches and the activation claim."""
    model = LipschitzFeatures(channels, patch=2, width=width, depth=2).double()
    for parameter in model.parameters():
        parameter.data.normal_()
    image = torch.randn(1, *shape, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(model, image, vectorize=True)
    slopes, bound = torch.linalg.svdvals(jacobian[0].flatten(1)), lipschitz_bound(model, shape)
    assert 1 - 1e-5 < slopes.min() <= slopes.max() <= bound < 1 + 1e-5
    assert not torch.allclose(model(image) + model(-image), 2 * model(0 * image))


def test_the_bound_comes_from_the_weights():
    model = LipschitzFeatures(width=16, depth=1)
    model.layers[1].parametrizations.weight[0].base *= 3
    assert lipschitz_bound(model, (28, 28)) == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("options", [{"width": 4}, {"depth": 0}, {"patch": 1.5}])
def test_bad_sizes_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LipschitzFeatures(**options)
