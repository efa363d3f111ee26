"""The compiled loops of the byte prefilter: encoding vectors, and the search itself.

A vector x, less the keys' centre, is written as `step` × integer codes + a remainder of length
`error`. For a cue q and a key p so written, the Cauchy-Schwarz inequality gives

    q·p ≤ step(q) step(p) codes(q)·codes(p) + error(q) length(p) + length(q) error(p),

where `length` bounds the vector both before and after its rounding. The product of the codes is
exact, and is nearly all the work. A key is read in full only if this bound on its score
q·p - |p|²/2 reaches the scores of the best keys so far.

The products use AVX2's `vpmaddubsw`, which multiplies unsigned by signed bytes and adds them in
pairs to 16 bits. Keys take the unsigned side, with 128 added. The codes are chosen so that the sums
can stay in 16 bits for a whole span of dimensions, which halves the multiplications.

Rows of numbers arrive as raw bytes, so that one compilation serves every dtype.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.registry import cpu_target
from numba.core.typing import Signature
from numba.extending import intrinsic

from torch_tln.kernels.jit import helper, kernel

#: Keys whose codes are interleaved in one panel, and the cues that meet a panel at a time.
PANEL, TOGETHER = 16, 4
#: Dimensions that are summed in 16 bits. Alternate pairs of them go to two separate sums.
SPAN = 64
#: The codes in one such sum have at most this length, so the sum is at most 181² < 2¹⁵.
LENGTH = 181
#: The largest codes. A pair of products is at most 2 × 255 × 64 < 2¹⁵, so it cannot saturate.
KEY_LIMIT, CUE_LIMIT = 127.0, 64.0
#: Keys whose products are held at once, and those of them that share one highest bound, or peak.
SLAB, GROUP = 2048, 64
#: Entries of a key that are read between two requests for a part of the next key.
STRIDE = 128
#: Float64 can square vectors whose largest entry is within this factor of one.
RANGE = 1e100
#: The rows of the table of what is known about each vector.
STEP, ERROR, REACH, HALF_SQUARE = range(4)
#: Sums may be taken in any order, which every bound here allows for.
ANY_ORDER = {"reassoc", "contract", "nsz"}
#: The inner functions allocate nothing, so they are spared counting references to their arrays.
inner = partial(helper, _nrt=False)

#: The columns of a key's entry in a cue's list of candidates.
ROW, LOWER, UPPER = range(3)


@cache
def supported() -> bool:
    """Whether Numba compiles for a processor with AVX2."""
    return "+avx2" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def _prefetch(builder: ir.IRBuilder, address: ir.Value, keep: bool = True) -> None:
    """Emit the instruction that starts loading a cache line, to `keep` or to use only once."""
    pointer, word = builder.bitcast(address, cgutils.voidptr_t), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, word(0), word(2 * keep), word(1)])


@intrinsic
def _fetch_line(
    context: object, row: types.Array, offset: types.Integer, keep: types.Boolean
) -> tuple[Signature, Callable[..., None]]:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> None:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        address = cgutils.pointer_add(builder, data, values[1])
        with builder.if_else(values[2]) as branches:
            for branch, keep in zip(branches, (True, False), strict=True):
                with branch:
                    _prefetch(builder, address, keep)

    return types.void(row, types.int64, types.boolean), generate


@inner()
def fetch(raw: np.ndarray, keep: bool) -> None:
    """Start loading some bytes into the cache."""
    for offset in range(0, len(raw), 64):
        _fetch_line(raw, offset, keep)


@intrinsic
def multiply(
    context: object, panel: types.Array, cues: types.Array, starts: types.Array, out: types.Array
) -> tuple[Signature, Callable[..., None]]:
    """The products of a panel's codes with those of a few cues, as LLVM vector instructions.

    `panel` is [quads, PANEL] and `cues` [quads, TOGETHER], where a quad is four codes in a uint32.
    A span's two sums begin at `starts` [spans, TOGETHER], which cancels the keys' 128. They may
    wrap around on the way, since they end in range. `out` is [TOGETHER, at least PANEL], of int32.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> None:
        panel, cues, starts, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, values, strict=True)
        )
        index, word = ir.IntType(64), ir.IntType(32)
        octets, shorts, words = (ir.VectorType(ir.IntType(n), 256 // n) for n in (8, 16, 32))
        tile = [(cue, part) for cue in range(TOGETHER) for part in range(PANEL // 8)]

        def call(name: str, result: ir.Type, a: ir.Value, b: ir.Value) -> ir.Value:
            kind = ir.FunctionType(result, [a.type, b.type])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a, b])

        def at(data: ir.Value, kind: ir.Type, row: ir.Value, width: int, column: int) -> ir.Value:
            offset = builder.add(builder.mul(row, index(width)), index(column))
            return builder.gep(builder.bitcast(data, kind.as_pointer()), [offset])

        def repeated(data: ir.Value, row: ir.Value, cue: int, kind: ir.Type) -> ir.Value:
            four = builder.load(at(data, word, row, TOGETHER, cue), align=1)
            vector = builder.insert_element(words(None), four, word(0))
            return builder.bitcast(builder.shuffle_vector(vector, vector, words(None)), kind)

        totals = {place: cgutils.alloca_once_value(builder, words(None)) for place in tile}
        sums = {place: cgutils.alloca_once(builder, shorts) for place in tile}
        quads, per_span = builder.extract_value(panel.shape, 0), index(SPAN // 4)
        with cgutils.for_range(builder, builder.extract_value(starts.shape, 0)) as span:
            for cue, part in tile:
                builder.store(repeated(starts.data, span.index, cue, shorts), sums[cue, part])
            first = builder.mul(span.index, per_span)
            last = builder.add(first, per_span)
            last = builder.select(builder.icmp_signed("<", last, quads), last, quads)
            with cgutils.for_range(builder, last, start=first) as quad:
                # The next panel is fetched meanwhile. To ask for one past the last does no harm.
                ahead = builder.add(quad.index, quads)
                _prefetch(builder, at(panel.data, octets, ahead, PANEL // 8, 0))
                for cue, part in tile:
                    keys = builder.load(
                        at(panel.data, octets, quad.index, PANEL // 8, part), align=1
                    )
                    codes = repeated(cues.data, quad.index, cue, octets)
                    pairs = call("llvm.x86.avx2.pmadd.ub.sw", shorts, keys, codes)
                    builder.store(
                        builder.add(builder.load(sums[cue, part]), pairs), sums[cue, part]
                    )
            for place in tile:
                wide = call(
                    "llvm.x86.avx2.pmadd.wd", words, builder.load(sums[place]), shorts([1] * 16)
                )
                builder.store(builder.add(builder.load(totals[place]), wide), totals[place])
        for cue, part in tile:
            row = builder.mul(builder.extract_value(out.strides, 0), index(cue))
            target = at(out.data, ir.IntType(8), row, 1, 32 * part)
            total = builder.load(totals[cue, part])
            builder.store(total, builder.bitcast(target, words.as_pointer()), align=1)

    return types.void(panel, cues, starts, out), generate


@intrinsic
def _larger(
    context: object, a: types.Float, b: types.Float
) -> tuple[Signature, Callable[..., ir.Value]]:
    """`max(a, b)` where neither is NaN. Unlike Numba's own, it lets a loop be vectorised."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        kind, name = ir.FunctionType(values[0].type, [values[0].type] * 2), f"f{a.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.maxnum.{name}")
        return builder.call(function, values, fastmath=("nnan", "nsz"))

    return a(a, a), generate


@inner()
def read(raw: np.ndarray, halves: np.ndarray, out: np.ndarray) -> None:
    """A row of raw bytes as float64. `halves` lists the value of every 16-bit number."""
    if len(raw) == 4 * len(out):
        singles = raw.view(np.float32)
        for i in range(len(out)):
            out[i] = singles[i]
    elif len(raw) == 8 * len(out):
        doubles = raw.view(np.float64)
        for i in range(len(out)):
            out[i] = doubles[i]
    else:
        numbers = raw.view(np.uint16)
        for i in range(len(out)):
            out[i] = halves[numbers[i]]


@inner()
def round_off(size: int) -> float:
    """Several times the relative error of a float64 sum of `size` products."""
    return (size + 16) * 2.0**-50


@inner(fastmath=ANY_ORDER)
def quantise(
    vector: np.ndarray,
    centre: np.ndarray,
    limit: float,
    x: np.ndarray,
    codes: np.ndarray,
    terms: np.ndarray,
) -> bool:
    """Fill x = vector - centre, its `codes` and its `terms`.

    x and the codes are padded to whole spans. False if x is too large or small for the bounds.
    """
    largest = square = heaviest = 0.0
    for i in range(len(centre)):
        x[i] = _minus(vector[i], centre[i])
        largest = _larger(largest, abs(x[i]))
    if largest > RANGE or 0 < largest < 1 / RANGE:
        return False
    for span in range(len(x) // SPAN):
        part, even, odd = x[span * SPAN :], 0.0, 0.0
        for quad in range(SPAN // 4):
            even += part[4 * quad] ** 2 + part[4 * quad + 1] ** 2
            odd += part[4 * quad + 2] ** 2 + part[4 * quad + 3] ** 2
        heaviest = _larger(heaviest, _larger(even, odd))
        square += even + odd
    # Rounding SPAN / 2 entries by a half each lengthens them by at most √(SPAN / 8) < 3.
    step = _larger(largest / limit, math.sqrt(heaviest) / (LENGTH - 3))
    inverse, missed = 1 / step if step > 0 else 0.0, 0.0
    for i in range(len(x)):
        code = np.rint(x[i] * inverse)
        codes[i] = np.int32(code)
        missed += (x[i] - step * code) ** 2
    slack, length = round_off(len(x)), math.sqrt(square)
    error = math.sqrt(missed) + 2 * slack * length
    terms[STEP], terms[ERROR], terms[REACH] = step, error, length + error
    terms[HALF_SQUARE] = square / 2 * (1 - 2 * slack)
    return True


@inner()
def write_codes(codes: np.ndarray, slot: int, panels: np.ndarray) -> None:
    """Put one key's codes where `multiply` reads them."""
    (panel, lane), quads = divmod(slot, PANEL), codes.view(np.uint32)
    for quad in range(panels.shape[1]):
        panels[panel, quad, lane] = quads[quad] ^ 0x80808080  # adds 128 to each byte


@kernel()
def encode_keys(
    keys: np.ndarray,
    halves: np.ndarray,
    centre: np.ndarray,
    slots: np.ndarray,
    panels: np.ndarray,
    terms: np.ndarray,
) -> bool:
    """Write `keys` into their `slots`. False if one of them is out of range.

    `panels` is [slots / PANEL, quads, PANEL], with four codes to a uint32. `terms` is [4, slots].
    """
    padded = -(-len(centre) // SPAN) * SPAN
    x, codes, own = np.zeros(padded), np.zeros(padded, np.int8), np.zeros(4)
    key = np.zeros(len(centre))
    for row in range(len(keys)):
        read(keys[row], halves, key)
        if not quantise(key, centre, KEY_LIMIT, x, codes, own):
            return False
        write_codes(codes, slots[row], panels)
        for term in range(4):
            terms[term, slots[row]] = own[term]
    return True


@inner()
def pack_cue(codes: np.ndarray, lane: int, quads: np.ndarray, starts: np.ndarray) -> None:
    """Put one cue's codes where `multiply` reads them."""
    fours = codes.view(np.uint32)
    for quad in range(len(quads)):
        quads[quad, lane] = fours[quad]
    for span in range(len(starts)):
        even = odd = 0
        for i in range(span * SPAN, (span + 1) * SPAN, 4):
            even += codes[i] + codes[i + 1]
            odd += codes[i + 2] + codes[i + 3]
        starts[span, lane] = (-128 * even & 0xFFFF) | (-128 * odd & 0xFFFF) << 16


@inner(fastmath={"contract"})
def _bound(
    products: np.ndarray,
    cue: np.ndarray,
    terms: np.ndarray,
    first: int,
    half_squares: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """The bounds on one cue's scores, for the slots from `first` on."""
    steps, errors = terms[STEP, first:], terms[ERROR, first:]
    reaches = terms[REACH, first:]
    step, error, reach = cue[STEP], cue[ERROR], cue[REACH]
    for i in range(len(bounds)):
        estimate = step * steps[i] * products[i] - half_squares[i]
        bounds[i] = estimate + error * reaches[i] + reach * errors[i]


@inner()
def highest(values: np.ndarray, start: int, count: int) -> float:
    """An unsigned index needs no test for being negative, which would slow the loop."""
    best = values.dtype.type(-np.inf)
    for i in range(count):
        best = _larger(best, values[np.uint64(start + i)])
    return best


@inner()
def _find(values: np.ndarray, start: int, value: float) -> int:
    while values[np.uint64(start)] != value:
        start += 1
    return start


@inner(fastmath=False)
def _minus(a: float, b: float) -> float:
    """A difference that is taken as written, even in a loop whose sums may be reordered."""
    return np.float64(a) - b


@inner(fastmath=ANY_ORDER)
def _moments(
    p: np.ndarray, centre: np.ndarray, centred_cue: np.ndarray, ahead: np.ndarray
) -> tuple[float, float]:
    """q·p and |p|², both taken from the centre. A raw key `ahead` is fetched meanwhile."""
    product, square, width = 0.0, 0.0, len(ahead) // len(centre)
    stride = STRIDE if width else len(centre)
    for start in range(0, len(centre), stride):
        fetch(ahead[start * width : (start + stride) * width], False)
        some, origin, cue = p[start : start + stride], centre[start:], centred_cue[start:]
        for i in range(len(some)):
            entry = _minus(some[i], origin[i])
            product += entry * cue[i]
            square += entry * entry
    return product, square


@inner()
def _score_bounds(
    key: np.ndarray,
    ahead: np.ndarray,
    halves: np.ndarray,
    centre: np.ndarray,
    cue: np.ndarray,
    reach: float,
    work: np.ndarray,
) -> tuple[float, float]:
    """Read a raw key in full. `cue` is taken from the centre, and `reach` bounds its length."""
    if len(key) == 4 * len(centre):  # The usual dtype is spared a copy.
        product, square = _moments(key.view(np.float32), centre, cue, ahead)
    else:
        read(key, halves, work)
        product, square = _moments(work, centre, cue, ahead)
    score = product - square / 2
    error = round_off(len(centre)) * (square + reach * math.sqrt(square))
    return score - error, score + error


@inner()
def raise_floor(heap: np.ndarray, lower: float) -> None:
    """Keep the highest lower bounds in a heap. Its root is the least of them, the *floor*."""
    if lower <= heap[0]:
        return
    at = 0
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap) and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= lower:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = lower


@inner()
def prune(entries: np.ndarray, count: int, floor: float) -> int:
    """Keep those of the first `count` entries that can reach the floor, and give their number."""
    kept = 0
    for at in range(count):
        if entries[at, UPPER] >= floor:
            for column in range(3):
                entries[kept, column] = entries[at, column]
            kept += 1
    return kept


@inner()
def add_candidate(
    keys: np.ndarray,
    row: int,
    ahead: int,
    halves: np.ndarray,
    centre: np.ndarray,
    cue: np.ndarray,
    reach: float,
    work: np.ndarray,
    slack: float,
    heap: np.ndarray,
    entries: np.ndarray,
    count: int,
) -> int:
    """Read a key in full, add it to the first `count` entries, and give their new number.

    The row `ahead` is likely to be read next, unless it is this row.
    """
    following = keys[ahead][: 0 if ahead == row else keys.shape[1]]
    lower, upper = _score_bounds(keys[row], following, halves, centre, cue, reach, work)
    raise_floor(heap, lower - slack)
    entries[count, ROW], entries[count, LOWER] = row, lower - slack
    entries[count, UPPER] = upper + slack
    return count + 1 if count + 1 < len(entries) else prune(entries, count + 1, heap[0])


@inner()
def find_peaks(bounds: np.ndarray, count: int, peaks: np.ndarray) -> int:
    """Find the highest in each group of the first `count` bounds, and give the number of groups."""
    groups = -(-count // GROUP)
    for at in range(count, groups * GROUP):
        bounds[at] = -np.inf
    for group in range(groups):
        peaks[group] = highest(bounds, group * GROUP, GROUP)
    return groups


@inner()
def take_highest(bounds: np.ndarray, peaks: np.ndarray, floor: float) -> int:
    """Strike out the highest bound and give its place, or -1 if none reaches the `floor`."""
    peak = highest(peaks, 0, len(peaks))
    if peak < floor or peak == -np.inf:
        return -1
    group = _find(peaks, 0, peak)
    at = _find(bounds, group * GROUP, peak)
    bounds[at] = -np.inf
    peaks[group] = highest(bounds, group * GROUP, GROUP)
    return at


@kernel()
def scan(
    cues: np.ndarray,
    exclude: np.ndarray,
    wanted: np.ndarray,
    classes: np.ndarray,
    same: bool,
    keys: np.ndarray,
    visible: np.ndarray,
    halves: np.ndarray,
    centre: np.ndarray,
    first: int,
    panels: np.ndarray,
    terms: np.ndarray,
    begin: int,
    end: int,
    slack: float,
    budgets: np.ndarray,
    floors: np.ndarray,
    counts: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Add those of keys[begin:end] that may be among the k nearest to `entries` [B, W, 3].

    `counts` [B] says how many entries each cue has, and `floors` [B, k] holds the heaps of their
    lower bounds, which start as -∞. Every bound is widened by `slack`. Keys do not count if they
    are in a cue's row of `exclude`, or false in `visible` unless that is empty. `classes`, if it
    is not empty, goes with `wanted` and `same` as in a `Filter`.

    keys[0] is in slot `first`. Each key that a cue reads in full is taken off its entry of
    `budgets` [B]. A cue whose budget ends below zero, as when it is out of range or its
    list is full, has no answer.
    """
    count, size = len(cues), len(centre)
    quartets, spans = -(-count // TOGETHER), -(-size // SPAN)
    quads = np.zeros((quartets, panels.shape[1], TOGETHER), np.uint32)
    starts = np.zeros((quartets, spans, TOGETHER), np.uint32)
    centred, own = np.zeros((count, spans * SPAN)), np.zeros((count, 4))
    work, codes = np.zeros(size), np.zeros(spans * SPAN, np.int8)
    for cue in range(count):
        read(cues[cue], halves, work)
        if quantise(work, centre, CUE_LIMIT, centred[cue], codes, own[cue]):
            pack_cue(codes, cue % TOGETHER, quads[cue // TOGETHER], starts[cue // TOGETHER])
        else:
            budgets[cue] = -1

    products = np.empty((quartets, TOGETHER, SLAB + PANEL), np.int32)
    bounds, filtered, peaks = np.empty(SLAB), np.empty(SLAB), np.empty(SLAB // GROUP)
    for row in range(begin - (first + begin) % PANEL, end, SLAB):
        width = min(SLAB, end - row)
        for column in range(0, width, PANEL):
            panel = panels[(first + row + column) // PANEL]
            for quartet in range(quartets):
                multiply(panel, quads[quartet], starts[quartet], products[quartet, :, column:])
        half_squares = terms[HALF_SQUARE, first + row :]
        if len(visible):  # A key that is infinitely long scores -∞.
            for at in range(width):
                filtered[at] = half_squares[at] if visible[max(0, row + at)] else np.inf
            half_squares = filtered
        for cue in range(count):
            quartet, lane = divmod(cue, TOGETHER)
            _bound(
                products[quartet, lane], own[cue], terms, first + row, half_squares, bounds[:width]
            )
            if len(classes):
                skip, label = max(0, -row), wanted[cue]
                labels, some = classes[row + skip :], bounds[skip:width]
                for at in range(len(some)):
                    some[at] = some[at] if (labels[at] == label) == same else -np.inf
            for at in range(begin - row):
                bounds[at] = -np.inf
            for excluded in exclude[cue]:
                if 0 <= excluded - row < width:
                    bounds[excluded - row] = -np.inf
            tops = peaks[: find_peaks(bounds, width, peaks)]
            heap, listed, filled = floors[cue], entries[cue], counts[cue]
            while budgets[cue] >= 0:
                at = take_highest(bounds, tops, heap[0] - slack)
                if at < 0:
                    break
                filled = add_candidate(
                    keys, row + at, row + at, halves, centre, centred[cue], own[cue, REACH], work,
                    slack, heap, listed, filled,
                )  # fmt: skip
                budgets[cue] = -1 if filled == len(listed) else budgets[cue] - 1
            counts[cue] = prune(listed, filled, heap[0])


@inner(fastmath=ANY_ORDER)
def _distance(p: np.ndarray, q: np.ndarray) -> float:
    square = 0.0
    for i in range(len(q)):
        square += _minus(p[i], q[i]) ** 2
    return math.sqrt(square)


@kernel()
def measure(cues: np.ndarray, keys: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """The float64 distances `out` [B, k] from float32 `cues` to `rows` of `keys`; ∞ for -1."""
    for cue in range(len(rows)):
        for place, row in enumerate(rows[cue]):
            out[cue, place] = np.inf if row < 0 else _distance(keys[row], cues[cue])


@kernel()
def gather(
    budgets: np.ndarray,
    counts: np.ndarray,
    entries: np.ndarray,
    rows: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """Join the results of several scans, whose first dimension is the scan, into a `Shortlist`.

    `rows` is [B, W], and `bounds` [2, B, W] takes the lower and the upper ones. A scan finds its
    keys nearly in order, which suits an insertion sort.
    """
    for cue in range(len(rows)):
        row, lower, upper, filled = rows[cue], bounds[0, cue], bounds[1, cue], 0
        for at in range(len(row)):
            row[at], lower[at], upper[at] = -1, -np.inf, -np.inf
        for part in range(len(entries)):
            for number in range(counts[part, cue]):
                entry, at = entries[part, cue, number], filled
                while at and upper[at - 1] < entry[UPPER]:
                    row[at], lower[at], upper[at] = row[at - 1], lower[at - 1], upper[at - 1]
                    at -= 1
                row[at], lower[at], upper[at] = int(entry[ROW]), entry[LOWER], entry[UPPER]
                filled += 1
        for part in range(len(entries)):
            for at in range(len(row) if budgets[part, cue] < 0 else 0):
                lower[at] = np.nan
