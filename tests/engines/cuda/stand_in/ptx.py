"""NVRTC's own output, translated to C++ that counts its instructions and its memory traffic.

It knows the instructions that the scores' kernels compile to, and refuses any other.
"""

import re
from functools import cache
from importlib import import_module
from pathlib import Path

# Moves and address casts vanish when registers are assigned, and parameters are operands. A
# division or a root becomes a sequence, of about these lengths on its usual path.
_WEIGHTS = {"mov": 0, "cvta": 0, "ld.param": 0, "rem": 20, "div.s": 20, "div.u": 20}
_WEIGHTS |= dict.fromkeys(("div.rn", "sqrt.rn", "rcp.rn"), 8)

_SPECIAL = {
    "%tid.x": "threadIdx.x",
    "%ntid.x": "blockDim.x",
    "%ctaid.x": "blockIdx.x",
    "%nctaid.x": "gridDim.x",
}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
# Operands a, b and c have the instruction's type T. A, B, C and D are the raw registers.
_FORMULAS = {
    "mov": "a",
    "cvta": "a",
    "add": "a + b",
    "sub": "a - b",
    "mul": "a * b",
    "mad": "a * b + c",
    "fma": "fma(a, b, c)",
    "div": "a / b",
    "rem": "a % b",
    "neg": "-a",
    "abs": "std::abs(a)",
    "and": "a & b",
    "or": "a | b",
    "xor": "a ^ b",
    "not": "T(-1) ^ a",
    "min": "b < a || a != a ? b : a",
    "max": "b > a || a != a ? b : a",
    "shl": "u32(B) < 8 * sizeof(T) ? a << u32(B) : 0",
    "shr": "__int128(a) >> min(u32(B), 64u)",
    "selp": "C ? a : b",
    "rcp": "1 / a",
    "sqrt": "sqrt(a)",
    "rsqrt": "rsqrt(a)",
    "bfi": "inserted(a, b, C, D)",
    "brev": "reversed(a)",
    "clz": "a ? __builtin_clzll(a) - 64 + 8 * sizeof(T) : 8 * sizeof(T)",
    "bfind.shiftamt": "a ? __clz(a) : -1",
    "mul.hi": "__int128(a) * b >> 8 * sizeof(T)",
    "shfl.sync.bfly": "__shfl_xor_sync(0, a, b)",
    "shfl.sync.idx": "__shfl_sync(0, a, b % 32)",
    "vote.sync.any": "__any_sync(0, a)",
    "vote.sync.ballot": "__ballot_sync(0, A)",
    "bar.red.or": "__syncthreads_or(B)",
}
_ATOMICS = {"add": "atomicAdd", "max": "atomicMax", "or": "atomicOr"}


@cache
def compiled(code, options):
    """The PTX for an RTX 40 card, as CuPy would compile it."""
    nvrtc = import_module("cupy_backends.cuda.libs.nvrtc")
    handle = nvrtc.createProgram(code, "kernels.cu", (), ())
    try:
        nvrtc.compileProgram(handle, (*options, "-ftz=true", "-arch=compute_89"))
        return bytes(nvrtc.getPTX(handle)).decode().rstrip("\0")
    finally:
        nvrtc.destroyProgram(handle)


