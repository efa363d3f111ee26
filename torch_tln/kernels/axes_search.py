"""The compiled loops of the prefilter on principal axes, whose bound is in `search.axes`.

The first `SPAN` coordinates of every key are scanned as one-byte codes, as in `byte_search`. A key
whose bound reaches the best scores so far has it tightened by its *record*, which holds the codes
of its further coordinates. Only a key that passes both is read in full.

If the rounded heads are D apart, and rounding moved them by e in all, the heads are at least D - e
apart. For any λ between 0 and 1, the square of that is at least

    (1 - λ) D² - (1/λ - 1) e²,    where e² ≤ 2 error(q)² + 2 error(p)².

So head(q)·head(p) is at most (1 - λ) times the product of the rounded heads, plus an *offset* for
the cue and one for the key. For near keys this is tighter than the bound of `byte_search`.

The bounds are evaluated in float32, for which the tails and the offsets have allowances.
"""

import math
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from torch_tln.kernels.byte_search import (
    CUE_LIMIT,
    ERROR,
    GROUP,
    KEY_LIMIT,
    PANEL,
    SPAN,
    STEP,
    TOGETHER,
    add_candidate,
    fetch,
    find_peaks,
    inner,
    multiply,
    pack_cue,
    prune,
    quantise,
    raise_floor,
    read,
    round_off,
    take_highest,
    write_codes,
)
from torch_tln.kernels.jit import kernel

#: λ. The best is e / D, and the keys that matter are some sixteen times as far as e.
SHRINK = 1 / 16
#: The table of terms has these rows after `STEP`. A key's offset includes minus its half square.
#: A record ends in float32 for its codes' `STEP` and `ERROR`, and for the `TAIL` after them.
OFFSET, TAIL = 1, 2
#: Cues that share one pass over the codes, keys whose bounds they hold at once, and keys whose
#: products they hold at once.
PASS, SLAB, STRIP = 16, 1 << 16, 256
#: To find a good floor early, twice k and this many more records are read, and then k and this many
#: more keys.
TRIED, SEEDS = 40, 1
#: Records are fetched this many candidates ahead.
AHEAD = 16


@intrinsic
def _at_least(
    context: object, values: types.Array, floor: types.Float
) -> tuple[Signature, Callable[..., ir.Value]]:
    """A bit for each of the first `GROUP` float32 values that reaches the `floor`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, given: list[ir.Value]
    ) -> ir.Value:
        data = context.make_array(signature.args[0])(context, builder, given[0]).data
        kind, word = ir.VectorType(ir.FloatType(), GROUP), ir.IntType(32)
        floors = builder.insert_element(kind(None), given[1], word(0))
        floors = builder.shuffle_vector(floors, floors, ir.VectorType(word, GROUP)(None))
        some = builder.load(builder.bitcast(data, kind.as_pointer()), align=4)
        return builder.bitcast(builder.fcmp_ordered(">=", some, floors), ir.IntType(GROUP))

    return types.uint64(values, types.float32), generate


@intrinsic
def _dot(
    context: object, codes: types.Array, cue: types.Array
) -> tuple[Signature, Callable[..., ir.Value]]:
    """The product of a float32 `cue`, whose length is a multiple of 16, with as many int8 codes.

    LLVM's own vectorisation of so short a loop takes twice as long.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, given: list[ir.Value]
    ) -> ir.Value:
        codes, cue = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, given, strict=True)
        )
        octets, floats = ir.VectorType(ir.IntType(8), 16), ir.VectorType(ir.FloatType(), 16)
        total, fast = cgutils.alloca_once_value(builder, floats(None)), ("reassoc", "contract")
        count = builder.lshr(builder.extract_value(cue.shape, 0), ir.IntType(64)(4))
        with cgutils.for_range(builder, count) as loop:
            some, entries = (
                builder.load(
                    builder.gep(builder.bitcast(data, kind.as_pointer()), [loop.index]), align=1
                )
                for data, kind in ((codes.data, octets), (cue.data, floats))
            )
            product = builder.fmul(builder.sitofp(some, floats), entries, flags=fast)
            builder.store(builder.fadd(builder.load(total), product, flags=fast), total)
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), floats])
        add = cgutils.get_or_insert_function(builder.module, kind, "llvm.vector.reduce.fadd.v16f32")
        return builder.call(add, [ir.FloatType()(0), builder.load(total)], fastmath=fast)

    return types.float32(codes, cue), generate


@inner()
def _encode_head(
    head: np.ndarray, limit: float, work: np.ndarray, codes: np.ndarray
) -> tuple[float, float]:
    """Fill the `codes` of the first `SPAN` coordinates, and give their step and their offset.

    `work` is [4, SPAN] of float64, and its first row is zero.
    """
    origin, wide, terms, lengths = work[0], work[1], work[3], 0.0
    for i in range(SPAN):
        wide[i] = head[i]
    quantise(wide, origin, limit, work[2], codes, terms)
    for i in range(SPAN):
        lengths += (1 + 2.0**-16) * wide[i] ** 2 - (1 - SHRINK) * (terms[STEP] * codes[i]) ** 2
    return terms[STEP], lengths / 2 + (1 / SHRINK - 1) * terms[ERROR] ** 2


