import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.dense import dense_path
from tests.support import dense_weight, polytope_bounds, polytope_parameters, seeds
from torch_tln.dynamics import Chain, polytopes


def radii(chain, drive, attractor, error):
    """The left and the right radius, for noise that is added to the drive itself."""
    normals = polytopes.Normals.of(torch.eye(drive.shape[-1], dtype=torch.float64), torch.inf)
    return polytopes.side_radii(chain, drive, normals, attractor, error)


def test_round_off_that_could_wake_a_silent_neuron_leaves_no_radius():
    alpha = Chain().alpha
    rounded = torch.tensor([[alpha / 100, -1e-5, alpha, 0, -1]], dtype=torch.float64)
    end = dense_path(rounded, dense_weight(5), 1.0, [60.0])[-1]
    assert (end[0] > 0).tolist() == [False, True, True, False, False]  # The rival's attractor.

    exact = torch.tensor([[-1e-4, -1e-5, alpha + 1e-4, 0, -1]], dtype=torch.float64)
    error, attractor = (exact - rounded).abs(), torch.tensor([2])
    assert radii(Chain(), exact, attractor, None)[0] > 0
    assert max(radii(Chain(), exact, attractor, error)) <= 0
    # With an error of α / 100, any drive from -α / 100 up may be computed as positive.
    exact[0, 0], error[0, 0], error[0, 2] = -1e-9, alpha / 100, 0
    assert max(radii(Chain(), exact, attractor, error)) <= 0


@given(st.integers(3, 8), polytope_parameters, seeds)
def test_the_radius_ends_where_the_worst_round_off_leaves_the_polytope(n, parameters, seed):
    torch.manual_seed(seed)
    (alpha, beta), centre = polytope_bounds(**parameters), int(torch.randint(1, n - 1, ()))
    inwards = -torch.ones(n, dtype=torch.float64)
    corner = torch.zeros_like(inwards)
    corner[centre - 1 : centre + 2], inwards[centre] = beta, 1
    corner[centre] = alpha
    drive = corner + inwards * alpha * (0.02 + torch.rand(50, n))
    drive[:, centre - 1] = drive[:, centre + 1] - alpha * (0.04 + torch.rand(50))
    error = alpha / 100 * torch.rand(50, n, dtype=torch.float64)
    radius = radii(Chain(**parameters), drive, torch.full((50,), centre), error)[0]

    def inside(share):
        moved = error + share * radius[:, None]
        faces = ((drive - corner) * inwards > moved).all(1)
        return faces & ((drive - moved)[:, centre + 1] > (drive + moved)[:, centre - 1])

    assert inside(1 - 1e-9).all()
    assert not inside(1 + 1e-9).any()
