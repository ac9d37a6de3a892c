"""Running a page of the manual as its reader would, block after block.

A `toml` block is saved under the name in its first line. A `python` or `sh` block is run, and a
`text` block right after it shows what it prints. A `console` block is not run.
"""

import contextlib
import io
import math
import re
import shlex
from pathlib import Path

from tests.support import command

BLOCK = re.compile(
    r"^```(?P<language>python|sh|toml)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
NUMBER = re.compile(r"(\d+\.\d+(?:e[-+]?\d+)?)")


def run_commands(code):
    for line in code.splitlines():
        words = shlex.split(line.removeprefix("./in-venv "), comments=True)
        if words[0] == "sweep":
            result = command(*words[1:], *["--no-progress"] * (words[1] == "run"))
            assert (result.returncode, result.stderr) == (0, ""), words
            print(result.stdout, end="")


def run_block(block, names):
    """Return what a block prints. `names` holds what the page's earlier Python has defined."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if block["language"] == "toml":
            Path(block["code"].splitlines()[0].removeprefix("# ")).write_text(block["code"])
        elif block["language"] == "python":
            exec(block["code"], names)
        else:
            run_commands(block["code"])
    return "".join(line.rstrip() + "\n" for line in printed.getvalue().strip("\n").splitlines())


def reads_the_same(shown, printed):
    """Say whether two outputs agree. Another processor may round a last digit the other way."""
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    if ours[::2] != theirs[::2]:
        return False
    for one, other in zip(ours[1::2], theirs[1::2], strict=True):
        digits, _, exponent = one.partition("e")
        last_place = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        if not math.isclose(float(one), float(other), rel_tol=1e-9, abs_tol=1.01 * last_place):
            return False
    return True


def with_output(block, printed):
    """Return the text of a block, with what it printed in place of what it shows."""
    if block["shown"] is None:
        return block[0]
    return f"```{block['language']}\n{block['code']}```\n\n```text\n{printed}```\n"