@kernel()
def encode_keys(
    heads: np.ndarray,
    tails: np.ndarray,
    half_squares: np.ndarray,
    slots: np.ndarray,
    panels: np.ndarray,
    terms: np.ndarray,
    records: np.ndarray,
) -> None:
    """Write the `Reduced` keys into their `slots` of `panels`, `terms` [3, slots] and `records`."""
    rest = heads.shape[1] - SPAN
    padded = -(-rest // SPAN) * SPAN
    further, origin, own, work = np.zeros(rest), np.zeros(rest), np.zeros(4), np.zeros((4, SPAN))
    x, codes = np.zeros(padded), np.zeros(padded, np.int8)
    head_codes = np.zeros(SPAN, np.int8)
    for row in range(len(heads)):
        slot = slots[row]
        step, offset = _encode_head(heads[row], KEY_LIMIT, work, head_codes)
        write_codes(head_codes, slot, panels)
        terms[STEP, slot], terms[TAIL, slot] = step, tails[row, 0]
        terms[OFFSET, slot] = offset - half_squares[row]
        for i in range(rest):
            further[i] = heads[row, SPAN + i]
        quantise(further, origin, KEY_LIMIT, x, codes, own)
        for i in range(rest):
            records[slot, i] = codes[i]
        ending = records[slot][rest:].view(np.float32)
        ending[STEP], ending[ERROR], ending[TAIL] = own[STEP], own[ERROR], tails[row, 1]


@inner(fastmath={"contract"})
def _estimate(
    products: np.ndarray, cue: np.ndarray, steps: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> None:
    """The first bounds on one cue's scores, but without the product of the tails."""
    step, offset = cue[STEP], cue[OFFSET]
    for i in range(len(out)):
        out[i] = step * steps[i] * np.float32(products[i]) + offsets[i] + offset


@inner()
def _least(peaks: np.ndarray, heap: np.ndarray) -> float:
    """The least of the highest peaks, of which as many count as fit in the `heap`."""
    for at in range(len(heap)):
        heap[at] = -np.inf
    for peak in peaks:
        raise_floor(heap, np.float64(peak))
    return heap[0]


@inner(fastmath={"contract"})
def _survivors(
    estimates: np.ndarray,
    tail: float,
    tails: np.ndarray,
    floor: float,
    work: np.ndarray,
    places: np.ndarray,
) -> int:
    """List and count the `places` where estimate + tail × tails is finite and reaches `floor`."""
    count, least = 0, np.float32(max(floor - abs(floor) * 2.0**-22 - 1e-37, -1e38))
    for start in range(0, len(estimates), len(work)):
        some, theirs = estimates[start : start + len(work)], tails[start:]
        for i in range(len(some)):
            work[i] = some[i] + tail * theirs[i]
        for i in range(len(some), len(work)):
            work[i] = -np.inf
        for group in range(0, len(work), GROUP):
            bits = _at_least(work[group:], least)
            while bits:
                places[count] = start + group + np.int64(trailing_zeros(bits))
                bits &= bits - np.uint64(1)
                count += 1
    return count


@inner()
def _tighten(
    rest: np.ndarray,
    tail: float,
    records: np.ndarray,
    floor: float,
    estimates: np.ndarray,
    places: np.ndarray,
    bounds: np.ndarray,
) -> int:
    """Add the records at `places` to their estimates, for a cue with this `rest` and last `tail`.

    The places that still reach the floor move to the front with their `bounds`, and are counted.
    """
    kept, size, length, floats = 0, len(rest), 0.0, records.view(np.float32)
    for entry in rest:
        length += np.float64(entry) ** 2
    length = math.sqrt(length)
    for number in range(len(places)):
        fetch(records[places[min(number + AHEAD, len(places) - 1)]], True)
        at = places[number]
        own = floats[at][size // 4 :]
        further = own[STEP] * _dot(records[at], rest) + length * own[ERROR] + tail * own[TAIL]
        places[kept], bounds[kept] = at, estimates[at] + further
        kept += estimates[at] + further >= floor
    return kept


@kernel()
def scan(
    cues: np.ndarray,
    exclude: np.ndarray,
    heads: np.ndarray,
    tails: np.ndarray,
    half_squares: np.ndarray,
    keys: np.ndarray,
    visible: np.ndarray,
    halves: np.ndarray,
    centre: np.ndarray,
    first: int,
    panels: np.ndarray,
    terms: np.ndarray,
    records: np.ndarray,
    slack: float,
    full_read: int,
    longest: float,
    budgets: np.ndarray,
    floors: np.ndarray,
    counts: np.ndarray,
    entries: np.ndarray,
) -> None:
    """As `byte_search.scan` over all keys, for cues that also come `Reduced`.

    Reading a record takes one off a cue's budget, and reading a key in full takes `full_read`.
    A cue is out of range unless its half square is below `longest`.
    """
    size, total, held = len(centre), len(keys), min(PASS, -(-len(cues) // TOGETHER) * TOGETHER)
    quads = np.zeros((held // TOGETHER, SPAN // 4, TOGETHER), np.uint32)
    starts = np.zeros((held // TOGETHER, 1, TOGETHER), np.uint32)
    centred, own, reaches = np.zeros((held, size)), np.zeros((held, 2), np.float32), np.zeros(held)
    work, scratch, codes = np.zeros(size), np.zeros((4, SPAN)), np.zeros(SPAN, np.int8)
    room = min(SLAB, total + PANEL) + GROUP
    products = np.empty((TOGETHER, STRIP + PANEL), np.int32)
    estimates = np.empty((min(held, len(cues)), room), np.float32)
    strip = np.empty(STRIP, np.float32)
    peaks = np.empty(room // GROUP, np.float32)
    places, bounds = np.empty(room, np.int32), np.empty(room, np.float32)
    seeds = np.empty(2 * floors.shape[1] + TRIED)

    for base in range(0, len(cues), PASS):
        count = min(PASS, len(cues) - base)
        for lane in range(count):
            cue, square = base + lane, 0.0
            if not half_squares[cue] < longest:
                budgets[cue] = -1
                continue
            read(cues[cue], halves, work)
            for i in range(size):
                centred[lane, i] = work[i] - centre[i]
                square += centred[lane, i] ** 2
            reaches[lane] = math.sqrt(square) * (1 + round_off(size)) + tails[cue, 1]
            step, offset = _encode_head(heads[cue], CUE_LIMIT, scratch, codes)
            pack_cue(codes, lane % TOGETHER, quads[lane // TOGETHER], starts[lane // TOGETHER])
            own[lane, STEP], own[lane, OFFSET] = (1 - SHRINK) * step, offset

        for row in range(-(first % PANEL), total, SLAB):
            width = min(SLAB, total - row)
            for left in range(0, width, STRIP):
                right, slot = min(left + STRIP, width), first + row + left
                steps, offsets = terms[STEP][slot:], terms[OFFSET][slot:]
                if len(visible):
                    for at in range(right - left):
                        strip[at] = offsets[at] if visible[max(0, row + left + at)] else -np.inf
                    offsets = strip
                for lane in range(count):
                    quartet = lane // TOGETHER
                    for column in range(0, right - left if lane % TOGETHER == 0 else 0, PANEL):
                        panel = panels[(slot + column) // PANEL]
                        multiply(panel, quads[quartet], starts[quartet], products[:, column:])
                    some = estimates[lane][left:right]
                    _estimate(products[lane % TOGETHER], own[lane], steps, offsets, some)

            for lane in range(count):
                cue, scores = base + lane, estimates[lane]
                for at in range(-row):
                    scores[at] = -np.inf
                for excluded in exclude[cue]:
                    if 0 <= excluded - row < width:
                        scores[excluded - row] = -np.inf
                heap, listed, filled = floors[cue], entries[cue], counts[cue]
                # Until there is a floor, a round without the tails tries the likeliest keys.
                for final in range(heap[0] > -np.inf, 2 if budgets[cue] >= 0 else 0):
                    floor = least = heap[0] - slack
                    tail, last_tail = tails[cue, 0], tails[cue, 1]
                    if not final:
                        tail = last_tail = np.float32(0)
                        least = _least(peaks[: find_peaks(scores, width, peaks)], seeds)
                    theirs = terms[TAIL][first + row :]
                    alive = _survivors(scores[:width], tail, theirs, least, strip, places)
                    budgets[cue] -= alive
                    if budgets[cue] >= 0:
                        further = heads[cue][SPAN:], last_tail, records[first + row :]
                        alive = _tighten(*further, floor, scores, places[:alive], bounds)
                    if budgets[cue] < (alive * full_read // 2 if final else 0):
                        budgets[cue] = -1
                        break
                    tops = peaks[: find_peaks(bounds, alive, peaks)]
                    following = take_highest(bounds, tops, floor)
                    for _ in range(alive if final else len(heap) + SEEDS):
                        if following < 0 or budgets[cue] < 0:
                            break
                        at, following = places[following], take_highest(bounds, tops, floor)
                        ahead = row + (at if following < 0 else places[following])
                        filled = add_candidate(
                            keys, row + at, ahead, halves, centre, centred[lane], reaches[lane],
                            work, slack, heap, listed, filled,
                        )  # fmt: skip
                        scores[at], floor = -np.inf, heap[0] - slack
                        budgets[cue] = -1 if filled == len(listed) else budgets[cue] - full_read
                counts[cue] = prune(listed, filled, heap[0])
