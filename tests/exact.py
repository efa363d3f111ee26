"""The documented rules of a recall in rational arithmetic. It shares no code with the package."""

import math
from fractions import Fraction


class Reference:
    """A memory of `keys` [M, d], by row, for one cue at a time."""

    def __init__(self, keys, metric):
        self.keys, self.cosine = [list(map(Fraction, key)) for key in keys.tolist()], metric != "l2"

    def ranked(self, cue, seen=None, rows=None):
        """(rank, row, distance) of the allowed `rows`, nearest and then oldest first."""
        entries = [n for n in range(len(cue)) if seen is None or seen[n]]
        numbers = cue.tolist()
        q, found = [Fraction(numbers[n]) for n in entries], []
        if self.cosine and not any(q):
            return []
        for row in range(len(self.keys)) if rows is None else rows:
            rank, distance = self._measure(q, [self.keys[row][n] for n in entries])
            found.append((rank, row, distance))
        return sorted(found)

    def recall(self, cue, seen=None, rows=None, limits=None):
        """The rows that a recall may give. There are two only at the very edge of a limit."""
        ranked = self.ranked(cue, seen, rows)
        observed, edges = len(cue) if seen is None else int(sum(seen)), []
        if not ranked or observed == 0:
            return {-1}
        (rank, row, distance), *others = ranked
        if others and observed < len(cue):
            if rank == others[0][0]:
                return {-1}
            if observed < min(64, len(cue) / 2):
                dimensions = observed - self.cosine
                if dimensions == 0:
                    return {-1}
                ratio = 0.01 ** ((1 + self.cosine) / dimensions)  # 1 - cos is half a square.
                edges.append((distance, ratio * others[0][2], 1e-9))
        if limits is not None:
            edges.append((distance, limits[row], 1e-5))
        return self.within(row, edges)

    def within(self, row, edges):
        """{row} if each (distance, limit, tolerance) is clearly met, {-1} if one clearly is not."""
        answers = {row}
        for distance, limit, tolerance in edges:
            slack = tolerance * (distance + self.cosine * (math.sqrt(distance) + tolerance))
            if distance - slack > limit:
                return {-1}
            answers |= {-1} if distance + slack > limit else set()
        return answers

    def _measure(self, q, p):
        if not self.cosine:
            square = sum((a - b) ** 2 for a, b in zip(q, p, strict=True))
            return square, _root(Fraction(square))
        product = sum(a * b for a, b in zip(q, p, strict=True))
        signed = product * abs(product) / (sum(a * a for a in q) * (sum(b * b for b in p) or 1))
        cosine = math.copysign(_root(abs(signed)), signed)
        return -signed, float(1 - signed) / (1 + cosine) if cosine > 0 else 1 - cosine


def _root(square):
    """A square root that neither overflows nor underflows on the way."""
    half = (square.numerator.bit_length() - square.denominator.bit_length()) // 2
    return math.ldexp(math.sqrt(square / Fraction(4) ** half), half)
