"""Count what a compiled GPU program asks of the card, by reading XLA's text of it.

Each instruction of a scheduled program is one kernel, which reads its operands from device memory
and writes its results there. What a fusion computes in between stays in registers.
"""

import math
import re
from dataclasses import dataclass, field

# A loop whose length depends on the data is a search, which takes about so many steps.
SEARCH_STEPS = 8
# These only give other names to memory that is there already.
_NO_KERNEL = {
    *("parameter", "constant", "tuple", "get-tuple-element"),
    *("bitcast", "opt-barrier", "after-all"),
}
_READS_A_PART = {"slice", "dynamic-slice", "gather"}
# The operand that holds the new values, for the instructions that change an array in place.
_UPDATES = {"dynamic-update-slice": 1, "scatter": -1}

_HEADER = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) \(.*\{$")
_INSTRUCTION = re.compile(
    r"\s*(?P<root>ROOT )?%(?P<name>\S+) = (?P<type>\(.*?\)|\S+) "
    r"(?P<opcode>[a-z][\w-]*)\((?P<operands>.*?)\)(?P<attributes>,.*)?$"
)
_ARRAY = re.compile(r"[a-z]+(?P<bits>\d*)\[(?P<shape>[\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")


@dataclass
class Instruction:
    name: str
    opcode: str
    operands: list[str]
    attributes: str
    is_root: bool
    sizes: list[int]
    """The number of elements of each array in its result."""
    bytes: int

    def calls(self, role):
        return re.search(rf"\b(?:{role})=%([\w.-]+)", self.attributes)[1]

    @property
    def source(self):
        """The nested JAX functions that it came from."""
        found = re.search(r'op_name="(.*?)"', self.attributes)
        return found[1] if found else self.opcode


@dataclass
class Kernel:
    """A kernel of the program, with its totals over all the times that it is launched."""

    source: str
    launches: int
    bytes: int
    atomics: int
    largest: int
    """The number of elements in the largest array that it writes."""


@dataclass
class Counts:
    kernels: list[Kernel] = field(default_factory=list)
    waits: int = 0
    """How often the host must fetch a condition before it knows what to launch next."""

    def __add__(self, other):
        return Counts(self.kernels + other.kernels, self.waits + other.waits)

    def total(self, quantity):
        return sum(getattr(kernel, quantity) for kernel in self.kernels)

    @property
    def largest(self):
        return max(kernel.largest for kernel in self.kernels)


def _read_instruction(match):
    arrays = list(_ARRAY.finditer(match["type"]))
    sizes = [math.prod(map(int, re.findall(r"\d+", array["shape"]))) for array in arrays]
    # A boolean has no bits in its name, and takes a byte.
    widths = [int(array["bits"] or 8) // 8 for array in arrays]
    return Instruction(
        name=match["name"],
        opcode=match["opcode"],
        operands=_NAME.findall(match["operands"]),
        attributes=match["attributes"] or "",
        is_root=bool(match["root"]),
        sizes=sizes,
        bytes=sum(size * width for size, width in zip(sizes, widths, strict=True)),
    )


def _read_computations(text):
    """Return each computation's instructions by their names. The program's own is "ENTRY"."""
    computations, current = {}, {}
    for line in re.sub(r"/\*.*?\*/", "", text).splitlines():
        if header := _HEADER.match(line):
            current = computations["ENTRY" if header["entry"] else header["name"]] = {}
        elif match := _INSTRUCTION.match(line):
            current[match["name"]] = _read_instruction(match)
    return computations


def _bytes_read(fusion, name):
    """Return how much of a fusion's argument is read: a slice reads only its own part."""
    whole, parts = fusion[name].bytes, 0
    for user in (each for each in fusion.values() if name in each.operands):
        is_first = user.operands[0] == name
        if user.opcode == "bitcast" and not user.is_root:
            parts += _bytes_read(fusion, user.name)
        elif is_first and user.opcode in _READS_A_PART:
            parts += user.bytes
        elif not (is_first and user.opcode in _UPDATES):
            return whole
    return min(whole, parts)


def _bytes_written(fusion, result):
    if result.opcode in ("tuple", "bitcast"):
        return sum(_bytes_written(fusion, fusion[name]) for name in result.operands)
    if result.opcode in _UPDATES:
        return fusion[result.operands[_UPDATES[result.opcode]]].bytes
    return result.bytes


def _kernel(computations, computation, instruction, launches):
    if instruction.opcode == "fusion":
        fusion = computations[instruction.calls("calls")]
        steps = fusion.values()
        moved = sum(_bytes_read(fusion, x.name) for x in steps if x.opcode == "parameter")
        moved += sum(_bytes_written(fusion, x) for x in steps if x.is_root)
        atomics = sum(fusion[x.operands[-1]].sizes[0] for x in steps if x.opcode == "scatter")
    else:
        moved = instruction.bytes + sum(computation[name].bytes for name in instruction.operands)
        atomics = 0
    largest = max(instruction.sizes, default=0)
    return Kernel(instruction.source, launches, launches * moved, launches * atomics, largest)


def count(text, pick=max, by="bytes"):
    """Count a program. Of each conditional, `pick` chooses a branch `by` one of its totals."""
    computations = _read_computations(text)

    def of_instruction(computation, instruction, times):
        opcode, attributes = instruction.opcode, instruction.attributes
        if opcode in _NO_KERNEL or opcode.endswith("-done"):
            return Counts()
        if opcode in ("call", "async-start"):
            return run(instruction.calls("to_apply|calls"), times)
        if opcode == "conditional":
            names = _NAME.findall(re.split("metadata|control-predecessors", attributes)[0])
            branches = [run(name, times) for name in names]
            return pick(branches, key=lambda each: each.total(by)) + Counts(waits=times)
        if opcode != "while":
            return Counts([_kernel(computations, computation, instruction, times)])
        if length := re.search(r'known_trip_count":\{"n":"(\d+)', attributes):
            return run(instruction.calls("body"), times * int(length[1]))
        times *= SEARCH_STEPS
        body, condition = (run(instruction.calls(role), times) for role in ("body", "condition"))
        return body + condition + Counts(waits=times)

    def run(name, times):
        computation = computations[name]
        return sum((of_instruction(computation, x, times) for x in computation.values()), Counts())

    return run("ENTRY", 1)