def translated(ptx, kernel):
    """C++ for one kernel. It follows device.h."""
    ptx = re.sub("//.*", "", ptx)
    body = re.search(rf"\.entry {kernel}\(.*?\n{{\n(.*?)\n}}\n", ptx, re.DOTALL)[1]
    names, offset = dict(_SPECIAL), 0
    for name, length in re.findall(r"\.shared \.align \d+ \.\w+ ([\w$]+)(?:\[(\d*)\])?;", ptx):
        if name in body and name != "dynamic_memory":
            names[name], offset = str(offset), offset + -(-int(length or 8) // 16) * 16
    names["dynamic_memory"] = str(offset)
    lines = [_line(line.strip(), names) for line in body.splitlines()]
    header = Path(__file__).with_name("ptx.h").read_text()
    return "\n".join([header, "static void body() {", *lines, "}"])


def _line(line, names):
    if declared := re.match(r"\.reg \.\w+\s+%(\w+)(?:<(\d+)>)?", line):
        name, count = f"_{declared[1]}", declared[2]
        return f"u64 {', '.join(f'{name}{i}' for i in range(int(count))) if count else name};"
    if not line or line[0] in ".{}$":
        return "" if line.startswith(".") else line.replace(":", ":;")
    negated, guard, opcode, rest = re.match(r"(?:@(!?)%(\w+) )?(\S+?)(?:\s+(.*))?;", line).groups()
    operands = re.findall(r"{.*?}|\[.*?\]|[^,\s]+", rest or "")
    weight = next((n for start, n in _WEIGHTS.items() if opcode.startswith(start)), 1)
    wide = "f64" in opcode and not opcode.startswith(("ld", "st", "selp"))
    counted = f"instructions += {weight};" * (weight > 0) + f"doubles += {weight};" * wide
    condition = f"if ({negated}_{guard}) " if guard else ""
    return f"{counted} {condition}{{ {_statement(opcode, operands, names)} }}"


def _statement(opcode, operands, names):
    def raw(operand):
        return names.get(operand) or re.sub("^0[fd]", "0x", operand).replace("%", "_")

    def registers(operand):
        return [raw(name) for name in re.findall(r"[^{},\s]+", operand)]

    def pointer(operand, written):
        base, _, offset = operand.strip("[]").partition("+")
        if "param" in parts:
            return f"((T*)((char*)parameters[{base.rpartition('_')[2]}] + {offset or 0}))"
        address = f"{raw(base)} + {offset or 0}"
        if "shared" in parts:
            return f"((T*)(shared + u32({address})))"
        return f"((T*)global({address}, {written}))"

    parts = opcode.split(".")
    name, kind = parts[0], f"typedef {parts[-1]} T; "
    if name in ("bra", "ret") or opcode in ("bar.sync", "bar.warp.sync"):
        barrier = "__syncwarp();" if "warp" in parts else "__syncthreads();"
        return {"bra": f"goto {''.join(operands)};", "ret": "return;"}.get(name, barrier)
    if name == "ld":
        loads = [f"{r} = bits_of(at[{i}]);" for i, r in enumerate(registers(operands[0]))]
        return f"{kind}T* at = {pointer(operands[1], 0)}; {' '.join(loads)}"
    if name == "st":
        stores = [f"at[{i}] = as<T>({r});" for i, r in enumerate(registers(operands[1]))]
        return f"{kind}T* at = {pointer(operands[0], 1)}; {' '.join(stores)}"
    if name == "mov" and operands[0][0] == "{":
        low, high = registers(operands[0])
        return f"{low} = u32({raw(operands[1])}), {high} = {raw(operands[1])} >> 32;"
    target, *sources = [raw(operands[0].partition("|")[0]), *map(raw, operands[1:])]
    if name == "mov" and operands[1][0] == "{":
        low, high = registers(operands[1])
        return f"{target} = u32({low}) | u64({high}) << 32;"
    if name == "atom":
        call = f"{_ATOMICS[parts[2]]}({pointer(operands[1], 1)}, as<T>({sources[1]}))"
        return f"{kind}{target} = bits_of({call});"
    given = [
        f"const u64 {n.upper()} = {x}; T {n} = as<T>({x});"
        for n, x in zip("abcd", sources, strict=False)
    ]
    return f"{kind}{' '.join(given)} {target} = bits_of({_formula(parts)});"


def _formula(parts):
    if parts[0] == "setp":
        # A comparison with NaN is false, or true if its name ends in u.
        test = f"a {_COMPARISONS[parts[1][:2]]} b"
        return (
            f"{test} || a != a || b != b" if parts[1][2:] == "u" else f"{test} && a == a && b == b"
        )
    if parts[0] == "cvt":
        rounding = {"rni": "rint", "rzi": "trunc"}.get(parts[1])
        return f"saturated<{parts[-2]}>({rounding}(a))" if rounding else f"{parts[-2]}(a)"
    if parts[:2] == ["mul", "wide"]:
        return f"{parts[-1][0]}64(a) * b"
    starts = (".".join(parts[:n]) for n in (3, 2, 1))
    return f"T({_FORMULAS[next((start for start in starts if start in _FORMULAS), parts[0])]})"
