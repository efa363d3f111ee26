"""Data frames, sparse matrices, masked arrays and mapped files, as people bring them."""

import datetime
import gc
from decimal import Decimal

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import filled
from torch_tln import CSTLN, TLN
from torch_tln._utils import numerics, validation
from torch_tln._utils.validation import as_tensor, split_masked, to_store

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*MaskedTensor")

ROWS = [[1.5, 0.0, 2.0], [0.0, 1.0, -3.0]]
MIXED = {"x": [1.5, 0.0], "flag": [False, True], "count": [2, -3]}
CPU = torch.device("cpu")


def cases(**libraries):
    """Parametrises `data` with what each function makes from its library."""
    listed = [(name, make) for name, makers in libraries.items() for make in makers]
    ids = [f"{name}{number}" for number, (name, _) in enumerate(listed)]
    return pytest.mark.parametrize("data", listed, ids=ids, indirect=True)


@pytest.fixture
def data(request):
    library, make = request.param
    return make(pytest.importorskip(library))


@pytest.mark.slow
@cases(
    pandas=[
        lambda pd: pd.Series(ROWS, index=[7, 3]),
        lambda pd: pd.Series(list(np.float32(ROWS))),
        lambda pd: pd.Series(list(torch.tensor(ROWS))),
        lambda pd: pd.Series(ROWS).to_numpy(),
        lambda pd: pd.DataFrame({"vector": ROWS}),
        lambda pd: pd.DataFrame(ROWS),
        lambda pd: pd.DataFrame(MIXED),
        lambda pd: pd.DataFrame(MIXED).to_numpy(),
        lambda pd: pd.DataFrame(MIXED).convert_dtypes(),
        lambda pd: pd.DataFrame(MIXED).astype({"count": "category", "x": "Sparse[float]"}),
        lambda pd: pd.DataFrame(MIXED).set_axis(["mode", "type", "toarray"], axis=1),
        lambda pd: pd.DataFrame(ROWS, columns=["mode", "as_py", "toarray"]),
        lambda pd: pd.DataFrame(MIXED).to_records(index=False),
        lambda pd: [row for _, row in pd.DataFrame(MIXED).iterrows()],
    ],
    polars=[
        lambda pl: pl.Series(ROWS),
        lambda pl: pl.Series(ROWS, dtype=pl.Array(pl.Float32, 3)),
        lambda pl: pl.DataFrame({"vector": ROWS}),
        lambda pl: pl.DataFrame(MIXED),
        lambda pl: pl.DataFrame(MIXED).cast({"x": pl.Decimal(5, 2)}),
        lambda pl: list(pl.Series(ROWS)),
    ],
    pyarrow=[
        lambda pa: pa.array(ROWS),
        lambda pa: pa.array([[9.0] * 3, *ROWS], pa.list_(pa.float32(), 3))[1:],
        lambda pa: pa.chunked_array([ROWS[:1], ROWS[1:]]),
        lambda pa: pa.FixedShapeTensorArray.from_numpy_ndarray(np.array(ROWS)),
        lambda pa: pa.table({"vector": ROWS}),
        lambda pa: pa.table(MIXED),
        lambda pa: pa.record_batch(MIXED),
        lambda pa: list(pa.array(ROWS)),
    ],
    numpy=[
        lambda _: sparse.csr_matrix(ROWS),
        lambda _: sparse.coo_array(ROWS),
        lambda _: np.ma.masked_invalid(ROWS),
        lambda _: np.array(ROWS, np.longdouble),
        lambda _: np.array(ROWS, ">f4"),
        lambda _: np.array(ROWS[::-1])[::-1],
        lambda _: np.array([(0, row) for row in ROWS], [("a", "i1"), ("b", "f4", 3)])["b"],
        lambda _: [[Decimal(entry) for entry in row] for row in ROWS],
    ],
)
def test_a_container_with_one_meaning_is_stored_and_recalled(data):
    memory = filled(torch.eye(3)[:0], encoder="nearest")
    assert memory.store(data).tolist() == [0, 1]
    assert memory.keys.tolist() == ROWS
    assert memory.recall(data).index.tolist() == [0, 1]


@cases(
    pandas=[lambda pd: pd.DataFrame({"a": [1, None], "b": [None, True]}).convert_dtypes()],
    polars=[lambda pl: pl.DataFrame({"a": [1, None], "b": [None, True]})],
    pyarrow=[
        lambda pa: pa.table({"a": [1, None], "b": [None, True]}),
        lambda pa: pa.array([[1, None], [None, 1]]),
    ],
)
def test_a_null_is_a_nan_that_a_mask_can_hide(data):
    np.testing.assert_equal(as_tensor("x", data).numpy(), [[1, np.nan], [np.nan, 1]])
    memory = filled(torch.eye(2), encoder="nearest")
    with pytest.raises(ValueError, match="NaN"):
        memory.store(data)
    assert memory.search(data, 1, mask=torch.eye(2)).index.tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1", "2"], r"column 'odd'\) must be numbers, not strings"),
        ([datetime.datetime(2020, 1, 1)] * 2, r"column 'odd'\).*dates"),
        (ROWS, r"Select it, as with table\['odd'\]"),
        ([[1.0], [1.0, 2.0]], r"entry 1 has shape \(2,\)"),
        ([[1.0], None], "entry 1 is missing"),
    ],
)
@pytest.mark.parametrize("table", ["pandas.DataFrame", "polars.DataFrame", "pyarrow.table"])
def test_a_column_without_one_meaning_is_named(table, column, message):
    library, make = table.split(".")
    with pytest.raises(ValueError, match=message):
        as_tensor("x", getattr(pytest.importorskip(library), make)({"a": [0.5, 1], "odd": column}))


@cases(polars=[lambda pl: pl.LazyFrame(MIXED)])
def test_a_lazy_frame_is_told_to_collect(data):
    with pytest.raises(ValueError, match=r"collect\(\)"):
        as_tensor("x", data)


@cases(pandas=[lambda pd: pd.DataFrame({"a": [2**24 + 1], "b": [True]}).convert_dtypes()])
def test_integers_beside_booleans_are_not_rounded_silently(data):
    with pytest.raises(ValueError, match="would round"):
        to_store("x", data, (2,), CPU, torch.float32)


@pytest.mark.parametrize(
    "form",
    [
        lambda array: array,
        list,
        lambda array: [list(row) for row in array],
        lambda array: (array[0].data.tolist(), array[1]),
        lambda array: array.astype(object),
        lambda array: torch.masked.masked_tensor(
            torch.from_numpy(array.data), torch.from_numpy(~array.mask)
        ),
    ],
)
def test_a_mask_is_split_off_or_refused_but_never_dropped(form):
    cues = form(np.ma.masked_equal(ROWS, -3))
    with pytest.raises(ValueError, match=r"masked entries.*filled"):
        as_tensor("x", cues)
    values, observed = split_masked(cues)
    assert as_tensor("x", values).tolist() == [ROWS[0], [0, 1, 0]]
    assert observed.tolist() == [[True] * 3, [True, True, False]]


def test_cues_without_a_mask_are_left_alone():
    for cues in (ROWS, np.array(ROWS), torch.ones(3), [torch.ones(3, requires_grad=True)]):
        values, observed = split_masked(cues)
        assert values is cues
        assert observed is None
    assert split_masked(np.ma.masked_invalid(ROWS))[1] is None


@pytest.mark.parametrize("order", "CF")
def test_a_read_only_mapped_array_is_not_copied(tmp_path, order):
    np.save(tmp_path / "rows.npy", np.array(ROWS, np.float32, order=order))
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    rows = to_store("x", mapped, (3,), CPU, torch.float32).rows
    assert rows.data_ptr() == mapped.ctypes.data
    assert not mapped.flags.writeable
    del mapped
    gc.collect()
    assert rows.tolist() == ROWS


class Allocations(TorchDispatchMode):
    """Notes the size of each new tensor."""

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not operator.is_view:
            self.sizes.append(result.numel())
        return result


@pytest.mark.parametrize(
    ("given", "dtype", "copies"),
    [("i4", torch.float32, 1), ("f8", torch.float32, 1), ("f2", torch.float16, 0)],
)
def test_checking_rows_builds_no_large_temporary(monkeypatch, given, dtype, copies):
    for module in (numerics, validation):
        monkeypatch.setattr(module, "CHUNK", 50)
    array = np.full((2, 40, 4, 3), 1000, given, order="F" if copies else "C")
    with Allocations() as seen:  # The sum of these entries overflows in float16.
        to_store("x", array, (4, 3), CPU, dtype)
    assert len([size for size in seen.sizes if size > 50]) == copies
    array[1, 39, 3, 2] = 2**24 + 1 if given == "i4" else np.inf
    with pytest.raises(ValueError, match=r"would round|first at \(79, 11\)"):
        to_store("x", array, (4, 3), CPU, dtype)


def test_nothing_keeps_the_callers_array(encoder):
    weight, state = np.eye(3, dtype=np.float32), np.ones(3, np.float32)
    network, checked = TLN(weight, state), CSTLN(3).checked(state)
    memory = filled(torch.eye(3)[:0], encoder=encoder)
    memory.store(weight)
    weight[:], state[:] = 7, 7
    assert network.weight.tolist() == memory.keys.tolist() == torch.eye(3).tolist()
    assert network.bias.tolist() == checked.tolist() == [1, 1, 1]


def test_the_mask_of_a_masked_cue_is_honoured():
    memory = filled(torch.tensor([[1.0, 1, 1, 9], [0, 0, 0, 0]]), encoder="nearest")
    cue = np.ma.masked_array([1.0, 1, 1, 0], [0, 0, 0, 1])
    assert (memory.recall(cue.data).index, memory.recall(cue).index) == (1, 0)
    with pytest.raises(ValueError, match="masked entries"):
        memory.store(cue)
